"""PETSc's solvers, for matrices that are held as SciPy arrays."""

from collections.abc import Mapping
from typing import Any, Self

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from .checks import describe
from .ownership import Owned
from .parallel import total
from .typing import Bools, Floats

Options = Mapping[str, Any]

HAS_MUMPS = PETSc.Sys.hasExternalPackage("mumps")

# PETSc's own bound for a zero pivot is absolute, and would refuse a matrix in small units.
PETSC_LU: Options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_zeropivot": 0.0}
MUMPS_LU: Options = {
    **PETSC_LU,
    "pc_factor_mat_solver_type": "mumps",
    # Pivoting for convection makes more fill than MUMPS expects; allow this percentage more.
    "mat_mumps_icntl_14": 100,
}

# A solution is exact if it solves a system whose rows differ from ours by this fraction.
BACKWARD_ERROR = 1e-10

# PETSc mostly measures a preconditioned residual. The true one may be this much larger.
TOLERANCE_SLACK = 10

# An absolute tolerance does not excuse a larger relative residual than this.
LOOSEST_RESIDUAL = 1e-2

# Steps of iterative refinement before a solution is refused.
CORRECTIONS = 2


class SolverError(Exception):
    """PETSc failed. Callers raise a public exception that says what to change."""


def direct_options(
    *, minimum_degree: bool = False, ranks: int = 1, has_mumps: bool = HAS_MUMPS
) -> Options:
    """Return the options of the best direct solver in this PETSc, with its own ordering or not."""
    if not has_mumps:
        # PETSc's own LU is serial, so several ranks factor a copy each.
        copies = {"ksp_type": "preonly", "pc_type": "redundant", "redundant_pc_factor_zeropivot": 0}
        return PETSC_LU if ranks == 1 else copies
    return {**MUMPS_LU, "mat_mumps_icntl_7": 0} if minimum_degree else MUMPS_LU


def check_options(name: str, options: Any) -> None:
    """Refuse options that are no mapping, or with which PETSc cannot even set up a solver."""
    if options is None:
        return
    if not isinstance(options, Mapping) or not all(isinstance(key, str) for key in options):
        raise TypeError(f"{name} must be a dict of PETSc options, got {describe(options)}")
    ksp = PETSc.KSP().create(MPI.COMM_SELF)
    try:
        with _Prefixed(ksp, "slod_check_", options):
            ksp.setFromOptions()
    except PETSc.Error as error:
        raise ValueError(f"PETSc does not accept {name}={dict(options)}: {_cause(error)}") from None
    finally:
        ksp.destroy()


def create_matrix(comm: MPI.Comm, rows: sparse.csr_array) -> PETSc.Mat:
    """Return the square PETSc matrix of which this rank holds ``rows``. Collective."""
    size = (rows.shape[0], rows.shape[1])
    # PETSc's own factorizations want every diagonal entry stored, even if it is zero.
    entries, own = rows.tocoo(), np.arange(size[0])
    places = (
        np.append(entries.row, own),
        np.append(entries.col, own + sum(comm.allgather(size[0])[: comm.rank])),
    )
    rows = sparse.csr_array((np.append(entries.data, 0.0 * own), places), shape=size)
    csr = (rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data)
    return PETSc.Mat().createAIJ((size, size), csr=csr, comm=comm)


class Solver:
    """A KSP that owns its matrix, and checks the true residual of every solution. Collective.

    Options in PETSc's database under ``prefix`` win over ``options``. Our ``defaults``, which are
    those of a direct solver, fill in the rest unless the user has asked for another method. With
    no defaults, the matrix must be serial, and SciPy's SuperLU factors it.
    """

    def __init__(
        self,
        matrix: PETSc.Mat,
        defaults: Options | None,
        prefix: str,
        options: Options | None = None,
    ) -> None:
        self._matrix, self._comm = matrix, matrix.comm.tompi4py()
        self._ksp = ksp = PETSc.KSP().create(matrix.comm)
        self._given, self._found = matrix.createVecs()
        self._owned = Owned(self._comm, ksp, self._given, self._found, matrix)
        self._norms: dict[bool, Floats] = {}
        ksp.setOperators(matrix)
        try:
            if defaults is None:
                ksp.setType("preonly")
                ksp.getPC().setType("python")
                ksp.getPC().setPythonContext(_SuperLU(matrix))
            with _Prefixed(
                ksp, prefix, _merge(defaults, prefix, options or {}) if defaults else {}
            ):
                ksp.setFromOptions()
                ksp.setUp()
                ksp.getPC().setUpOnBlocks()
        except RuntimeError as error:  # PETSc's errors are among these.
            self.destroy()
            raise SolverError(_cause(error)) from None
        if self._largest([ksp.getPC().getFailedReason() != 0]).any():
            self.destroy()
            raise SolverError("the factorization met a zero pivot or ran out of memory")
        self._iterates = ksp.getType() not in ("preonly", "none")

    def solve(self, loads: Floats, *, transpose: bool = False) -> Floats:
        """Solve for each column of this rank's rows of the loads."""
        if loads.shape[1] == 0:
            return loads.copy()
        solutions = self._apply(loads, transpose)
        if (
            loads.shape[1] > 1
            and not self._iterates
            and self._all_exact(loads, solutions, transpose)
        ):
            return solutions
        for step in range(CORRECTIONS + 1):
            residuals = self._residuals(loads, solutions, transpose)
            poor = ~self._accept(loads, solutions, residuals, transpose)
            if not poor.any():
                return solutions
            if step < CORRECTIONS:
                solutions[:, poor] += self._apply(residuals[:, poor], transpose)
        worst = (self._lengths(residuals[:, poor]) / self._lengths(loads[:, poor])).max()
        raise SolverError(
            f"ksp_type {self._ksp.getType()!r} with pc_type {self._ksp.getPC().getType()!r} left "
            f"a true relative residual of {worst:.1e}"
        )

    def rounding_sensitivity(self) -> float:
        """Return the relative change that rounding the matrix can make in a solution.

        That is the machine's precision over the smallest eigenvalue of the matrix with rows of
        norm 1, which two steps of inverse iteration find if it is tiny.
        """
        norms = self._row_norms(False)[:, None]
        # The mean of this start excites a mode of one sign, and its noise any other.
        start = np.random.default_rng(self._comm.rank).random(norms.shape)
        mode = self._apply(norms * start, False)
        mode = self._apply(norms * mode / self._peaks(mode), False)
        return float(np.finfo(float).eps * self._peaks(mode)[0])

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.destroy()

    def destroy(self) -> None:
        """Free the factorization and the communicators that it holds."""
        self._owned.destroy()

    def _apply(self, loads: Floats, transpose: bool) -> Floats:
        """Return what PETSc makes of the loads."""
        try:
            if self._iterates or loads.shape[1] == 1 or self._ksp.getPC().getType() == "python":
                # For a block, PETSc would tell only how its last column fared.
                solutions = np.empty(loads.shape, order="F")
                for load, solution in zip(loads.T, solutions.T, strict=True):
                    solution[:] = self._apply_to_one(load, transpose)
            else:
                solutions = self._apply_to_block(loads, transpose)
        except PETSc.Error as error:
            raise SolverError(_cause(error)) from None
        if self._largest([not np.isfinite(solutions).all()]).any():
            raise SolverError("the solution is not finite")
        return solutions

    def _apply_to_one(self, load: Floats, transpose: bool) -> Floats:
        self._given.array_w[:], self._found.array_w[:] = load, 0
        (self._ksp.solveTranspose if transpose else self._ksp.solve)(self._given, self._found)
        if (reason := self._ksp.getConvergedReason()) < 0:
            names = {code: name for name, code in vars(PETSc.KSP.ConvergedReason).items()}
            raise SolverError(f"PETSc stopped with {names[reason]}")
        return self._found.array_r

    def _apply_to_block(self, loads: Floats, transpose: bool) -> Floats:
        size = (self._matrix.getSizes()[0], (PETSc.DECIDE, loads.shape[1]))
        right = PETSc.Mat().createDense(size, comm=self._matrix.comm)
        right.getDenseArray()[:] = loads
        right.assemble()
        left = right.duplicate()
        try:
            (self._ksp.matSolveTranspose if transpose else self._ksp.matSolve)(right, left)
            return left.getDenseArray().copy(order="F")
        finally:
            right.destroy()
            left.destroy()

    def _residuals(self, loads: Floats, solutions: Floats, transpose: bool) -> Floats:
        residuals = np.array(loads, float, order="F")
        multiply = self._matrix.multTranspose if transpose else self._matrix.mult
        for solution, residual in zip(solutions.T, residuals.T, strict=True):
            self._given.array_w[:] = solution
            multiply(self._given, self._found)
            residual -= self._found.array_r
        return residuals

    def _accept(
        self, loads: Floats, solutions: Floats, residuals: Floats, transpose: bool
    ) -> Bools:
        """Say which solutions are exact but for rounding, or as good as the user asked for."""
        errors = self._peaks(residuals / self._row_norms(transpose)[:, None])
        accepted = errors <= BACKWARD_ERROR * self._peaks(solutions) + np.finfo(float).tiny
        if self._iterates:
            lengths, relative = self._lengths(loads), self._ksp.rtol
            absolute = np.minimum(TOLERANCE_SLACK * self._ksp.atol, LOOSEST_RESIDUAL * lengths)
            allowed = min(TOLERANCE_SLACK * relative, relative**0.5) * lengths + absolute
            accepted |= self._lengths(residuals) <= allowed
        return accepted

    def _all_exact(self, loads: Floats, solutions: Floats, transpose: bool) -> bool:
        """Check a random combination of the columns, each scaled to 1, with a single product."""
        peaks = self._peaks(solutions)
        vanishes = peaks < np.finfo(float).tiny ** 0.5
        if self._peaks(loads[:, vanishes]).any():
            return False
        weights = np.random.default_rng(0).uniform(1, 2, len(peaks)) / np.where(vanishes, 1, peaks)
        load, solution = loads @ weights[:, None], solutions @ weights[:, None]
        residual = self._residuals(load, solution, transpose)
        return bool(self._accept(load, solution, residual, transpose)[0])

    def _row_norms(self, transpose: bool) -> Floats:
        """Return the sum of magnitudes in each own row of the matrix, or of its transpose."""
        if transpose not in self._norms:
            starts, columns, values = self._matrix.getValuesCSR()
            shape = (len(starts) - 1, self._matrix.getSize()[1])
            magnitudes = sparse.csr_array((np.abs(values), columns, starts), shape=shape)
            if transpose:
                own = slice(*self._matrix.getOwnershipRange())
                sums = total(self._comm, magnitudes.sum(axis=0))[own]
            else:
                sums = magnitudes.sum(axis=1)
            self._norms[transpose] = np.where(sums > 0, sums, 1)
        return self._norms[transpose]

    def _peaks(self, columns: Floats) -> Floats:
        return self._largest(np.abs(columns).max(axis=0, initial=0))

    def _lengths(self, columns: Floats) -> Floats:
        peaks = np.maximum(self._peaks(columns), np.finfo(float).tiny)
        return peaks * np.sqrt(total(self._comm, np.square(columns / peaks).sum(axis=0)))

    def _largest(self, values: Any) -> Floats:
        largest = np.array(values, float)
        if self._comm.size > 1:
            self._comm.Allreduce(MPI.IN_PLACE, largest, MPI.MAX)
        return largest


class _SuperLU:
    """SciPy's LU with pivoting, as a preconditioner for PETSc."""

    def __init__(self, matrix: PETSc.Mat) -> None:
        rows = sparse.csr_array(matrix.getValuesCSR()[::-1], shape=matrix.getSize())
        self._factors = linalg.splu(rows.tocsc())

    def apply(self, _: PETSc.PC, load: PETSc.Vec, solution: PETSc.Vec) -> None:
        solution.array_w[:] = self._factors.solve(load.array_r)

    def applyTranspose(self, _: PETSc.PC, load: PETSc.Vec, solution: PETSc.Vec) -> None:
        solution.array_w[:] = self._factors.solve(load.array_r, "T")


def _merge(defaults: Options, prefix: str, options: Options) -> Options:
    """Return the user's options, with our defaults if these leave the method an LU solve."""
    options = {key.lstrip("-").lower(): value for key, value in options.items()}
    database = PETSc.Options(prefix)
    ksp, pc = (
        database.getString(key) if key in database else options.get(key)
        for key in ("ksp_type", "pc_type")
    )
    is_lu = pc == "lu" or (pc is None and ksp in (None, "preonly", "none"))
    return {**defaults, **options} if is_lu else options


class _Prefixed:
    """Puts options into PETSc's database while a solver reads them."""

    def __init__(self, ksp: PETSc.KSP, prefix: str, options: Options) -> None:
        ksp.setOptionsPrefix(prefix)
        self._database = PETSc.Options(prefix)
        self._added = {key: value for key, value in options.items() if key not in self._database}

    def __enter__(self) -> None:
        for key, value in self._added.items():
            self._database[key] = value

    def __exit__(self, *_: object) -> None:
        for key in self._added:
            del self._database[key]


def _cause(error: RuntimeError) -> str:
    return "; ".join(line.split("] ", 1)[-1] for line in str(error).splitlines()[-2:])
