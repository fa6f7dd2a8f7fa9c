"""Which coarse cells form each patch. Only the coarse mesh's topology decides."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from .._support.parallel import concatenate
from .._support.typing import Ints
from .topology import CoarseTopology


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


def grow(topology: CoarseTopology, seeds: sparse.csr_array, layers: int) -> sparse.csr_array:
    """Add ``layers`` of neighbours that share a vertex to each row's set of cells."""
    for _ in range(layers):
        grown = seeds @ topology.neighbours
        if grown.nnz == seeds.nnz:
            break
        seeds = grown
    return seeds.sorted_indices()


def patches_around(topology: CoarseTopology, centres: Ints, layers: int) -> list[Patch]:
    """Return the patch of each of these cells."""
    members = _members(topology, centres, layers)
    return [_patch(members, row, centre) for row, centre in enumerate(centres)]


def count_cells(topology: CoarseTopology, centres: Ints, layers: int) -> Ints:
    """Return the sizes of a few patches, quickly even for very many layers."""
    graph = sparse.csr_matrix(topology.neighbours)
    steps = csgraph.dijkstra(graph, indices=centres, unweighted=True, limit=layers)
    return np.isfinite(steps).sum(axis=1)


def maximal_patches(topology: CoarseTopology, layers: int) -> list[Patch]:
    """Return the patches of this rank's cells that no other patch contains. Collective."""
    own = np.sort(topology.own)
    members = _members(topology, own, layers)
    # A patch that contains a cell's patch contains the cell, so its centre is among the members.
    rivals = np.unique(members.indices)
    rival_members = _members(topology, rivals, layers)
    shared = (members.astype(np.int32) @ rival_members.T.astype(np.int32)).tocoo()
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


def vertex_patches(topology: CoarseTopology, vertices: Ints, layers: int) -> list[Patch]:
    """Return for each vertex the cells that touch it, and ``layers`` around them."""
    cells = np.arange(topology.num_cells).repeat(topology.template.num_vertices)
    stars = sparse.csr_array((np.ones(len(cells), bool), (topology.vertices.ravel(), cells)))
    stars = stars[vertices]
    members = grow(topology, stars, layers)
    return [_patch(members, row, stars.indices[stars.indptr[row]]) for row in range(len(vertices))]


def cells_of(patches: list[Patch]) -> Ints:
    """Return the cells that any of the patches holds, in rising order."""
    return np.unique(np.concatenate([np.empty(0, np.int64), *(patch.cells for patch in patches)]))


def _members(topology: CoarseTopology, centres: Ints, layers: int) -> sparse.csr_array:
    identity = sparse.eye_array(topology.num_cells, dtype=bool, format="csr")
    return grow(topology, identity[centres], layers)


def _patch(members: sparse.csr_array, row: int, centre: int, absorbed: int = 1) -> Patch:
    cells = members.indices[members.indptr[row] : members.indptr[row + 1]]
    return Patch(cells, int(np.searchsorted(cells, centre)), int(absorbed))
