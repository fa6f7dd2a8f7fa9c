"""Which coarse cells form each patch."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from .._support.typing import Ints
from .cells import Cells


class Patch(NamedTuple):
    """A set of coarse cells.

    Attributes:
        cells: Its cells, in rising order.
        centre: The position in ``cells`` of the one that it grew from.
        absorbed: The number of cells whose patches it replaces, its own centre included.
    """

    cells: Ints
    centre: int
    absorbed: int = 1


class Patches:
    """The patches of a mesh: a seed, and ``layers`` of the cells that share a vertex with it.

    Args:
        coarse: The coarse mesh.
        layers: How many layers.
        lines: A label for each cell. Cells with the same label join a patch only all together.
    """

    def __init__(self, coarse: Cells, layers: int, lines: Ints | None = None) -> None:
        self._coarse, self._layers = coarse, layers
        cells = np.arange(coarse.num_cells)
        labels = cells if lines is None else lines
        in_line = sparse.csr_array((np.ones(len(cells), bool), (cells, labels)))
        self._same_line = sparse.csr_array(in_line @ in_line.T)
        self._step = sparse.csr_array(coarse.neighbours @ self._same_line)

    def around(self, centres: Ints) -> list[Patch]:
        """Return the patch of each of these cells."""
        members = self._grow(self._same_line[centres])
        return [_patch(members, row, centre) for row, centre in enumerate(centres)]

    def at_vertices(self, vertices: Ints) -> list[Patch]:
        """Return for each vertex the cells that touch it, and the layers around them."""
        coarse = self._coarse
        cells = np.arange(coarse.num_cells).repeat(coarse.vertices.shape[1])
        stars = sparse.csr_array((np.ones(len(cells), bool), (coarse.vertices.ravel(), cells)))
        stars = stars[vertices]
        members = self._grow(stars @ self._same_line)
        return [_patch(members, i, stars.indices[stars.indptr[i]]) for i in range(len(vertices))]

    def maximal(self, overlap: float = 1) -> list[Patch]:
        """Return the patches of this rank's cells that no other one absorbs.

        From the largest on, a patch is kept unless a kept one holds this fraction of its cells.
        That one then takes its other cells too.
        """
        coarse, members = self._coarse, self._grow(self._same_line)
        sizes = np.diff(members.indptr)
        ranks = np.argsort(np.argsort(-sizes, kind="stable"))
        # Only a patch that holds a cell can absorb that cell's patch.
        ones = members.astype(np.int32)
        shared = sparse.coo_array(ones @ ones.T * members)
        rows, hosts, counts = shared.row, shared.col, shared.data
        order = np.lexsort((ranks[hosts], -counts, ranks[rows]))
        order = order[((counts >= overlap * sizes[rows]) & (ranks[hosts] < ranks[rows]))[order]]
        absorbers = list(range(coarse.num_cells))
        for cell, host in zip(rows[order].tolist(), hosts[order].tolist(), strict=True):
            if absorbers[cell] == cell and absorbers[host] == host:
                absorbers[cell] = host
        absorbed = np.bincount(absorbers, minlength=coarse.num_cells)
        places = (absorbers, np.arange(coarse.num_cells))
        joins = sparse.csr_array((np.ones(len(absorbers), bool), places), shape=members.shape)
        unions, own = (joins @ members).sorted_indices(), np.sort(coarse.own)
        return [_patch(unions, cell, cell, absorbed[cell]) for cell in own if absorbed[cell]]

    def typical_size(self) -> int:
        """Return the most cells that a few patches have, quickly even for very many layers."""
        centres = np.linspace(0, self._coarse.num_cells - 1, 8).astype(int)
        graph = sparse.csr_matrix(self._same_line @ self._step)
        steps = csgraph.dijkstra(graph, indices=centres, unweighted=True, limit=self._layers)
        return int(np.isfinite(steps).sum(axis=1).max())

    def _grow(self, seeds: sparse.csr_array) -> sparse.csr_array:
        for _ in range(self._layers):
            grown = seeds @ self._step
            if grown.nnz == seeds.nnz:
                break
            seeds = grown
        return seeds.sorted_indices()


def cells_of(patches: list[Patch]) -> Ints:
    """Return the cells that any of the patches holds, in rising order."""
    return np.unique(np.concatenate([np.empty(0, np.int64), *(patch.cells for patch in patches)]))


def _patch(members: sparse.csr_array, row: int, centre: int, absorbed: int = 1) -> Patch:
    cells = members.indices[members.indptr[row] : members.indptr[row + 1]]
    return Patch(cells, int(np.searchsorted(cells, centre)), int(absorbed))
