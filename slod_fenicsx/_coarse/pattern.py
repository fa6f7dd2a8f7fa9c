"""The sparsity of the Galerkin matrices, which are sums of one dense block a cell."""

import numpy as np
from scipy import sparse

from .._basis.functions import Basis
from .._kernels.compiler import call
from .._support.typing import Floats, Ints


class Pattern:
    """The pairs of basis functions that meet on an own cell. A matrix is its *entries* on these.

    Attributes:
        count: The number of pairs.
    """

    def __init__(self, basis: Basis) -> None:
        shape = (len(basis.starts) - 1, basis.size)
        ones = np.ones(len(basis.functions), bool)
        incidence = sparse.csr_array((ones, basis.functions, basis.starts), shape=shape)
        pairs = sparse.csr_array(incidence.T.tocsr() @ incidence)
        pairs.sort_indices()
        self._starts, self._columns = pairs.indptr.astype(np.int32), pairs.indices.astype(np.int32)
        self._size, self.count = basis.size, pairs.nnz

    def add(self, entries: Floats, functions: Ints, block: Floats) -> None:
        """Add the block of a cell's functions to a matrix."""
        indices, block = np.asarray(functions, np.int64), np.ascontiguousarray(block)
        call("add_block", len(indices), indices, block, self._starts, self._columns, entries)

    def outer(self, scales: Floats) -> Floats:
        """Return the entries sᵢsⱼ."""
        return scales.repeat(np.diff(self._starts)) * scales[self._columns]

    def as_matrix(self, entries: Floats) -> sparse.csr_array:
        """Return the matrix with these entries."""
        return sparse.csr_array((entries, self._columns, self._starts), shape=(self._size,) * 2)
