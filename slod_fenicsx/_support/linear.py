"""PETSc's solvers, for matrices that are held as SciPy arrays."""

from collections.abc import Mapping
from typing import Any, Self

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from scipy import sparse

from .checks import describe
from .ownership import Owned
from .refinement import CheckedSolver, SolverError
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

# PETSc mostly measures a preconditioned residual. The true one may be this much larger.
TOLERANCE_SLACK = 10

# An absolute tolerance does not excuse a larger relative residual than this.
LOOSEST_RESIDUAL = 1e-2


def direct_options(*, ranks: int = 1, has_mumps: bool = HAS_MUMPS) -> Options:
    """Return the options of the best direct solver in this PETSc."""
    if not has_mumps:
        # PETSc's own LU is serial, so several ranks factor a copy each.
        copies = {"ksp_type": "preonly", "pc_type": "redundant", "redundant_pc_factor_zeropivot": 0}
        return PETSC_LU if ranks == 1 else copies
    return MUMPS_LU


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


def is_positive_definite(matrix: sparse.csr_array) -> bool:
    """Tell whether xᵀAx > 0 for all x ≠ 0, by the signs in LDLᵀ of A + Aᵀ. Not collective."""
    symmetric = create_matrix(MPI.COMM_SELF, sparse.csr_array(matrix + matrix.T))
    pc = PETSc.PC().create(MPI.COMM_SELF)
    try:
        symmetric.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        pc.setOperators(symmetric)
        pc.setType("cholesky")
        pc.setFactorSolverType("mumps" if HAS_MUMPS else "petsc")
        if HAS_MUMPS:  # It counts the signs only if it looks for zero pivots.
            pc.setFactorSetUpSolverType()
            pc.getFactorMatrix().setMumpsIcntl(24, 1)
        pc.setUp()
        return not pc.getFailedReason() and pc.getFactorMatrix().getInertia()[0] == 0
    finally:
        pc.destroy()
        symmetric.destroy()


class Solver(CheckedSolver):
    """A KSP that owns its matrix. Collective.

    Options in PETSc's database under ``prefix`` win over ``options``. Our ``defaults``, which are
    those of a direct solver, fill in the rest unless the user has asked for another method.
    """

    def __init__(
        self, matrix: PETSc.Mat, defaults: Options, prefix: str, options: Options | None = None
    ) -> None:
        self._matrix, comm = matrix, matrix.comm.tompi4py()
        self._ksp = ksp = PETSc.KSP().create(matrix.comm)
        self._given, self._found = matrix.createVecs()
        self._owned = Owned(comm, ksp, self._given, self._found, matrix)
        ksp.setOperators(matrix)
        try:
            with _Prefixed(ksp, prefix, _merge(defaults, prefix, options or {})):
                ksp.setFromOptions()
                ksp.setUp()
                ksp.getPC().setUpOnBlocks()
        except RuntimeError as error:  # PETSc's errors are among these.
            self.destroy()
            raise SolverError(_cause(error)) from None
        super().__init__(comm, f"ksp_type {ksp.getType()!r} with pc_type {ksp.getPC().getType()!r}")
        if self._largest([ksp.getPC().getFailedReason() != 0]).any():
            self.destroy()
            raise SolverError("the factorization met a zero pivot or ran out of memory")
        self._iterates = ksp.getType() not in ("preonly", "none")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.destroy()

    def destroy(self) -> None:
        """Free the factorization and the communicators that it holds."""
        self._owned.destroy()

    def _apply(self, loads: Floats, transpose: bool) -> Floats:
        try:
            if self._iterates or loads.shape[1] == 1:
                # For a block, PETSc would tell only how its last column fared.
                solutions = np.empty(loads.shape, order="F")
                for load, solution in zip(loads.T, solutions.T, strict=True):
                    solution[:] = self._apply_to_one(load, transpose)
            else:
                solutions = self._apply_to_block(loads, transpose)
        except PETSc.Error as error:
            raise SolverError(_cause(error)) from None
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

    def _multiply(self, columns: Floats, transpose: bool) -> Floats:
        products = np.empty(columns.shape, order="F")
        multiply = self._matrix.multTranspose if transpose else self._matrix.mult
        for column, product in zip(columns.T, products.T, strict=True):
            self._given.array_w[:] = column
            multiply(self._given, self._found)
            product[:] = self._found.array_r
        return products

    def _own_rows(self) -> tuple[slice, sparse.csr_array]:
        own = slice(*self._matrix.getOwnershipRange())
        shape = (own.stop - own.start, self._matrix.getSize()[1])
        return own, sparse.csr_array(self._matrix.getValuesCSR()[::-1], shape=shape)

    def _accept(
        self, loads: Floats, solutions: Floats, residuals: Floats, transpose: bool
    ) -> Bools:
        """Accept those too that are as good as the user asked for."""
        accepted = super()._accept(loads, solutions, residuals, transpose)
        if self._iterates:
            lengths, relative = self._lengths(loads), self._ksp.rtol
            absolute = np.minimum(TOLERANCE_SLACK * self._ksp.atol, LOOSEST_RESIDUAL * lengths)
            allowed = min(TOLERANCE_SLACK * relative, relative**0.5) * lengths + absolute
            accepted |= self._lengths(residuals) <= allowed
        return accepted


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
