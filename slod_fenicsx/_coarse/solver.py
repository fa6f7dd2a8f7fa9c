"""A solver for a matrix of which each rank holds a share."""

from contextlib import AbstractContextManager

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from scipy import sparse

from .._support.linear import Options, Solver, SolverError, create_matrix, direct_options
from .._support.parallel import concatenate, exchange, shared_errors, total
from .._support.progress import warn
from .._support.typing import Floats
from . import dense

# Up to this many unknowns, a better ordering than that by minimum degree does not repay its time.
SMALL_SYSTEM = 20_000

# The preconditioners of PETSc that factor with no pivoting.
UNPIVOTED = ("lu", "ilu", "asm", "gasm", "bjacobi")


def add_over_ranks(comm: MPI.Comm, share: sparse.csr_array) -> tuple[slice, sparse.csr_array]:
    """Sum the ranks' matrices, and return this rank's range of rows with those rows. Collective."""
    bounds = np.linspace(0, share.shape[0], comm.size + 1).astype(int)
    parts = exchange(comm, [share[bounds[r] : bounds[r + 1]] for r in range(comm.size)])
    return slice(bounds[comm.rank], bounds[comm.rank + 1]), sum(parts[1:], parts[0])


class CoarseSolver:
    """Solves with the sum of the ranks' matrices, for vectors that every rank holds. Collective.

    With no options each rank factors a copy. A parallel factorization adds in the order in which
    messages arrive, so its results would not repeat exactly. With options, one KSP spans the ranks.

    PETSc's own LU and ILU do not pivot, and may fail on a sound basis of degree 1 or more. Each
    rank then factors a copy with SciPy's SuperLU, which does.
    """

    def __init__(self, comm: MPI.Comm, share: sparse.csr_array, options: Options | None) -> None:
        self._comm, self._options, self._is_spread = comm, options, options is not None
        self._solver: Solver | dense.DenseSolver
        self._spare_rows: sparse.csr_array | None = None
        if options is None and dense.suits(comm, share, "slod_coarse_"):
            whole = share.toarray() if comm.size == 1 else total(comm, share.toarray())
            with shared_errors(comm):
                self._solver = dense.DenseSolver(whole)
            return
        self._rows, rows = add_over_ranks(comm, share)
        defaults = direct_options(minimum_degree=share.shape[0] <= SMALL_SYSTEM)
        may_break_down = "pc_factor_mat_solver_type" not in defaults
        if options:
            # One who limits the steps wants to hear that they were too few.
            may_break_down = (
                options.get("pc_type", "ilu") in UNPIVOTED and "ksp_max_it" not in options
            )
        self._spare_rows = rows if may_break_down else None
        matrix = create_matrix(comm, rows) if self._is_spread else self._copy(rows)
        try:
            with self._shared_errors():
                self._solver = Solver(matrix, defaults, "slod_coarse_", options)
        except SolverError as error:
            self._fall_back(error)

    def solve(self, loads: Floats, *, transpose: bool = False) -> Floats:
        """Solve for each column of the loads."""
        try:
            return self._solve(loads, transpose)
        except SolverError as error:
            self._fall_back(error)
        return self._solve(loads, transpose)

    def _solve(self, loads: Floats, transpose: bool) -> Floats:
        comm = self._comm
        if self._is_spread:
            return concatenate(comm, self._solver.solve(loads[self._rows], transpose=transpose))
        if comm.size == 1 or loads.shape[1] < comm.size:
            return self._solver.solve(loads, transpose=transpose)
        with shared_errors(comm):
            own_columns = np.array_split(loads, comm.size, axis=1)[comm.rank]
            solutions = self._solver.solve(own_columns, transpose=transpose)
        return concatenate(comm, solutions.T).T

    def _fall_back(self, error: SolverError) -> None:
        rows, self._spare_rows = self._spare_rows, None
        if rows is None:
            raise error
        matrix, self._is_spread = self._copy(rows), False
        with self._shared_errors():
            self._solver = Solver(matrix, None, "slod_pivoting_")
        if self._options:
            message = f"coarse_options={dict(self._options)} failed, as {error}"
            warn(self._comm, RuntimeWarning(f"{message}; a direct solver takes over"))

    def _copy(self, rows: sparse.csr_array) -> PETSc.Mat:
        whole = (
            sparse.vstack(self._comm.allgather(rows), format="csr") if self._comm.size > 1 else rows
        )
        return create_matrix(MPI.COMM_SELF, whole)

    def _shared_errors(self) -> AbstractContextManager[None]:
        """A copy may run out of memory on one rank alone. A spread solver shares its own errors."""
        return shared_errors(MPI.COMM_SELF if self._is_spread else self._comm)
