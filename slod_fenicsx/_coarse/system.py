"""The coarse system: as many equations as there are basis functions.

With B the polynomials' loads, a basis Φ with sources G and rim fluxes R has AΦ = BG + R. The
Galerkin matrix K = ΦᵀAΦ has about the squared condition number of G, so it cannot be trusted with
the whole source. The *balance* C = G + ΠR, which tests the equation with the polynomials, gives
the solution but for the fluxes' higher moments; K then corrects for these alone. A basis that is
well conditioned needs no such start, and is spared its cost.
"""

import functools
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from scipy import linalg, sparse

from .._basis.functions import Basis
from .._responses.interiors import Interiors
from .._selection.global_rule import LEAST_INDEPENDENCE, USEFUL_RANGE
from .._support.exceptions import SingularBasisError
from .._support.linear import Options
from .._support.memory import release_memory
from .._support.parallel import total, total_matrix
from .._support.progress import Stopwatch
from .._support.refinement import SolverError
from .._support.typing import Floats, Ints
from .pattern import Pattern
from .solver import CoarseSolver


class Integrals(NamedTuple):
    """What the coarse system needs of the cells' interiors, with a row for each entry φ.

    Attributes:
        means: The mean of each component of φ on its cell.
        loads: Bᵀφ.
        flux_moments: Π of its flux.
    """

    means: Floats
    loads: Floats
    flux_moments: Floats


class Balance(NamedTuple):
    """A factored matrix with a row for each source of each cell. All calls are collective."""

    solver: CoarseSolver
    own_rows: Ints
    size: int
    comm: MPI.Comm

    def solve(self, moments: Floats) -> Floats:
        """Return the coefficients for the own cells' moments μ."""
        whole = np.zeros((self.size, moments.shape[1]))
        whole[self.own_rows] = moments
        with _singular_failures():
            return self.solver.solve(whole if self.comm.size == 1 else total(self.comm, whole))

    def adjoint(self, shares: Floats) -> Floats:
        """The transpose of `solve`: return g with ℓᵀsolve(μ) = gᵀμ, for the ranks' shares of ℓ."""
        with _singular_failures():
            return self.solver.solve(total(self.comm, shares), transpose=True)[self.own_rows]


class CoarseSystem:
    """The coarse matrices of a basis, factored at their first use. All calls are collective.

    Coefficients are whole on every rank, with shape (functions, k). Moments cover the own cells,
    with shape (own cells · polynomials, k).

    A basis that was checked before it was saved comes with its ``balances``.

    Attributes:
        pattern: That of K.
        centres: Those of the functions' patches.
        sources: G, which takes coefficients to their source's moments.
        loads: BᵀΦ; its transpose takes moments to this rank's share of the coarse load.
        means: Takes coefficients to their function's mean on each own cell.
    """

    def __init__(
        self,
        interiors: Interiors,
        basis: Basis,
        integrals: Integrals,
        options: Options | None,
        timed: Stopwatch,
        balances: int | None = None,
    ) -> None:
        self._operator, self._options = interiors.operator, options
        self._comm, self._count = self._operator.comm, interiors.count
        self._basis, self.integrals = basis, integrals
        with timed("coarse matrix"):
            self.means, self.loads, self._flux_moments = map(basis.as_matrix, integrals)
            self.sources = basis.as_matrix(basis.sources)
            self.pattern, self.centres = Pattern(basis), basis.centres(self._operator.cells)
        self._saved_balances = balances
        if balances is None:
            with timed("factorization"):
                release_memory()  # The candidates and the blocks are gone, and the peak is to come.
                self._check_independence()

    def factor(self) -> None:
        """Make all that `solve` needs. Finding the probes before this keeps the peak memory low."""
        _ = self._galerkin, self._defect if self.balances else None

    @functools.cached_property
    def balances(self) -> int:
        """How many solves with C start a solution."""
        return self._count_balances() if self._saved_balances is None else self._saved_balances

    def solve(self, moments: Floats, shares: Floats | float = 0) -> Floats:
        """Return the Galerkin solution for a polynomial source, and the ranks' other loads."""
        if self.balances == 0:
            return self.solve_galerkin(self.loads.T @ moments + shares)
        start = self.balance.solve(moments)
        if self.balances == 2:
            start += self.balance.solve(self._imbalance(moments, start))
        return start + self.solve_galerkin(self._defect @ start + shares)

    def solve_adjoint(self, shares: Floats) -> tuple[Floats, Floats]:
        """The transpose of `solve`: return (g, z) with ℓᵀsolve(μ, r) = gᵀμ + zᵀr."""
        adjoint = self.solve_galerkin(shares, transpose=True)
        if self.balances == 0:
            return self.loads @ adjoint, adjoint
        shares = shares + self._defect.T @ adjoint
        gains = self.balance.adjoint(shares)
        if self.balances == 2:
            gains += self.balance.adjoint(
                shares - self.sources.T @ gains - self._flux_moments.T @ gains
            )
        return gains, adjoint

    def solve_galerkin(self, shares: Floats, *, transpose: bool = False) -> Floats:
        """Solve with K, for the sum of the ranks' loads."""
        with _singular_failures():
            return self._galerkin.solve(total(self._comm, shares), transpose=transpose)

    @functools.cached_property
    def balance(self) -> Balance:
        """Solves Cc = μ, so that the residual Bμ − AΦc has no moments."""
        return self.factor_balance(self._in_all_rows(self.sources + self._flux_moments))

    @functools.cached_property
    def collocation(self) -> Balance:
        """Solves Gc = μ."""
        return self.factor_balance(self._in_all_rows(self.sources))

    def shifted_balance(self, rates: Floats) -> Balance:
        """Return about the `balance` of A + sM, for an s on each own cell; ΠMΦ ≈ BᵀΦ / volume."""
        coarse = self._operator.cells
        gains = sparse.diags_array((rates / coarse.volumes[coarse.own]).repeat(self._count))
        matrix = self.sources + self._flux_moments + gains @ self.loads
        return self.factor_balance(self._in_all_rows(matrix))

    def factor_balance(self, matrix: sparse.csr_array) -> Balance:
        """Return the solver for ΠTΦ c = μ, from this rank's share of ΠTΦ for a matrix T."""
        return Balance(
            self._factor(matrix),
            self._own_rows,
            self._operator.cells.num_cells * self._count,
            self._comm,
        )

    def gather_sources(self) -> sparse.csr_array:
        """Return G with the rows of all cells, in their order."""
        return total_matrix(self._comm, self._in_all_rows(self.sources))

    @functools.cached_property
    def _galerkin(self) -> CoarseSolver:
        matrix = _add_blocks(self._basis, self.pattern, self.integrals.loads, self._basis.sources)
        return self._factor(matrix, is_galerkin=True)

    @functools.cached_property
    def _defect(self) -> sparse.csr_array:
        _, loads, flux_moments = self.integrals
        return -_add_blocks(self._basis, self.pattern, loads, -flux_moments)

    @functools.cached_property
    def _own_rows(self) -> np.ndarray:
        return (self._count * self._operator.cells.own[:, None] + np.arange(self._count)).ravel()

    def _imbalance(self, moments: Floats, coefficients: Floats) -> Floats:
        return moments - self.sources @ coefficients - self._flux_moments @ coefficients

    def _count_balances(self) -> int:
        """Return how many solves with C, from 0 to 2, keep rounding far below K's correction.

        That correction is about the localization error. Two sources are tried: noise, and 1.
        """
        basis, size = self._basis, self._basis.size
        noise = np.random.default_rng(0).standard_normal(size)[self._own_rows]
        moments = np.column_stack([noise, self._own_rows % self._count == 0])
        start = self.balance.solve(moments)
        refinement = self.balance.solve(self._imbalance(moments, start))
        start += refinement
        fluxes = np.dstack([basis.combine_fluxes(column) for column in start.T])
        correction = self.solve_galerkin(
            self.loads.T @ (self._flux_moments @ start) - basis.test(fluxes)
        )
        plain = self.solve_galerkin(self.loads.T @ moments)
        changes = np.hstack([plain - start - correction, refinement, correction])
        squares = np.square(self.sources @ changes).sum(axis=0)
        norms = np.sqrt(total(self._comm, squares)).reshape(3, 2)
        is_enough = (norms[:2] < USEFUL_RANGE * norms[2]).all(axis=1)
        return int(np.argmax([*is_enough, True]))

    def _in_all_rows(self, own: sparse.csr_array) -> sparse.csr_array:
        entries, size = own.tocoo(), own.shape[1]
        places = (self._own_rows[entries.row], entries.col)
        return sparse.csr_array((entries.data, places), shape=(size, size))

    def _factor(self, share: sparse.csr_array, *, is_galerkin: bool = False) -> CoarseSolver:
        midpoints = self._operator.cells.midpoints
        points = self.centres if is_galerkin else midpoints.repeat(self._count, axis=0)
        with _singular_failures():
            return CoarseSolver(self._comm, share, self._options, points, is_galerkin=is_galerkin)

    def _check_independence(self) -> None:
        """Seek a combination of the sources that vanishes, by one step of inverse iteration."""
        coarse = self._operator.cells
        moments = np.random.default_rng(0).standard_normal((self.sources.shape[1], 1))
        coefficients = self.balance.solve(moments[self._own_rows])[:, 0]
        source = self.sources @ (coefficients / linalg.norm(coefficients))
        norm = np.sqrt(total(self._comm, coarse.volumes[self._own_rows // self._count] @ source**2))
        if not norm > LEAST_INDEPENDENCE:
            raise _singular(f"coefficients of norm 1 give a source of norm {norm:.1e}")


def integrate_basis(interiors: Interiors, basis: Basis) -> Integrals:
    """Return the `Integrals`. Collective."""
    count, duals, coarse = interiors.count, interiors.flux_duals, interiors.operator.cells
    tested, moments = (
        np.empty((len(basis.pieces), count + more)) for more in (coarse.components, 0)
    )

    def tests_of(cells: Ints) -> Floats:
        masses = interiors.masses[interiors.rows[cells], :, None] * coarse.ones[cells]
        means = masses / masses.sum(axis=1, keepdims=True)
        return np.dstack([means, interiors.loads[interiors.rows[cells]]])

    reduced = interiors.reduce_by_class(tests_of, tested.shape[1])
    for cell, entries in basis.by_cell():
        tested[entries] = basis.traces[basis.pieces[entries]] @ reduced[interiors.rows[cell]]
        moments[entries] = basis.fluxes[basis.pieces[entries]] @ duals[cell]
    return Integrals(tested[:, :-count], tested[:, -count:], moments)


def _add_blocks(basis: Basis, pattern: Pattern, loads: Floats, moments: Floats) -> sparse.csr_array:
    """Return this rank's share of Φᵀ(B moments + R); for the sources' moments, that is K."""
    matrix, width = np.zeros(pattern.count), basis.fluxes.shape[1]
    for _, entries in basis.by_cell():
        block = basis.traces[basis.pieces[entries], :width] @ basis.fluxes[basis.pieces[entries]].T
        pattern.add(matrix, basis.functions[entries], block + loads[entries] @ moments[entries].T)
    return pattern.as_matrix(matrix)


@contextmanager
def _singular_failures() -> Iterator[None]:
    try:
        yield
    except SolverError as error:
        raise _singular(str(error)) from None


def _singular(cause: str) -> SingularBasisError:
    return SingularBasisError(
        f"the coarse system could not be solved: {cause}. The basis is singular or nearly so. "
        "Use selection='global', more refinements, or another number of layers, and loosen or "
        "remove any coarse_options"
    )
