"""Tags of the coarse mesh, carried over to the fine one."""

import numpy as np
from dolfinx import mesh

from .._support.arrays import groups
from .._support.parallel import concatenate
from .._support.typing import Ints
from .meshes import Tags
from .refine import FineMesh


class NestedTags(Tags):
    """`Tags` describes the members. Collective.

    Attributes:
        coarse_facets: The tagged facets of the whole coarse mesh as entities, and their tags.
    """

    def __init__(
        self,
        fine: FineMesh,
        cell_tags: mesh.MeshTags | None = None,
        facet_tags: mesh.MeshTags | None = None,
    ) -> None:
        topology, self.coarse_facets = fine.coarse_topology, None
        super().__init__(len(topology.own), cell_tags)
        if cell_tags is not None:
            own = cell_tags.indices < len(topology.own)
            cells = concatenate(topology.comm, topology.own[cell_tags.indices[own]])
            values = concatenate(topology.comm, cell_tags.values[own])[np.argsort(cells)]
            present, first = np.unique(values, return_index=True)
            self.first_cells = dict(zip(present.tolist(), np.sort(cells)[first], strict=True))
            self.cover_all_cells = len(np.unique(cells)) == topology.num_cells
            self.fine_cells = _refine_cell_tags(fine, cell_tags)
        if facet_tags is not None:
            self.coarse_facets = _gather_facet_tags(fine, facet_tags)
            self.facet_values = np.unique(self.coarse_facets[1]).tolist()
            self.fine_facets = _refine_facet_tags(fine, *self.coarse_facets)


def _refine_cell_tags(fine: FineMesh, tags: mesh.MeshTags) -> mesh.MeshTags:
    own = tags.indices < len(fine.children)
    return _tag(fine, tags.dim, fine.children[tags.indices[own]], tags.values[own])


def _gather_facet_tags(fine: FineMesh, tags: mesh.MeshTags) -> tuple[Ints, Ints]:
    topology, template = fine.coarse_topology, fine.coarse_topology.template
    fine.coarse.topology.create_connectivity(template.dim, template.dim - 1)
    links = fine.coarse.topology.connectivity(template.dim, template.dim - 1)
    facets = links.array.reshape(-1, len(template.facets))[: len(topology.own)]
    entity_of_facet = np.full(1 + max(links.array.max(initial=0), 0), -1)
    # Turning a cell renumbers its facets; a facet is known by the set of its vertices.
    supports = (2**template.facet_vertices).sum(axis=1)
    for cells in groups(topology.own_symmetry):
        turn = template.symmetries[topology.own_symmetry[cells[0]]]
        turned = (2 ** turn[template.facet_vertices]).sum(axis=1)
        original = (turned[:, None] == supports).argmax(axis=1)
        entity_of_facet[facets[cells][:, original]] = topology.facets[topology.own[cells]]
    entities = entity_of_facet[tags.indices]
    known, comm = entities >= 0, topology.comm
    return concatenate(comm, entities[known]), concatenate(comm, tags.values[known])


def _refine_facet_tags(fine: FineMesh, entities: Ints, values: Ints) -> mesh.MeshTags:
    topology, template = fine.coarse_topology, fine.coarse_topology.template
    dim = template.dim
    source = np.full(len(topology.valence), -1)
    source[entities] = np.arange(len(entities))
    source = source[topology.facets[topology.own]]
    cells, facets = np.nonzero(source >= 0)
    fine.topology.create_connectivity(dim - 1, dim)
    fine.topology.create_connectivity(dim, dim - 1)
    links = fine.topology.connectivity(dim, dim - 1).array
    children = fine.children[cells[:, None], template.facet_cells[facets]]
    fine_facets = links[children * len(template.facets) + template.facet_sides[facets]]
    return _tag(fine, dim - 1, fine_facets, values[source[cells, facets]])


def _tag(fine: FineMesh, dim: int, children: Ints, values: Ints) -> mesh.MeshTags:
    entities, first = np.unique(children, return_index=True)
    return mesh.meshtags(fine, dim, entities, values[first // children.shape[1]])
