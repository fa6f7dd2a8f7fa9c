"""The fine system Sx = g on the skeleton, with its preconditioner and GMRES.

The preconditioner is `Schwarz`, the coarse system and `Schwarz` again, each for the residual left.
"""

import copy
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from .._basis.functions import Basis
from .._coarse.system import Balance
from .._kernels.products import multiply_each
from .._responses.interiors import Interiors
from .._support.typing import Floats
from .krylov import minimize_residual
from .schwarz import Schwarz


class Correction(NamedTuple):
    """The second level, r ↦ Φc with ΠAΦc = Πr. Galerkin's takes ten times the steps in a plume.

    Attributes:
        basis: Φ.
        duals: Πᵀ on the own skeletons, for a summed residual.
        balance: The factors of ΠAΦ.
        scales: The factor of each function in that matrix.
    """

    basis: Basis
    duals: Floats
    balance: Balance
    scales: Floats | float = 1.0

    def apply(self, residual: Floats) -> Floats:
        """Return it on the skeleton, for a summed residual with one column. Collective."""
        moments = (self.duals.swapaxes(1, 2) @ residual).reshape(-1, 1)
        traces = self.basis.combine(self.scales * self.balance.solve(moments)[:, 0])
        return traces[:, : residual.shape[1], None]

    def apply_transposed(self, shares: Floats) -> Floats:
        """Return the shares of its transpose, for shares with any columns. Collective."""
        gains = self.balance.adjoint(np.reshape(self.scales, (-1, 1)) * self.basis.test(shares))
        return self.duals @ gains.reshape(len(shares), self.duals.shape[2], shares.shape[2])


class SkeletonSystem:
    """S or Sᵀ, for vectors of the shape (own cells, skeleton, columns). All is collective.

    Args:
        interiors: The coarse cells.
        correct: Returns the coarse level, or None for none. It is called at the first use.

    Attributes:
        is_free: Which nodes have no Dirichlet value.
        row_norms: The sums of magnitudes in the rows of S.
        scales: The weights of a residual, by whether it is one of Sᵀ.
    """

    def __init__(self, interiors: Interiors, correct: Callable[[], Correction | None]) -> None:
        self._interiors = interiors
        self._correct: Callable[[], Correction | None] = functools.cache(correct)
        self._coarse = coarse = interiors.operator.cells
        self._table, self._rows = interiors.condensed
        self._sizes = coarse.is_real[:, : coarse.width].sum(axis=1)
        self.is_free = ~interiors.operator.own_fixed[..., None]
        self.row_norms = coarse.add_up(interiors.skeleton_norms(axis=1))[..., None]

        # A nodal value v has the seminorm v·h^(d/2 − 1), and a node counts once in all its cells.
        h = coarse.average(coarse.sides[coarse.own, None] / coarse.resolution)[..., None]
        units, once = h ** (coarse.dim / 2 - 1), np.sqrt(coarse.fractions)[..., None]
        # Residuals count by the values that they cause; transposed ones by what they do to values.
        self.scales = {
            False: once * units / np.where(self.is_free, self.row_norms, 1),
            True: once / units,
        }

    def multiply(self, values: Floats, transposed: bool) -> Floats:
        """Return the product, summed and zero at the Dirichlet nodes."""
        columns = self._coarse.width * transposed
        shares = multiply_each(self._table, self._rows, values, columns=columns, sizes=self._sizes)
        sums = self._coarse.add_up(shares)
        sums *= self.is_free
        return sums

    def peak(self, residual: Floats, transposed: bool = False) -> float:
        """Return the largest weighted entry of a residual."""
        own = np.abs(self.scales[transposed] * residual).max(initial=0)
        return self._coarse.comm.allreduce(math.inf if math.isnan(own) else own, MPI.MAX)

    def without_coarse_level(self) -> "SkeletonSystem":
        """Return this system with `Schwarz` alone; itself, if it has no more than that.

        A coarse model with a growing or a very slow mode can be singular where S is not. GMRES
        then loses all its digits.
        """
        if self._correct() is None:
            return self
        other = copy.copy(self)
        other._correct = lambda: None
        return other

    @np.errstate(all="ignore")  # A singular system overflows, which the callers notice.
    def reduce(
        self,
        residual: Floats,
        measure: Callable[[Floats], float],
        goal: float,
        most: int,
        *,
        transposed: bool = False,
        local_rate: float = 0,
    ) -> tuple[Floats, list[float]]:
        """Run GMRES until a residual measures below a goal, or for the ``most`` steps.

        While the steps reduce the residual by ``local_rate`` on average, `Schwarz` works alone.

        Returns:
            The change of the solution; and the residual's measure at first and after each step.
        """
        scales, (cells, width, k) = self.scales[transposed], residual.shape
        unit = self.peak(residual, transposed)  # Its squares must neither underflow nor overflow.
        sizes, is_local = [measure(residual)], local_rate > 0

        def step(columns: Floats) -> tuple[Floats, Floats]:
            shape = (cells * width, columns.shape[1])
            rest = columns.reshape(cells, width, shape[1]) / scales
            direction = (self._smooth if is_local else self._precondition)(rest, transposed)
            image = scales * self.multiply(direction, transposed)
            return direction.reshape(shape), image.reshape(shape)

        solution = np.zeros((cells * width, k))
        start = (scales * residual / (unit or 1)).reshape(-1, k)
        iterates = minimize_residual(self._coarse.comm, step, start)
        while len(sizes) <= most and sizes[-1] > goal and (found := next(iterates, None)):
            solution = found[0]
            sizes.append(measure(found[1].reshape(residual.shape) * (unit / scales)))
            # The first two steps are free, as they may only spread the residual.
            is_local = is_local and sizes[-1] <= sizes[0] * local_rate ** (len(sizes) - 3)
        return unit * solution.reshape(residual.shape), sizes

    def _precondition(self, residual: Floats, transposed: bool) -> Floats:
        coarse, direction = self._coarse, self._smooth(residual, transposed)
        if correction := self._correct():
            shares = residual - self.multiply(direction, transposed)
            if transposed:
                shares = correction.apply_transposed(coarse.fractions[..., None] * shares)
            else:
                shares = coarse.fractions[..., None] * correction.apply(shares)
            direction += self.is_free * coarse.add_up(shares)
            del shares  # With many columns, these arrays make the peak of memory.
        direction += self._smooth(residual - self.multiply(direction, transposed), transposed)
        return direction

    def _smooth(self, residual: Floats, transposed: bool) -> Floats:
        """In 1D `Schwarz` is Jacobi's method, which damps an alternating error only if halved.

        The coarse system cannot help there, as such an error's residual has no moments.
        """
        correction = self._schwarz.apply(residual, transposed=transposed)
        return correction / 2 if self._coarse.dim == 1 else correction

    @functools.cached_property
    def _schwarz(self) -> Schwarz:
        return Schwarz(self._interiors)
