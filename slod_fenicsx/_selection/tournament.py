"""LU with tournament pivoting of a tall sparse matrix, on a bisection tree of the patches.

Rows are candidates and columns are the coarse cells' polynomials. Each node of the tree eliminates
the columns that no patch outside it touches; those pivots are final. It passes up its other rows,
or the best of them. A rank plays its own subtree, and the ranks then pair off.
"""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from scipy.linalg import blas, lapack

from .._interface.patches import Patch
from .._support.arrays import halve, permutation
from .._support.parallel import concatenate, total, unlimited
from .._support.typing import Floats, Ints

# A leaf of the tree has at most this many patches.
LEAF_PATCHES = 32

# Thinning out rows takes an LU of all open columns. It pays from this many rows for each column.
SURPLUS = 2


class Outcome(NamedTuple):
    """The result of a tournament.

    Attributes:
        rows: The winners among this rank's rows.
        columns: The column in which each won.
        independence: The least pivot on any rank, relative to its row's weight. It is 0 if the
            rows do not span.
    """

    rows: Ints
    columns: Ints
    independence: float


class _Node(NamedTuple):
    """The Schur complement of a subtree: its unchosen rows, in the columns not yet eliminated.

    Attributes:
        matrix: The entries.
        labels: Each row's number among all ranks' rows.
        weights: Each row's factor.
        columns: Each column's number.
        touches: How many of the subtree's patches have each column.
    """

    matrix: Floats
    labels: Ints
    weights: Floats
    columns: Ints
    touches: Ints


class Tournament:
    """The tree for some patches and their candidates' ``vectors``, of ``width`` columns a cell.

    Creating one and playing are collective.

    Attributes:
        starts: The first of each patch's rows, and the number of rows last.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        midpoints: Floats,
        patches: list[Patch],
        vectors: list[Floats],
        width: int,
    ) -> None:
        self._comm, self._patches, self._vectors, self._width = comm, patches, vectors, width
        self._centres = midpoints[[patch.cells[patch.centre] for patch in patches]]
        self.starts = np.cumsum([0, *map(len, vectors)])
        self._first_label = sum(comm.allgather(self.starts[-1])[: comm.rank])
        members = np.concatenate([np.empty(0, int), *(patch.cells for patch in patches)])
        self._touches = total(comm, np.bincount(members, minlength=len(midpoints))).repeat(width)

    def play(self, weights: Floats) -> Outcome:
        """Pick one row for each column, with the rows multiplied by ``weights``."""
        comm = unlimited(self._comm)
        self._weights, self._independence = weights, 1.0
        self._winners = [np.empty((0, 2), np.int64)]
        node = self._play_subtree(np.arange(len(self._patches)))
        stride = 1
        while stride < comm.size:
            if comm.rank % (2 * stride):
                comm.send(node, comm.rank - stride)
                break
            if comm.rank + stride < comm.size:
                node = self._merge([node, comm.recv(source=comm.rank + stride)])
            stride *= 2

        labels, columns = concatenate(self._comm, np.concatenate(self._winners)).T
        rows = labels - self._first_label
        mine = np.flatnonzero((rows >= 0) & (rows < self.starts[-1]))
        mine = mine[np.argsort(rows[mine])]
        return Outcome(rows[mine], columns[mine], comm.allreduce(self._independence, MPI.MIN))

    def _play_subtree(self, patches: Ints) -> _Node:
        if len(patches) <= LEAF_PATCHES:
            return self._merge([self._enter(index) for index in patches])
        halves = halve(self._centres[patches])
        return self._merge([self._play_subtree(patches[half]) for half in halves])

    def _enter(self, index: int) -> _Node:
        rows = np.arange(self.starts[index], self.starts[index + 1])
        weights, cells = self._weights[rows], self._patches[index].cells
        matrix = weights[:, None] * self._vectors[index]
        columns = (self._width * cells[:, None] + np.arange(self._width)).ravel()
        return _Node(matrix, self._first_label + rows, weights, columns, np.ones_like(columns))

    def _merge(self, nodes: list[_Node]) -> _Node:
        if not nodes:
            nothing = np.empty(0, np.int64)
            return _Node(np.empty((0, 0)), nothing, np.empty(0), nothing, nothing)
        columns, places = np.unique(np.concatenate([n.columns for n in nodes]), return_inverse=True)
        touches = np.bincount(places, np.concatenate([n.touches for n in nodes])).astype(int)
        is_open = touches < self._touches[columns]
        order = np.argsort(is_open, kind="stable")
        places = np.argsort(order)[places]
        labels = np.concatenate([node.labels for node in nodes])
        weights = np.concatenate([node.weights for node in nodes])

        matrix = np.zeros((len(labels), len(columns)), order="F")
        row = column = 0
        for node in nodes:
            height, width = node.matrix.shape
            matrix[row : row + height, places[column : column + width]] = node.matrix
            row, column = row + height, column + width
        merged = _Node(matrix, labels, weights, columns[order], touches[order])
        return _thin_out(self._eliminate(merged, len(columns) - int(is_open.sum())))

    def _eliminate(self, node: _Node, closed: int) -> _Node:
        """Pivot in the first ``closed`` columns, and return the Schur complement."""
        matrix, labels, weights, columns, touches = node
        if len(labels) < closed:
            self._independence = 0.0
            matrix, labels, weights = matrix[:0, closed:], labels[:0], weights[:0]
        elif closed:
            panel, swaps, _ = lapack.dgetrf(matrix[:, :closed], overwrite_a=True)
            order = permutation(swaps, len(labels))
            winners, others = order[:closed], order[closed:]
            pivots = np.abs(panel.diagonal()) / weights[winners]
            self._independence = pivots.min(initial=self._independence)
            self._winners.append(np.column_stack([labels[winners], columns[:closed]]))
            matrix = _complement(panel, swaps, matrix[:, closed:])
            labels, weights = labels[others], weights[others]
        return _Node(matrix, labels, weights, columns[closed:], touches[closed:])


def _thin_out(node: _Node) -> _Node:
    """Keep only the pivot rows of an LU of all columns, if there are far more rows than that."""
    height, width = node.matrix.shape
    if height <= SURPLUS * width:
        return node
    best = permutation(lapack.dgetrf(node.matrix)[1], height)[:width] if width else slice(0)
    matrix = node.matrix.T[:, best].T
    return node._replace(matrix=matrix, labels=node.labels[best], weights=node.weights[best])


def _complement(panel: Floats, swaps: Ints, rest: Floats) -> Floats:
    """Return the Schur complement, given the LU of the first columns. It overwrites the rest."""
    closed = panel.shape[1]
    if rest.size:
        rest = lapack.dlaswp(rest, swaps, overwrite_a=True)
        upper = blas.dtrsm(1.0, panel[:closed], rest[:closed], lower=True, diag=True)
        # Updating the pivots' rows too costs less than copying the others out.
        rest = blas.dgemm(-1.0, panel, upper, 1.0, rest, overwrite_c=True)
    return rest[closed:]
