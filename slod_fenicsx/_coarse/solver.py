"""A solver for a matrix of which each rank holds a share."""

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
    Either may fail on a sound matrix for want of pivots, and SuperLU then takes over.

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
        self._comm, self._options = comm, options
        self._own_rows: slice | None = None
        # One who limits the steps, or takes no factors, wants to hear that this was too little.
        is_factored = (options or {}).get("pc_type", "ilu") in UNPIVOTED
        self._spare = share if is_factored and "ksp_max_it" not in (options or {}) else None
        self._solver: CheckedSolver
        has_options = comm.allreduce(bool(PETSc.Options(PREFIX).getAll()), MPI.LOR)
        try:
            if options is None and not has_options:
                matrix = total_matrix(comm, share)
                with shared_errors(comm):  # A copy may run out of memory on one rank alone.
                    self._solver = _Fronts(matrix, points, is_galerkin)
                return
            bounds = np.linspace(0, share.shape[0], comm.size + 1).astype(int)
            self._own_rows = slice(bounds[comm.rank], bounds[comm.rank + 1])
            parts = exchange(comm, [share[bounds[r] : bounds[r + 1]] for r in range(comm.size)])
            spread = create_matrix(comm, sum(parts[1:], parts[0]))
            self._solver = Solver(spread, direct_options(ranks=comm.size), PREFIX, options)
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
        comm, solver = self._comm, self._solver
        if self._own_rows is not None:
            return concatenate(comm, solver.solve(loads[self._own_rows], transpose=transpose))
        if comm.size == 1 or loads.shape[1] < comm.size:
            return solver.solve(loads, transpose=transpose)
        with shared_errors(comm):
            own_columns = np.array_split(loads, comm.size, axis=1)[comm.rank]
            solutions = solver.solve(own_columns, transpose=transpose)
        return concatenate(comm, solutions.T).T

    def _fall_back(self, error: SolverError) -> None:
        if self._spare is None:
            raise error
        matrix = total_matrix(self._comm, self._spare)
        with shared_errors(self._comm):
            self._solver = _SuperLU(matrix)
        self._own_rows = self._spare = None
        if self._options:
            message = f"coarse_options={dict(self._options)} failed, as {error}"
            warn(self._comm, RuntimeWarning(f"{message}; a direct solver takes over"))


class _Copy(CheckedSolver):
    """A whole matrix on one rank. Pivots are chosen after its rows are scaled to the norm 1."""

    def __init__(self, matrix: sparse.csr_array) -> None:
        super().__init__(MPI.COMM_SELF, "the LU factors")
        self._matrix = matrix

    def _scaled(self, transpose: bool) -> sparse.csr_array:
        matrix = sparse.csr_array(self._matrix.T) if transpose else self._matrix
        data = matrix.data / self._row_norms(transpose).repeat(np.diff(matrix.indptr))
        return sparse.csr_array((data, matrix.indices, matrix.indptr), matrix.shape)

    def _multiply(self, columns: Floats, transpose: bool) -> Floats:
        return (self._matrix.T if transpose else self._matrix) @ columns

    def _own_rows(self) -> tuple[slice, sparse.csr_array]:
        return slice(None), self._matrix


class _Fronts(_Copy):
    def __init__(self, matrix: sparse.csr_array, points: Floats, is_galerkin: bool) -> None:
        super().__init__(matrix)
        self._factors = FrontalLU(self._scaled(False), points, is_galerkin=is_galerkin)

    @np.errstate(all="ignore")
    def _apply(self, loads: Floats, transpose: bool) -> Floats:
        norms = self._row_norms(False)[:, None]
        if transpose:
            return self._factors.solve(loads, transpose=True) / norms
        return self._factors.solve(loads / norms)


class _SuperLU(_Copy):
    def __init__(self, matrix: sparse.csr_array) -> None:
        super().__init__(matrix)
        self._factors = {False: self._factor(False)}

    def _factor(self, transpose: bool) -> linalg.SuperLU:
        try:
            return linalg.splu(self._scaled(transpose).tocsc())
        except RuntimeError:
            raise SolverError("the factorization met a zero pivot") from None

    @np.errstate(all="ignore")
    def _apply(self, loads: Floats, transpose: bool) -> Floats:
        if transpose not in self._factors:
            self._factors[transpose] = self._factor(transpose)
        return self._factors[transpose].solve(loads / self._row_norms(transpose)[:, None])
