"""The moments Πr of a residual whose cells' shares have not been added up.

The shares of Aφ hold large fluxes across the coarse facets, which cancel only in the sum. So Π must
act on the sum at each free node, split among the cells there in proportion to their matrices. A
cell's share thus adds to the moments of its neighbours too.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from .._basis.functions import Basis
from .._responses.interiors import Interiors
from .._support.typing import Floats, Ints


class Moments:
    """Π, with a row for each source of every coarse cell. Creating one is collective.

    Attributes:
        count: The number of non-zeros of ΠTΦ, for any fine matrix T and the basis Φ.
        own_rows: The rows of the own cells.
        own_duals: Πᵀ on their skeletons, for a summed load.
    """

    def __init__(self, interiors: Interiors, basis: Basis) -> None:
        self._interiors, operator = interiors, interiors.operator
        coarse, width = operator.cells, operator.cells.width
        self._coarse, self._size = coarse, basis.size
        # An even split would send half of a flux into a cell that hardly conducts.
        sizes = interiors.skeleton_norms(axis=0) + interiors.skeleton_norms(axis=1)
        self._weights = ~operator.own_fixed * sizes / coarse.add_up(sizes)
        neighbours = coarse.neighbours[coarse.own].sorted_indices()
        self._neighbours = np.split(neighbours.indices, neighbours.indptr[1:])[:-1]
        self._cells = np.unique(neighbours.indices)
        duals = np.reshape(
            [interiors.dual(cell, width) for cell in range(len(coarse.own))],
            (-1, width, interiors.count),
        )
        self.own_duals = duals * self._weights[..., None]
        self._duals = coarse.fetch(self._cells, self.own_duals)
        self._labels = coarse.labels(self._cells)
        self.own_rows = self._rows_of(coarse.own)

        # All rows of a cell have the same columns: the functions on its neighbours.
        self._basis, count = basis, interiors.count
        entries = np.ones(len(basis.functions), bool), basis.functions, basis.starts
        on_cells = sparse.csr_array(entries, shape=(len(coarse.own), basis.size))
        near = sparse.csr_array(neighbours.T @ on_cells).sorted_indices()
        starts = np.append(0, np.diff(near.indptr).repeat(count).cumsum())
        columns = np.split(near.indices.astype(np.int32), near.indptr[1:-1])
        self._pattern = (
            np.concatenate([np.tile(each, count) for each in columns]),
            starts.astype(np.int32),
        )
        self.count = int(starts[-1])

    def of_load(self, load: Floats) -> Floats:
        """Return this rank's share of ΠF, for the blocks of a load. Collective."""
        summed, moments = self._coarse.add_up(load), np.zeros(self._size)
        summed[:, : self._weights.shape[1]] *= self._weights
        moments[self.own_rows] = self._interiors.moments(summed).ravel()
        return moments

    def tester(self, cell: int) -> Callable[[Floats], Floats]:
        """Return F ↦ ΠF for loads F on one own cell, as columns. Rows are its neighbours'."""
        own, width = self._interiors.operator.cells.own[cell], self._weights.shape[1]
        places = np.asarray(np.searchsorted(self._cells, self._neighbours[cell]))
        middle = int(np.searchsorted(self._neighbours[cell], own))
        # Find the nodes that each neighbour shares with this cell.
        order = np.argsort(ours := self._labels[places[middle]])
        matches = order[np.searchsorted(ours[order], self._labels[places]) % width]
        others, nodes = np.nonzero(ours[matches] == self._labels[places])
        tests = np.zeros((len(places), self._interiors.count, width))
        tests[others, :, matches[others, nodes]] = self._duals[places[others], nodes]
        inside = self._interiors.dual(cell)[width:].T

        def test(shares: Floats) -> Floats:
            moments = (tests.reshape(-1, width) @ shares[:width]).reshape(
                len(places), -1, shares.shape[1]
            )
            moments[middle] += inside @ shares[width:]
            return moments.reshape(-1, shares.shape[1])

        return test

    def add(self, entries: Floats, cell: int, block: Floats) -> None:
        """Add an own cell's block of ΠTΦ, as `tester` gives it, to the non-zeros."""
        basis, count, starts = self._basis, self._interiors.count, self._pattern[1]
        functions = basis.functions[basis.starts[cell] : basis.starts[cell + 1]]
        for near, rows in zip(
            self._neighbours[cell].tolist(), np.split(block, len(block) // count), strict=True
        ):
            first, last = starts[count * near], starts[count * (near + 1)]
            columns = self._pattern[0][first : starts[count * near + 1]]
            entries[first:last].reshape(count, -1)[:, np.searchsorted(columns, functions)] += rows

    def as_matrix(self, entries: Floats) -> sparse.csr_array:
        """Return the matrix with these entries."""
        return sparse.csr_array((entries, *self._pattern), shape=(self._size, self._size))

    def of_sources(self, loads_on: Callable[[int], Floats]) -> sparse.csr_array:
        """Return ΠB, with a column for each source of the own cells, given B on an own cell."""
        interiors = self._interiors
        blocks = [self.tester(cell)(loads_on(cell)).T for cell in range(len(interiors.rows))]
        rows = [np.tile(self._rows_of(each), interiors.count) for each in self._neighbours]
        starts = np.cumsum(
            [0, *np.repeat([each.shape[1] for each in blocks], interiors.count).astype(int)]
        )
        arrays = (
            np.concatenate([np.empty(0), *map(np.ravel, blocks)]),
            np.concatenate([np.empty(0, int), *rows]),
            starts,
        )
        return sparse.csc_array(arrays, shape=(self._size, len(self.own_rows))).tocsr()

    def _rows_of(self, cells: Ints) -> Ints:
        count = self._interiors.count
        return (count * cells.astype(np.int64)[:, None] + np.arange(count)).ravel()
