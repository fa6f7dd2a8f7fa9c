"""No solve is trusted: each has its true residual checked, and is refined if need be."""

from abc import ABC, abstractmethod

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from scipy import sparse

from .parallel import total
from .typing import Bools, Floats

# A solution is exact if it solves a system whose rows differ from ours by this fraction.
BACKWARD_ERROR = 1e-10


class SolverError(Exception):
    """A linear solve failed. Callers raise a public exception that says what to change."""


class CheckedSolver(ABC):
    """Solves with a matrix whose rows are spread over some ranks. All calls are collective."""

    def __init__(self, comm: MPI.Comm, method: str) -> None:
        self._comm, self._method = comm, method
        self._norms: dict[bool, Floats] = {}
        self._tests: dict[bool, tuple[Floats, Floats]] = {}

    def solve(self, loads: Floats, *, transpose: bool = False) -> Floats:
        """Solve for each column of this rank's rows of the loads."""
        if loads.shape[1] == 0:
            return loads.copy()
        solutions = self._finite(self._apply(loads, transpose))
        if self._seem_exact(loads, solutions, transpose):
            return solutions
        for may_refine in True, True, False:
            residuals = loads - self._multiply(solutions, transpose)
            poor = ~self._accept(loads, solutions, residuals, transpose)
            if not poor.any():
                return solutions
            if may_refine:
                solutions[:, poor] += self._finite(self._apply(residuals[:, poor], transpose))
        worst = (self._lengths(residuals[:, poor]) / self._lengths(loads[:, poor])).max()
        raise SolverError(f"{self._method} left a true relative residual of {worst:.1e}")

    def rounding_sensitivity(self) -> float:
        """Return the relative change that rounding the matrix can make in a solution.

        That is the machine's precision over the smallest eigenvalue of the matrix with rows of
        norm 1, which two steps of inverse iteration find if it is tiny.
        """
        norms = self._row_norms(False)[:, None]
        # The mean of this start excites a mode of one sign, and its noise any other.
        mode = np.random.default_rng(self._comm.rank).random(norms.shape)
        for _ in range(2):
            mode = self._finite(self._apply(norms * mode / self._peaks(mode), False))
        return float(np.finfo(float).eps * self._peaks(mode)[0])

    @abstractmethod
    def _apply(self, loads: Floats, transpose: bool) -> Floats:
        """Return what the method makes of the loads."""

    @abstractmethod
    def _multiply(self, columns: Floats, transpose: bool) -> Floats:
        """Return the own rows of the product."""

    @abstractmethod
    def _own_rows(self) -> tuple[slice, sparse.csr_array]:
        """Return the range of this rank's rows, and these rows."""

    def _accept(
        self, loads: Floats, solutions: Floats, residuals: Floats, transpose: bool
    ) -> Bools:
        """Say which solutions are exact but for rounding."""
        return self._is_rounding(residuals / self._row_norms(transpose)[:, None], solutions)

    def _seem_exact(self, loads: Floats, solutions: Floats, transpose: bool) -> bool:
        """Check a random combination z of the rows: zᵀ(b − Ax) = zᵀb − (Aᵀz)ᵀx takes no product."""
        if transpose not in self._tests:
            norms = self._row_norms(transpose)
            weights = np.random.default_rng(self._comm.rank).standard_normal(len(norms)) / norms
            self._tests[transpose] = weights, self._multiply(weights[:, None], not transpose)[:, 0]
        weights, combined = self._tests[transpose]
        errors = total(self._comm, weights @ loads - combined @ solutions)
        return bool(self._is_rounding(errors[None], solutions).all())

    def _is_rounding(self, errors: Floats, solutions: Floats) -> Bools:
        return self._peaks(errors) <= BACKWARD_ERROR * self._peaks(solutions) + np.finfo(float).tiny

    def _row_norms(self, transpose: bool) -> Floats:
        """Return the sum of magnitudes in each own row of the matrix, or of its transpose."""
        if transpose not in self._norms:
            own, rows = self._own_rows()
            magnitudes = sparse.csr_array(
                (np.abs(rows.data), rows.indices, rows.indptr), rows.shape
            )
            if transpose:
                sums = total(self._comm, magnitudes.sum(axis=0))[own]
            else:
                sums = magnitudes.sum(axis=1)
            self._norms[transpose] = np.where(sums > 0, sums, 1)
        return self._norms[transpose]

    def _finite(self, solutions: Floats) -> Floats:
        if self._largest([not np.isfinite(solutions).all()]).any():
            raise SolverError("the solution is not finite")
        return solutions

    def _peaks(self, columns: Floats) -> Floats:
        return self._largest(np.abs(columns).max(axis=0, initial=0))

    def _lengths(self, columns: Floats) -> Floats:
        peaks = np.maximum(self._peaks(columns), np.finfo(float).tiny)
        return peaks * np.sqrt(total(self._comm, np.square(columns / peaks).sum(axis=0)))

    def _largest(self, values: npt.ArrayLike) -> Floats:
        largest = np.array(values, float)
        if self._comm.size > 1:
            self._comm.Allreduce(MPI.IN_PLACE, largest, MPI.MAX)
        return largest
