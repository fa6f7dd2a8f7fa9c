"""The fine facets that can take a condition, and which of them a ``where`` means."""

import numbers
from typing import Any

import numpy as np

from .._meshes.nested import NestedMeshes
from .._support.checks import describe
from .._support.typing import Bools, Floats, Ints

# A parabola through three points of an arc of up to 90° misses it by this fraction of its height.
MISS = 0.05


class Facets:
    """This rank's fine facets on the boundary and on tagged interior facets.

    They are listed without DOLFINx building all facets, and an interior one once from each side.

    Attributes:
        cells: The own coarse cell of each.
        pairs: Its fine cell, and its number in that cell.
        nodes: Its nodes in the template, shape (facets, facet dofs).
        is_exterior: Whether it lies on the boundary.
    """

    def __init__(self, meshes: NestedMeshes) -> None:
        self._meshes = meshes
        topology, template = meshes.topology, meshes.template
        entities = topology.facets[topology.own]
        is_listed = topology.valence[entities] == 1
        if meshes.tags.coarse_facets is not None:
            is_listed |= np.isin(entities, meshes.tags.coarse_facets[0])
        self._coarse = cells, sides = np.nonzero(is_listed)
        count = template.facet_cells.shape[1]
        children = meshes.children[cells[:, None], template.facet_cells[sides]]
        self._entities = entities[cells, sides].repeat(count)
        self.cells = cells.repeat(count)
        self.pairs = np.column_stack([children.ravel(), template.facet_sides[sides].ravel()])
        self.nodes = template.facet_nodes[sides].reshape(-1, template.facet_nodes.shape[2])
        self.is_exterior: Bools = topology.valence[self._entities] == 1

    def corners(self, facets: Ints) -> Floats:
        """Return the vertices of some facets, shape (facets, vertices, 3)."""
        geometry, template = self._meshes.fine.geometry, self._meshes.template
        cells, sides = self.pairs[facets].T
        return geometry.x[geometry.dofmaps[0][cells[:, None], template.facet_vertices[sides]]]

    def with_tags(self, tags: list[int]) -> Ints:
        """Return the facets that have any of these tags."""
        assert self._meshes.tags.coarse_facets is not None
        entities, values = self._meshes.tags.coarse_facets
        return np.flatnonzero(np.isin(self._entities, entities[np.isin(values, tags)]))

    def check_tags(self, name: str, where: Any) -> list[int]:
        """Return the tags that a ``where`` lists, and refuse any that the mesh lacks."""
        is_list = isinstance(where, tuple | list | set | range) or np.ndim(where) > 0
        tags = list(where) if is_list else [where]
        if not all(isinstance(tag, numbers.Integral) and not isinstance(tag, bool) for tag in tags):
            raise TypeError(f"{name} must be a facet tag or a function of x, got {describe(where)}")
        if self._meshes.tags.coarse_facets is None:
            raise ValueError(f"{name} is tag {where}, but create_mesh_pair got no facet_tags")
        present = np.unique(self._meshes.tags.coarse_facets[1]).tolist()
        for tag in tags:
            if tag not in present:
                raise ValueError(
                    f"{name} has the unknown tag {tag}; the facet tags present are {present}"
                )
        return list(dict.fromkeys(map(int, tags)))

    def marked_by(self, name: str, where: Any) -> Ints:
        """Return the boundary facets at all of whose vertices a function of x holds."""
        exterior = np.flatnonzero(self.is_exterior)
        is_marked = np.zeros(len(self.cells), bool)
        is_marked[exterior] = _holds(name, where, self.corners(exterior))
        if self._meshes.topology.curvature.is_curved.any():
            count = self._meshes.template.facet_cells.shape[1]
            is_marked |= self._traced_by(name, where, self.is_exterior[::count]).repeat(count)
        return np.flatnonzero(is_marked)

    def _traced_by(self, name: str, where: Any, asked: Bools) -> Bools:
        """Tell which curved coarse facets lie on the curve that a function of x tests for.

        A test such as |x| = 1 holds at a facet's own nodes, but not at the fine nodes between them.
        It tests for a curve if it fails a little way off those nodes, too.
        """
        topology, template = self._meshes.topology, self._meshes.template
        curvature, (cells, sides) = topology.curvature, self._coarse
        traced = np.zeros(len(cells), bool)
        hats = template.hats_at(curvature.points)
        for side, vertices in enumerate(template.facet_vertices):
            between = np.isclose(hats[:, vertices].sum(axis=1), 1)
            bulges = curvature.bulges[topology.own[cells]][:, between]
            rows = np.flatnonzero(asked & (sides == side) & bulges.any(axis=(1, 2)))
            corners, bulges = topology.corners[topology.own[cells[rows]]], bulges[rows]
            nodes, step = hats[between] @ corners + bulges, MISS * bulges
            on_it = _holds(name, where, np.hstack([corners[:, vertices], nodes]))
            traced[rows] = on_it & ~_holds(name, where, np.hstack([nodes - step, nodes + step]))
        return traced


def _holds(name: str, where: Any, points: Floats) -> Bools:
    """Tell for each row of points, shape (rows, points, dim), whether a function holds at all."""
    x = np.zeros((3, points.shape[0] * points.shape[1]))
    if x.size == 0:
        return np.zeros(len(points), bool)
    x[: points.shape[2]] = points.reshape(-1, points.shape[2]).T
    try:
        marked = np.asarray(where(x))
    except Exception as error:
        raise ValueError(
            f"{name} must take points x of shape (3, n), but raised {error!r}"
        ) from error
    if marked.dtype.kind not in "biu" or marked.shape not in ((), (x.shape[1],)):
        raise ValueError(
            f"{name} must return one boolean a point, got {marked.dtype} "
            f"of shape {marked.shape} for {x.shape[1]} points"
        )
    return np.broadcast_to(marked, x.shape[1]).reshape(points.shape[:2]).all(axis=1)
