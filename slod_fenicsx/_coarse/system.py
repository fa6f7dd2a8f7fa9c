"""The coarse system: as many equations as there are basis functions.

With B the polynomials' loads, a basis Φ with sources G and rim fluxes R has AΦ = BG + R. The
Galerkin matrix K = ΦᵀAΦ has about the squared condition number of G, so it cannot be trusted with
the whole source. The *balance* C = G + ΠR, which tests the equation with the polynomials, gives
the solution but for the fluxes' higher moments; K then corrects for these alone.
"""

import functools

import numpy as np
from scipy import linalg, sparse

from .._basis.functions import Basis
from .._responses.interiors import Interiors
from .._support.arrays import batches
from .._support.exceptions import SingularBasisError
from .._support.linear import Options, SolverError
from .._support.parallel import total
from .._support.progress import Stopwatch
from .._support.typing import Floats
from .block_sum import BlockSum
from .solver import CoarseSolver

# The sources count as dependent if a unit combination of them has less than this norm.
LEAST_COMBINATION = 1e-13


class CoarseSystem:
    """The coarse matrices of a basis, factored. All calls are collective.

    Coefficients are whole on every rank, with shape (functions, k). Moments cover the own cells,
    with shape (own cells · polynomials, k).

    Attributes:
        sources: G, which takes coefficients to their source's moments.
        loads: BᵀΦ; its transpose takes moments to this rank's share of the coarse load.
        means: Takes coefficients to their function's mean on each own cell.
    """

    def __init__(
        self, interiors: Interiors, basis: Basis, options: Options | None, timed: Stopwatch
    ) -> None:
        self._operator, self._options = interiors.operator, options
        self._comm, self._count = self._operator.comm, interiors.polynomials.count
        with timed("coarse matrix"):
            tested, spread, self._defect = _project(interiors, basis)
            self.loads, self.means = basis.as_matrix(tested[:, 1:]), basis.as_matrix(tested[:, :1])
            self.sources = basis.as_matrix(basis.sources)
            self._balance_rows = basis.as_matrix(basis.sources + spread)
            matrix = self.matrix
        with timed("factorization"):
            self._balance = self._factor(self._in_all_rows(self._balance_rows))
            self._check_independence()
            self._galerkin = self._factor(matrix)

    @property
    def matrix(self) -> sparse.csr_array:
        """This rank's share of K, with a(φ_j, φ_i) in row i and column j."""
        return sparse.csr_array(self.loads.T.tocsr() @ self._balance_rows - self._defect)

    def solve(self, moments: Floats, shares: Floats | float = 0) -> Floats:
        """Return the Galerkin solution for a polynomial source, and the ranks' other loads."""
        start = self.balance(moments)
        start += self.balance(moments - self._balance_rows @ start)
        return start + self.solve_galerkin(self._defect @ start + shares)

    def solve_adjoint(self, shares: Floats) -> tuple[Floats, Floats]:
        """Return what acts on the arguments of `solve` as these functionals do on its result."""
        adjoint = self.solve_galerkin(shares, transpose=True)
        return self.balance_adjoint(shares + self._defect.T @ adjoint), adjoint

    def solve_galerkin(self, shares: Floats, *, transpose: bool = False) -> Floats:
        """Solve with K, for the sum of the ranks' loads."""
        return self._solve(self._galerkin, total(self._comm, shares), transpose)

    def balance(self, moments: Floats) -> Floats:
        """Return the coefficients whose function's residual has no moments."""
        return self._solve(self._balance, self._gather(moments), False)

    def balance_adjoint(self, shares: Floats) -> Floats:
        """Return what acts on the moments in `balance` as these functionals do on its result."""
        return self._solve(self._balance, total(self._comm, shares), True)[self._own_rows]

    def collocate(self, moments: Floats) -> Floats:
        """Return the coefficients whose source has these moments."""
        return self._solve(self._collocation, self._gather(moments), False)

    def gather_sources(self) -> sparse.csr_array:
        """Return G with the rows of all cells, in their order."""
        return sum(self._comm.allgather(self._in_all_rows(self.sources)))

    @functools.cached_property
    def _own_rows(self) -> np.ndarray:
        return (self._count * self._operator.topology.own[:, None] + np.arange(self._count)).ravel()

    @functools.cached_property
    def _collocation(self) -> CoarseSolver:
        return self._factor(self._in_all_rows(self.sources))

    def _gather(self, moments: Floats) -> Floats:
        whole = np.zeros((self.sources.shape[1], moments.shape[1]))
        whole[self._own_rows] = moments
        return whole if self._comm.size == 1 else total(self._comm, whole)

    def _in_all_rows(self, own: sparse.csr_array) -> sparse.csr_array:
        entries, size = own.tocoo(), own.shape[1]
        places = (self._own_rows[entries.row], entries.col)
        return sparse.csr_array((entries.data, places), shape=(size, size))

    def _factor(self, share: sparse.csr_array) -> CoarseSolver:
        try:
            return CoarseSolver(self._comm, share, self._options)
        except SolverError as error:
            raise _singular(str(error)) from None

    def _solve(self, solver: CoarseSolver, loads: Floats, transpose: bool) -> Floats:
        try:
            return solver.solve(loads, transpose=transpose)
        except SolverError as error:
            raise _singular(str(error)) from None

    def _check_independence(self) -> None:
        """Seek a combination of the sources that vanishes, by one step of inverse iteration."""
        topology = self._operator.topology
        moments = np.random.default_rng(0).standard_normal((self.sources.shape[1], 1))
        coefficients = self.balance(moments[self._own_rows])[:, 0]
        source = self.sources @ (coefficients / linalg.norm(coefficients))
        norm = np.sqrt(
            total(self._comm, topology.volumes[self._own_rows // self._count] @ source**2)
        )
        if not norm > LEAST_COMBINATION:
            raise _singular(f"coefficients of norm 1 give a source of norm {norm:.1e}")


def _project(interiors: Interiors, basis: Basis) -> tuple[Floats, Floats, sparse.csr_array]:
    """Test with the basis. As AΦ = BG + R, that takes no product with the fine matrix.

    Returns:
        Each entry's mean and its products with the loads B; the moments ΠR of its flux; and this
        rank's share of Φᵀ(BΠR − R).
    """
    width, count = basis.fluxes.shape[1], interiors.polynomials.count
    tested, spread = np.empty((len(basis.pieces), 1 + count)), np.empty((len(basis.pieces), count))
    defect, at_skeleton = BlockSum(basis.size), interiors.polynomials.at_nodes[:width]
    for cells in batches(np.arange(len(interiors.rows)), interiors.loads[:1].size):
        rows, first, which = np.unique(
            interiors.rows[cells], return_index=True, return_inverse=True
        )
        masses = interiors.masses[rows, :, None]
        tests = np.dstack([masses / masses.sum(axis=1, keepdims=True), interiors.loads[rows]])
        reduced = interiors.reduce(tests, cells[first])
        for cell, row in zip(cells, which, strict=True):
            entries = slice(*basis.starts[cell : cell + 2])
            traces, fluxes = (
                basis.traces[basis.pieces[entries]],
                basis.fluxes[basis.pieces[entries]],
            )
            tested[entries] = traces @ reduced[row]
            spread[entries] = fluxes @ at_skeleton @ interiors.projectors[cell].T
            block = tested[entries, 1:] @ spread[entries].T - traces[:, :width] @ fluxes.T
            defect.add(basis.functions[entries], block)
    return tested, spread, defect.total()


def _singular(cause: str) -> SingularBasisError:
    return SingularBasisError(
        f"the coarse system could not be solved: {cause}. The basis is singular or nearly so. "
        "Use selection='global', more refinements, or another number of layers, and loosen or "
        "remove any coarse_options"
    )
