import numpy as np
import pytest
import ufl
from dolfinx import geometry, mesh

import slod_fenicsx as slod

from helpers import (
    CELL_TYPES,
    WORLD,
    create_box,
    create_pair,
    create_unstructured,
    distort,
    facets_where,
    integrate,
    own_midpoints,
    side,
    tag_facets,
)


@pytest.mark.parallel
@pytest.mark.parametrize("cell_type", CELL_TYPES)
def test_fine_mesh_is_conforming_and_nested(cell_type):
    meshes = create_pair(cell_type, 3, 2, move=distort)
    dim = meshes.fine.topology.dim
    assert meshes.fine.topology.index_map(0).size_global == 13**dim
    counts = [m.topology.index_map(dim).size_global for m in (meshes.coarse, meshes.fine)]
    assert counts[1] == counts[0] * 4**dim

    # A crack would show as more boundary. In 1D, so do the ends of each rank's part.
    inner = facets_where(meshes.fine, lambda x: (np.abs(x[:dim] - 0.5) < 0.49).all(axis=0))
    assert len(inner) == 0 or (dim == 1 and WORLD.size > 1)

    midpoints = own_midpoints(meshes.fine)
    distances = geometry.squared_distance(meshes.coarse, dim, meshes.parent_cells, midpoints)
    assert (distances < 1e-20).all()


def test_cells_in_any_orientation_are_joined():
    meshes = slod.create_mesh_pair(create_unstructured(5), 3)
    assert integrate(1 * ufl.ds(meshes.fine)) == pytest.approx(4)
    assert integrate(1 * ufl.dx(meshes.fine)) == pytest.approx(1)


@pytest.mark.parallel
@pytest.mark.parametrize("cell_type", CELL_TYPES)
def test_tags_carry_over(cell_type):
    coarse = create_box(cell_type, 4)
    dim = coarse.topology.dim
    x = own_midpoints(coarse)
    values = np.where(x[:, 0] < 0.25, 7, 9).astype(np.int32)
    cell_tags = mesh.meshtags(coarse, dim, np.arange(len(x), dtype=np.int32), values)
    places = {3: side(0, 0), 5: side(dim - 1, 1)}
    meshes = slod.create_mesh_pair(
        coarse, 2, cell_tags=cell_tags, facet_tags=tag_facets(coarse, places)
    )

    is_left = own_midpoints(meshes.fine)[:, 0] < 0.25
    assert np.array_equal(meshes.cell_tags.find(7), np.flatnonzero(is_left))
    assert np.array_equal(meshes.cell_tags.find(9), np.flatnonzero(~is_left))
    for tag, where in places.items():
        assert set(meshes.facet_tags.find(tag)) == set(facets_where(meshes.fine, where))
        assert WORLD.allreduce(len(meshes.facet_tags.find(tag))) >= 16 ** (dim - 1)
