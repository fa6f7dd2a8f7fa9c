"""Assembling a coarse matrix from one dense block a cell."""

import numpy as np
from scipy import sparse

from .._support.arrays import BATCH_SIZE
from .._support.typing import Floats


class BlockSum:
    """A sparse sum of dense square blocks, which overlap too much to be kept apart."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._sums: list[sparse.csr_array] = []
        self._indices: list[np.ndarray] = []
        self._blocks: list[Floats] = []
        self._pending = 0

    def add(self, indices: np.ndarray, block: Floats) -> None:
        """Add a block in these rows and columns."""
        self._indices.append(indices.astype(np.int32))
        self._blocks.append(block.ravel())
        self._pending += block.size
        if self._pending > 2 * BATCH_SIZE:
            self._flush()

    def total(self) -> sparse.csr_array:
        """Return the sum."""
        self._flush()
        return sum(reversed(self._sums), sparse.csr_array((self._size, self._size)))

    def _flush(self) -> None:
        if not self._blocks:
            return
        sizes = np.array([len(indices) for indices in self._indices])
        rows = np.concatenate(self._indices)
        columns = np.concatenate([np.tile(indices, len(indices)) for indices in self._indices])
        starts = np.concatenate([[0], np.cumsum(sizes.repeat(sizes))]).astype(np.int32)
        stacked = sparse.csr_array(
            (np.concatenate(self._blocks), columns, starts), shape=(len(rows), self._size)
        )
        # A product with a matrix of ones adds equal rows, far faster than sorting entries does.
        adder = sparse.csc_array(
            (np.ones(len(rows)), rows, np.arange(len(rows) + 1, dtype=np.int32)),
            shape=(self._size, len(rows)),
        )
        self._sums.append(adder.tocsr() @ stacked)
        # Adding sums of like size keeps the cost linear, up to a logarithm.
        while len(self._sums) > 1 and self._sums[-2].nnz < 2 * self._sums[-1].nnz:
            self._sums.append(self._sums.pop() + self._sums.pop())
        self._indices, self._blocks, self._pending = [], [], 0
