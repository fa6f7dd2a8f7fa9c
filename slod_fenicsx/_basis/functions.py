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
        size: The number of functions on all ranks.
        starts: The first entry of each own cell, and the number of entries last.
        functions: Each entry's function.
        pieces: Each entry's piece.
        traces: Each piece's values on the cell's skeleton, and then its source's moments.
        fluxes: Each piece's share of the residual on its patch's rim, shape (pieces, skeleton).
    """

    size: int
    starts: Ints
    functions: Ints
    pieces: Ints
    traces: Floats
    fluxes: Floats

    @property
    def sources(self) -> Floats:
        """The moments of each entry's source, shape (entries, polynomials)."""
        return self.traces[self.pieces, self.fluxes.shape[1] :]

    def by_cell(self) -> Iterator[tuple[int, slice]]:
        """Yield each own cell's position and its entries."""
        starts = self.starts.tolist()
        for cell in range(len(starts) - 1):
            yield cell, slice(starts[cell], starts[cell + 1])

    def as_matrix(self, entries: Floats) -> sparse.csr_array:
        """Arrange w numbers an entry as a matrix of shape (own cells · w, functions)."""
        shape = ((len(self.starts) - 1) * entries.shape[1], self.size)
        blocks = np.ascontiguousarray(entries[:, :, None])
        return sparse.bsr_array((blocks, self.functions, self.starts), shape=shape).tocsr()

    def combine(self, coefficients: Floats) -> Floats:
        """Return the traces of a combination of the functions."""
        return self._weights(coefficients) @ self.traces

    def combine_fluxes(self, coefficients: Floats) -> Floats:
        """Return the cells' shares of that combination's residual on the skeleton."""
        return self._weights(coefficients) @ self.fluxes

    def test(self, load: Floats, table: Floats | None = None) -> Floats:
        """Apply a load to every function's traces, or to its rows of ``table``; this rank's share.

        The load has the shape of traces, or covers just the skeleton; further axes are kept.
        """
        table = (self.traces if table is None else table)[:, : load.shape[1]]
        products = np.zeros((self.size, *load.shape[2:]))
        is_loaded = load.any(axis=tuple(range(1, load.ndim))).tolist()
        for cell, entries in self.by_cell():
            if is_loaded[cell]:
                products[self.functions[entries]] += table[self.pieces[entries]] @ load[cell]
        return products

    def _weights(self, coefficients: Floats) -> sparse.csr_array:
        shape = (len(self.starts) - 1, len(self.traces))
        return sparse.csr_array(
            (coefficients[self.functions], self.pieces, self.starts), shape=shape
        )
