"""The basis functions, stored as their pieces on this rank's coarse cells."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .._support.typing import Floats, Ints


@dataclass(frozen=True)
class Basis:
    """The part of the basis that lies on this rank.

    An *entry* says that a function is non-zero on a cell, and which *piece* it is there. Functions
    of congruent patches share their pieces. Entries are sorted by cell, then by function.

    Attributes:
        size: The number of functions on all ranks, which is that of the coarse cells.
        starts: The first entry of each own cell, and the number of entries last.
        functions: Each entry's function.
        pieces: Each entry's piece.
        sources: For each entry, the value of the function's source on the cell.
        values: Each piece at the cell's nodes, shape (pieces, nodes).
        fluxes: Each piece's share of the residual on its patch's rim, shape (pieces, skeleton).
    """

    size: int
    starts: Ints
    functions: Ints
    pieces: Ints
    sources: Floats
    values: Floats
    fluxes: Floats

    def by_cell(self) -> Iterator[tuple[int, slice]]:
        """Yield each own cell's position and its entries."""
        starts = self.starts.tolist()
        for cell in range(len(starts) - 1):
            yield cell, slice(starts[cell], starts[cell + 1])

    def as_matrix(self, entries: Floats) -> sparse.csr_array:
        """Arrange one number an entry as a matrix of shape (own cells, functions)."""
        shape = (len(self.starts) - 1, self.size)
        return sparse.csr_array((entries, self.functions, self.starts), shape=shape)

    def combine(self, coefficients: Floats) -> Floats:
        """Return the blocks of a combination of the functions."""
        return self._weights(coefficients) @ self.values

    def combine_fluxes(self, coefficients: Floats) -> Floats:
        """Return the cells' shares of that combination's residual on the skeleton."""
        return self._weights(coefficients) @ self.fluxes

    def test(self, load: Floats, table: Floats | None = None) -> Floats:
        """Apply a load's blocks to every function, or to its rows of ``table``; this rank's share.

        The blocks may cover just the skeleton nodes.
        """
        table = (self.values if table is None else table)[:, : load.shape[1]]
        products, is_loaded = np.zeros(len(self.functions)), load.any(axis=1).tolist()
        for cell, entries in self.by_cell():
            if is_loaded[cell]:
                products[entries] = table[self.pieces[entries]] @ load[cell]
        return np.bincount(self.functions, products, self.size).astype(float, copy=False)

    def _weights(self, coefficients: Floats) -> sparse.csr_array:
        shape = (len(self.starts) - 1, len(self.values))
        return sparse.csr_array(
            (coefficients[self.functions], self.pieces, self.starts), shape=shape
        )
