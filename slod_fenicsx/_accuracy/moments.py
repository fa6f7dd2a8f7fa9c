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

        codes = [
            (
                self._size * self._rows_of(self._neighbours[cell])[:, None] + basis.functions[rows]
            ).ravel()
            for cell, rows in basis.by_cell()
        ]
        pattern, places = np.unique(
            np.concatenate([np.empty(0, np.int64), *codes]), return_inverse=True
        )
        self._places = np.split(
            places.astype(np.int32), np.cumsum([len(each) for each in codes])[:-1]
        )
        starts = np.searchsorted(pattern, self._size * np.arange(self._size + 1))
        self._pattern = ((pattern % self._size).astype(np.int32), starts.astype(np.int32))
        self.count = len(pattern)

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
        entries[self._places[cell]] += block.ravel()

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
