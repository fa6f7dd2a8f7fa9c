"""Fine matrices, kept apart by coarse cell, for products alone."""

from typing import Any

import numpy as np
from scipy import sparse

from .._support.typing import Floats, Ints


class CellMatrices:
    """A sparse matrix on each of some own coarse cells. No call is collective.

    Args:
        matrices: The distinct ones.
        rows: Which of them each cell has.
        size: The number of a cell's nodes.
    """

    def __init__(self, matrices: list[sparse.csr_array], rows: Ints, size: int) -> None:
        self._matrices, self._rows, self._size = matrices, rows, size

    def times(self, factor: float) -> "CellMatrices":
        """Return a multiple of these matrices."""
        scaled = [with_entries(each, factor * each.data) for each in self._matrices]
        return CellMatrices(scaled, self._rows, self._size)

    def on(self, cell: int) -> sparse.csr_array:
        """Return the matrix of one of its cells."""
        return self._matrices[self._rows[cell]]

    def joined(self) -> sparse.csr_array:
        """Return the block-diagonal matrix that does `apply` to flattened blocks."""
        blocks, size = [self._matrices[row] for row in self._rows.tolist()], self._size
        kind = np.int32 if sum(each.nnz for each in blocks) < 2**31 else np.int64
        counts = np.concatenate([np.zeros(1, kind), *(np.diff(each.indptr) for each in blocks)])
        columns = (each.indices.astype(kind) + kind(size * i) for i, each in enumerate(blocks))
        arrays = (
            np.concatenate([np.empty(0), *(each.data for each in blocks)]),
            np.concatenate([np.empty(0, kind), *columns]),
            np.cumsum(counts, dtype=kind),
        )
        return sparse.csr_array(arrays, shape=2 * (size * len(blocks),))

    def row_norms(self, cells: Any = slice(None)) -> Floats:
        """Return the sums of magnitudes in the rows, as blocks on some of its cells or on all."""
        rows, places = np.unique(self._rows[cells], return_inverse=True)
        norms = np.empty((len(rows), self._size))
        for sums, matrix in zip(norms, map(self._matrices.__getitem__, rows), strict=True):
            # The zero closes the last row, and an empty row would get the next entry.
            sums[:] = np.add.reduceat(np.append(np.abs(matrix.data), 0), matrix.indptr[:-1])
            sums *= matrix.indptr[1:] > matrix.indptr[:-1]
        return norms[places]

    def apply(self, blocks: Floats, *, transpose: bool = False) -> Floats:
        """Return each cell's share of the product with a function."""
        products = np.zeros(blocks.shape)
        for cell in np.flatnonzero(blocks.any(axis=1)).tolist():
            products[cell] = (
                blocks[cell] @ self.on(cell) if transpose else self.on(cell) @ blocks[cell]
            )
        return products


def with_entries(pattern: sparse.csr_array, entries: Floats) -> sparse.csr_array:
    """Return a matrix with other entries, which shares the pattern's indices."""
    return sparse.csr_array((entries, pattern.indices, pattern.indptr), pattern.shape)
