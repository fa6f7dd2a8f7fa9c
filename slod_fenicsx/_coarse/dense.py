"""LAPACK's LU, for the coarse matrices of a few cells, which are mostly full."""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from .._support.linear import SolverError
from .._support.parallel import total
from .._support.typing import Floats

# From this fill on, a dense LU is about three times as fast as MUMPS' analysis and factorization.
DENSE_FILL = 0.3

# Above this size the dense matrix takes too much memory, as each rank holds a copy.
LARGEST_SIZE = 3000


def suits(comm: MPI.Comm, share: sparse.csr_array, prefix: str) -> bool:
    """Tell whether the ranks' sum is small and full, and has no PETSc options. Collective."""
    size = share.shape[0]
    has_options = any(key.startswith(prefix) for key in PETSc.Options().getAll())
    entries, has_options = total(comm, [share.nnz, has_options])
    return bool(size <= LARGEST_SIZE and entries >= DENSE_FILL * size**2 and not has_options)


class DenseSolver:
    """The factors of a matrix, which it overwrites."""

    def __init__(self, matrix: Floats) -> None:
        # LAPACK factors the transpose, with no copy. Its pivoting needs that one's rows scaled.
        peaks = np.maximum(matrix.max(axis=0), -matrix.min(axis=0))
        self._scales = 1 / np.where(peaks > 0, peaks, 1)[:, None]
        matrix *= self._scales.T
        self._factors, self._pivots, failed = lapack.dgetrf(matrix.T, overwrite_a=True)
        if failed:
            raise SolverError("the factorization met a zero pivot")

    def solve(self, loads: Floats, *, transpose: bool = False) -> Floats:
        """Solve for each column of the loads."""
        if loads.shape[1] == 0:
            return loads.copy()
        if transpose:
            solutions = lapack.dgetrs(self._factors, self._pivots, self._scales * loads)[0]
        else:
            solutions = self._scales * lapack.dgetrs(self._factors, self._pivots, loads, trans=1)[0]
        if not np.isfinite(solutions).all():
            raise SolverError("the solution is not finite")
        return solutions
