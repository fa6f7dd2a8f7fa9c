"""PETSc's solvers, for matrices that are held as SciPy arrays."""

import weakref
from collections.abc import Mapping
from typing import Any, Self

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from scipy import sparse

from .checks import describe
from .typing import Floats

Options = Mapping[str, Any]

PETSC_LU: Options = {"ksp_type": "preonly", "pc_type": "lu"}
MUMPS_LU: Options = {
    **PETSC_LU,
    "pc_factor_mat_solver_type": "mumps",
    # Pivoting for convection makes more fill than MUMPS expects; allow this percentage more.
    "mat_mumps_icntl_14": 100,
}


class SolverError(Exception):
    """PETSc failed. Callers raise a public exception that says what to change."""


def direct_options() -> Options:
    """Return the options of the best direct solver for large matrices in this PETSc."""
    return MUMPS_LU if PETSc.Sys.hasExternalPackage("mumps") else PETSC_LU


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
    rows.sort_indices()
    csr = (rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data)
    return PETSc.Mat().createAIJ((size, size), csr=csr, comm=comm)


class Solver:
    """A KSP that owns its matrix and solves for many right-hand sides. Collective.

    Options in PETSc's database under ``prefix`` win over ``options``, and these over ours.
    """

    def __init__(
        self, matrix: PETSc.Mat, defaults: Options, prefix: str, options: Options | None = None
    ) -> None:
        options = {**defaults, **(options or {})}
        self._matrix = matrix
        self._ksp = PETSc.KSP().create(matrix.comm)
        self._ksp.setOperators(matrix)
        # Destruction is collective, so only a serial solver may leave it to the garbage collector.
        self._finalizer = weakref.finalize(self, _destroy, self._ksp, matrix)
        self._finalizer.atexit = False
        if matrix.comm.size > 1:
            self._finalizer.detach()
        try:
            with _Prefixed(self._ksp, prefix, options):
                self._ksp.setFromOptions()
                self._ksp.setUp()
        except PETSc.Error as error:
            self.destroy()
            raise SolverError(_cause(error)) from None
        if matrix.comm.tompi4py().allreduce(self._ksp.getPC().getFailedReason() != 0, MPI.LOR):
            self.destroy()
            raise SolverError("the factorization met a zero pivot or ran out of memory")

    def solve(self, loads: Floats, *, transpose: bool = False) -> Floats:
        """Solve for each column of this rank's rows of the loads."""
        if loads.shape[1] == 0:
            return loads.copy()
        size = (self._matrix.getSizes()[0], (PETSc.DECIDE, loads.shape[1]))
        right = PETSc.Mat().createDense(size, comm=self._matrix.comm)
        right.getDenseArray()[:] = loads
        right.assemble()
        left = right.duplicate()
        try:
            (self._ksp.matSolveTranspose if transpose else self._ksp.matSolve)(right, left)
            solutions = left.getDenseArray().copy(order="F")
        except PETSc.Error as error:
            raise SolverError(_cause(error)) from None
        finally:
            right.destroy()
            left.destroy()
        if (reason := self._ksp.getConvergedReason()) < 0:
            names = {code: name for name, code in vars(PETSc.KSP.ConvergedReason).items()}
            raise SolverError(f"PETSc stopped with {names[reason]}")
        if self._matrix.comm.tompi4py().allreduce(not np.isfinite(solutions).all(), MPI.LOR):
            raise SolverError("the solution is not finite")
        return solutions

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.destroy()

    def destroy(self) -> None:
        """Free the factorization and the communicators that it holds."""
        _destroy(self._ksp, self._matrix)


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


def _destroy(ksp: PETSc.KSP, matrix: PETSc.Mat) -> None:
    ksp.destroy()
    matrix.destroy()


def _cause(error: PETSc.Error) -> str:
    return "; ".join(line.split("] ", 1)[-1] for line in str(error).splitlines()[-2:])
