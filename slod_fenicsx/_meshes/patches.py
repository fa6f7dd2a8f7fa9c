"""Which coarse cells form each patch."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from .._support.parallel import concatenate
from .._support.typing import Ints
from .topology import CoarseTopology

# Patches that cover this fraction of the mesh are compared sooner by a dense product.
DENSE_FILL = 0.05


class Patch(NamedTuple):
    """A set of coarse cells.

    Attributes:
        cells: Its cells, in rising order.
        centre: The position in ``cells`` of the one that it grew from.
        absorbed: The number of cells' patches that it stands for, its own included.
    """

    cells: Ints
    centre: int
    absorbed: int = 1


class Patches:
    """The patches of a mesh: a seed, and ``layers`` of the cells that share a vertex with it.

    Args:
        topology: The coarse mesh.
        layers: How many layers.
        lines: A label for each cell. Cells with the same label join a patch only all together.
    """

    def __init__(self, topology: CoarseTopology, layers: int, lines: Ints | None = None) -> None:
        self._topology, self._layers = topology, layers
        cells = np.arange(topology.num_cells)
        labels = cells if lines is None else lines
        in_line = sparse.csr_array((np.ones(len(cells), bool), (cells, labels)))
        self._same_line = sparse.csr_array(in_line @ in_line.T)
        self._step = sparse.csr_array(topology.neighbours @ self._same_line)

    def around(self, centres: Ints) -> list[Patch]:
        """Return the patch of each of these cells."""
        members = self._grow(self._same_line[centres])
        return [_patch(members, row, centre) for row, centre in enumerate(centres)]

    def at_vertices(self, vertices: Ints) -> list[Patch]:
        """Return for each vertex the cells that touch it, and the layers around them."""
        topology = self._topology
        cells = np.arange(topology.num_cells).repeat(topology.template.num_vertices)
        stars = sparse.csr_array((np.ones(len(cells), bool), (topology.vertices.ravel(), cells)))
        stars = stars[vertices]
        members = self._grow(stars @ self._same_line)
        return [_patch(members, i, stars.indices[stars.indptr[i]]) for i in range(len(vertices))]

    def maximal(self) -> list[Patch]:
        """Return the patches of this rank's cells that no other patch contains. Collective."""
        topology, own = self._topology, np.sort(self._topology.own)
        members = self._grow(self._same_line[own])
        # A patch that contains a cell's patch contains the cell, so its centre is a member.
        rivals = np.unique(members.indices)
        rival_members = self._grow(self._same_line[rivals])
        shared = _count_shared(members, rival_members)
        contains = shared.data == np.diff(members.indptr)[shared.row]
        rows, holders = shared.row[contains], shared.col[contains]

        # The largest patch that contains a given one is maximal; of equal ones the first wins.
        order = np.lexsort((holders, -np.diff(rival_members.indptr)[holders], rows))
        absorbers = rivals[holders[order][np.unique(rows[order], return_index=True)[1]]]
        absorbed = np.bincount(concatenate(topology.comm, absorbers), minlength=topology.num_cells)
        return [
            _patch(members, row, centre, absorbed[centre])
            for row, centre in enumerate(own)
            if absorbed[centre]
        ]

    def typical_size(self) -> int:
        """Return the most cells that a few patches have, quickly even for very many layers."""
        centres = np.linspace(0, self._topology.num_cells - 1, 8).astype(int)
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


def _count_shared(members: sparse.csr_array, others: sparse.csr_array) -> sparse.coo_array:
    """Return how many cells each pair of patches shares."""
    if others.nnz > DENSE_FILL * np.prod(others.shape):
        rows, columns = (each.astype(np.float32).toarray() for each in (members, others))
        return sparse.coo_array(rows @ columns.T)
    return (members.astype(np.int32) @ others.T.astype(np.int32)).tocoo()


def _patch(members: sparse.csr_array, row: int, centre: int, absorbed: int = 1) -> Patch:
    cells = members.indices[members.indptr[row] : members.indptr[row + 1]]
    return Patch(cells, int(np.searchsorted(cells, centre)), int(absorbed))
