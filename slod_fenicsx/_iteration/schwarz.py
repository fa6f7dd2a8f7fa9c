"""The first level: exact solves around each coarse vertex, blended by the hat functions."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from .._kernels.products import multiply_each
from .._meshes.patches import Patch, Patches, cells_of
from .._responses.failures import local_failures
from .._responses.interiors import Interiors
from .._responses.layout import Layout, find_congruent, shape_of
from .._support.arrays import groups
from .._support.memory import check_memory
from .._support.parallel import shared_errors
from .._support.typing import Floats, Ints


class _Stars(NamedTuple):
    """Patches with one layout. Each is the *star* of a vertex: the cells that touch it.

    Attributes:
        inverses: Of the distinct matrices on the patches' inner skeleton nodes.
        rows: Each patch's row among them.
        places: Its nodes in the flattened skeletons of the cells at hand.
        hats: Its vertex's hat function at these nodes.
    """

    inverses: Floats
    rows: Ints
    places: Ints
    hats: Floats


class Schwarz:
    """The map r ↦ Σ φ_z S_z⁻¹ r, for the Schur complement S_z on the star of each vertex z.

    All calls are collective.

    Args:
        interiors: The coarse cells.
        vertices: The vertices z in rising order, if not all.

    Attributes:
        condensed: The matrices of the stars' cells; with all vertices, of the own cells too.
    """

    def __init__(self, interiors: Interiors, vertices: Ints | None = None) -> None:
        self._operator = operator = interiors.operator
        topology, comm = operator.topology, operator.comm
        every, first = np.unique(topology.vertices, return_index=True)
        owners = topology.owner[first // operator.template.num_vertices]
        mine = every[(owners == comm.rank) & (vertices is None or np.isin(every, vertices))]
        patches = Patches(topology, 0).at_vertices(mine)
        self._cells = cells_of(patches)
        needed = np.union1d(self._cells, topology.own) if vertices is None else self._cells
        self.condensed = interiors.condense(needed, for_loads=True)

        leaders = np.empty(len(patches), np.int64)
        for members in find_congruent(operator, patches):
            leaders[members] = members[0]
        shapes = groups(np.array([shape_of(operator, patch) for patch in patches], np.int64))
        layouts = [Layout(operator, patches[alike[0]].cells) for alike in shapes]
        pairs = list(zip(shapes, layouts, strict=True))
        doubles = sum(
            len(np.unique(leaders[alike])) * len(each.inner) ** 2 for alike, each in pairs
        )
        summary = f"refinements={operator.meshes.refinements} gives the iteration large patches"
        check_memory(comm, 8 * doubles, summary, "use fewer refinements")
        with shared_errors(comm), local_failures("the cells around a vertex"):
            self._stars = [
                self._factor(layout, [patches[i] for i in alike], mine[alike], leaders[alike])
                for alike, layout in pairs
                if len(layout.inner)
            ]

    def apply(self, residual: Floats) -> Floats:
        """Return the correction on the own cells' skeletons, for a summed residual there."""
        operator = self._operator
        at_hand = operator.fetch(self._cells, residual)
        sums = np.zeros(at_hand.size)
        for inverses, rows, places, hats in self._stars:
            blended = hats * multiply_each(inverses, rows, at_hand.take(places))
            sums += np.bincount(places.ravel(), blended.ravel(), len(sums))
        shares = operator.add_on_owners(self._cells, sums.reshape(at_hand.shape))
        return operator.meshes.blocks.add_up(shares)

    def _factor(
        self, layout: Layout, patches: list[Patch], vertices: Ints, leaders: Ints
    ) -> _Stars:
        topology, template = self._operator.topology, self._operator.template
        (table, row_of_cell), size = self.condensed, len(layout.inner)
        cells = np.array([patch.cells for patch in patches])
        _, distinct, rows = np.unique(leaders, return_index=True, return_inverse=True)
        numbers = np.full(layout.num_nodes, -1)
        numbers[layout.inner] = np.arange(size)
        entries = []
        for nodes in numbers[layout.nodes]:
            live = np.flatnonzero(nodes >= 0)
            source = table.shape[2] * live[:, None] + live
            entries.append((source.ravel(), (size * nodes[live, None] + nodes[live]).ravel()))
        targets = np.concatenate([target for _, target in entries])
        inverses = np.empty((len(distinct), size, size))
        for inverse, star in zip(inverses, row_of_cell[cells[distinct]], strict=True):
            parts = [
                table[row].take(source) for row, (source, _) in zip(star, entries, strict=True)
            ]
            matrix = np.bincount(targets, np.concatenate(parts), size**2).reshape(size, size)
            inverse[:] = invert(matrix)

        keepers, places = cells[:, layout.keepers[layout.inner]], layout.places[layout.inner]
        corners = (topology.vertices[keepers] == vertices[:, None, None]).argmax(axis=2)
        flat = template.num_skeleton * np.searchsorted(self._cells, keepers) + places
        return _Stars(inverses, rows, flat, template.hats[places, corners])


def invert(matrix: Floats) -> Floats:
    """Return the inverse, with no complaint about its condition. It overwrites the matrix."""
    factors, pivots, failed = lapack.dgetrf(matrix.T, overwrite_a=True)
    if failed:
        raise np.linalg.LinAlgError("Singular matrix")
    return lapack.dgetri(factors, pivots, lwork=64 * len(matrix), overwrite_lu=True)[0].T
