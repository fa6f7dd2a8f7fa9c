"""The fine facets of nested meshes that can take a condition."""

from typing import Any

import numpy as np

from .._support.typing import Bools, Floats, Ints
from .meshes import Facets, Meshes, holds
from .tags import NestedTags
from .topology import CoarseTopology

# A parabola through three points of an arc of up to 90° misses it by this fraction of its height.
MISS = 0.05


class NestedFacets(Facets):
    """They are listed without DOLFINx building all facets. `Facets` describes the members."""

    def __init__(self, meshes: Meshes, topology: CoarseTopology, tags: NestedTags) -> None:
        self._meshes, self._topology, self._tagged = meshes, topology, tags.coarse_facets
        template = meshes.template
        entities = topology.facets[topology.own]
        is_listed = topology.valence[entities] == 1
        if self._tagged is not None:
            is_listed |= np.isin(entities, self._tagged[0])
        self._coarse = cells, sides = np.nonzero(is_listed)
        count = template.facet_cells.shape[1]
        children = meshes.children[cells[:, None], template.facet_cells[sides]]
        self._entities = entities[cells, sides].repeat(count)
        self.cells = cells.repeat(count)
        self.pairs = np.column_stack([children.ravel(), template.facet_sides[sides].ravel()])
        self._nodes = template.facet_nodes[sides].reshape(-1, template.facet_nodes.shape[2])
        self.is_exterior: Bools = topology.valence[self._entities] == 1

    def with_tags(self, tags: list[int]) -> Ints:
        """See `Facets.with_tags`."""
        assert self._tagged is not None
        entities, values = self._tagged
        return np.flatnonzero(np.isin(self._entities, entities[np.isin(values, tags)]))

    def sum_at_nodes(self, facets: Ints, values: Floats | float) -> Floats:
        """See `Facets.sum_at_nodes`."""
        coarse = self._meshes.cells
        sums = np.zeros((len(coarse.own), coarse.width))
        np.add.at(sums, (self.cells[facets, None], self._nodes[facets]), values)
        return coarse.add_up(sums)

    def marked_by(self, name: str, where: Any) -> Ints:
        """See `Facets.marked_by`. On a curved facet, it need hold only at the coarse nodes."""
        marked = super().marked_by(name, where)
        if not self._topology.curvature.is_curved.any():
            return marked
        count = self._meshes.template.facet_cells.shape[1]
        is_traced = self._traced_by(name, where, self.is_exterior[::count]).repeat(count)
        return np.union1d(marked, np.flatnonzero(is_traced))

    def _traced_by(self, name: str, where: Any, asked: Bools) -> Bools:
        """Tell which curved coarse facets lie on the curve that a function of x tests for.

        A test such as |x| = 1 holds at a facet's own nodes, but not at the fine nodes between them.
        It tests for a curve if it fails a little way off those nodes, too.
        """
        topology, template = self._topology, self._meshes.template
        curvature, (cells, sides) = topology.curvature, self._coarse
        traced = np.zeros(len(cells), bool)
        hats = template.hats_at(curvature.points)
        for side, vertices in enumerate(template.facet_vertices):
            between = np.isclose(hats[:, vertices].sum(axis=1), 1)
            bulges = curvature.bulges[topology.own[cells]][:, between]
            rows = np.flatnonzero(asked & (sides == side) & bulges.any(axis=(1, 2)))
            corners, bulges = topology.corners[topology.own[cells[rows]]], bulges[rows]
            nodes, step = hats[between] @ corners + bulges, MISS * bulges
            on_it = holds(name, where, np.hstack([corners[:, vertices], nodes]))
            traced[rows] = on_it & ~holds(name, where, np.hstack([nodes - step, nodes + step]))
        return traced
