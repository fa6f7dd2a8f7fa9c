"""A solver for a matrix of which each rank holds a share."""

import contextlib

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from .._support.linear import Options, Solver, create_matrix, direct_options
from .._support.parallel import concatenate, exchange, shared_errors, total_matrix
from .._support.progress import warn
from .._support.refinement import CheckedSolver, SolverError
from .._support.typing import Floats
from .frontal import FrontalLU

PREFIX = "slod_coarse_"

# The preconditioners of PETSc that factor with no pivoting.
UNPIVOTED = ("lu", "ilu", "asm", "gasm", "bjacobi")


class CoarseSolver:
    """Solves with the sum of the ranks' matrices, for vectors that every rank holds. Collective.

    With no options each rank factors a copy. A parallel factorization adds in the order in which
    messages arrive, so its results would not repeat exactly. With options, one KSP spans the ranks.
    PETSc's own LU and ILU do not pivot, and may fail on a sound basis; a copy then takes over.

    The last two arguments are those of `FrontalLU`.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        share: sparse.csr_array,
        options: Options | None,
        points: Floats,
        *,
        is_galerkin: bool = True,
    ) -> None:
        self._comm, self._options, self._places = comm, options, (points, is_galerkin)
        self._own_rows: slice | None = None
        self._spare: sparse.csr_array | None = None
        self._solver: CheckedSolver
        if options is None and not comm.allreduce(bool(PETSc.Options(PREFIX).getAll()), MPI.LOR):
            self._factor_copy(share)
            return
        defaults = direct_options(ranks=comm.size)
        may_break_down = "pc_factor_mat_solver_type" not in defaults
        if options:
            # One who limits the steps wants to hear that they were too few.
            may_break_down = options.get("pc_type", "ilu") in UNPIVOTED
            may_break_down &= "ksp_max_it" not in options
        self._spare = share if may_break_down else None
        bounds = np.linspace(0, share.shape[0], comm.size + 1).astype(int)
        self._own_rows = slice(bounds[comm.rank], bounds[comm.rank + 1])
        parts = exchange(comm, [share[bounds[r] : bounds[r + 1]] for r in range(comm.size)])
        try:
            matrix = create_matrix(comm, sum(parts[1:], parts[0]))
            self._solver = Solver(matrix, defaults, PREFIX, options)
        except SolverError as error:
            self._fall_back(error)

    def solve(self, loads: Floats, *, transpose: bool = False) -> Floats:
        """Solve for each column of the loads."""
        comm = self._comm
        if self._own_rows is not None:
            try:
                own = self._solver.solve(loads[self._own_rows], transpose=transpose)
                return concatenate(comm, own)
            except SolverError as error:
                self._fall_back(error)
        if comm.size == 1 or loads.shape[1] < comm.size:
            return self._solver.solve(loads, transpose=transpose)
        with shared_errors(comm):
            own_columns = np.array_split(loads, comm.size, axis=1)[comm.rank]
            solutions = self._solver.solve(own_columns, transpose=transpose)
        return concatenate(comm, solutions.T).T

    def _factor_copy(self, share: sparse.csr_array) -> None:
        matrix = total_matrix(self._comm, share)
        with shared_errors(self._comm):  # A copy may run out of memory on one rank alone.
            self._solver = _DirectSolver(matrix, *self._places)
        self._own_rows = self._spare = None

    def _fall_back(self, error: SolverError) -> None:
        if self._spare is None:
            raise error
        self._factor_copy(self._spare)
        if self._options:
            message = f"coarse_options={dict(self._options)} failed, as {error}"
            warn(self._comm, RuntimeWarning(f"{message}; a direct solver takes over"))


class _DirectSolver(CheckedSolver):
    """A `FrontalLU` on one rank. If its pivots prove too poor, SuperLU chooses among all rows."""

    def __init__(self, matrix: sparse.csr_array, points: Floats, is_galerkin: bool) -> None:
        super().__init__(MPI.COMM_SELF, "the LU factors")
        self._matrix, self._fallbacks = matrix, dict[bool, linalg.SuperLU]()
        data = matrix.data / self._row_norms(False).repeat(np.diff(matrix.indptr))
        try:
            scaled = sparse.csr_array((data, matrix.indices, matrix.indptr), matrix.shape)
            self._fronts: FrontalLU | None = FrontalLU(scaled, points, is_galerkin=is_galerkin)
        except SolverError:
            self._fronts = None
            self._fall_back(False)

    def solve(self, loads: Floats, *, transpose: bool = False) -> Floats:
        """See `CheckedSolver.solve`."""
        if transpose not in self._fallbacks:
            if self._fronts is not None:
                with contextlib.suppress(SolverError):
                    return super().solve(loads, transpose=transpose)
            self._fall_back(transpose)
        return super().solve(loads, transpose=transpose)

    def _fall_back(self, transpose: bool) -> None:
        """Factor the matrix or its transpose, as pivoting needs that one's rows scaled."""
        matrix = self._matrix.T if transpose else self._matrix
        try:
            scaled = sparse.csc_array(matrix / self._row_norms(transpose)[:, None])
            self._fallbacks[transpose] = linalg.splu(scaled)
        except RuntimeError:
            raise SolverError("the factorization met a zero pivot") from None

    def _apply(self, loads: Floats, transpose: bool) -> Floats:
        with np.errstate(all="ignore"):
            if transpose in self._fallbacks:
                return self._fallbacks[transpose].solve(loads / self._row_norms(transpose)[:, None])
            assert self._fronts is not None
            norms = self._row_norms(False)[:, None]
            if transpose:
                return self._fronts.solve(loads, transpose=True) / norms
            return self._fronts.solve(loads / norms)

    def _multiply(self, columns: Floats, transpose: bool) -> Floats:
        return (self._matrix.T if transpose else self._matrix) @ columns

    def _own_rows(self) -> tuple[slice, sparse.csr_array]:
        return slice(None), self._matrix
