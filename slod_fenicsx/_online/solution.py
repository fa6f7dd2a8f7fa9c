"""One source's solution: lifts for what is narrow, and the basis for the rest."""

import functools
import math

import numpy as np

from .._kernels.products import multiply_each
from .._sources.sources import Load
from .._support.parallel import total
from .._support.typing import Floats
from .model import Model
from .parametric import ParametricModel


class Solution:
    """The solution u = ψ + Φc for a load, by one of the methods. All calls are collective.

    The estimate may overlook a relative error of ``precision``, which saves work on the fine mesh.

    Attributes:
        lifted: ψ, the lift of the boundary data and of point sources, or None.
        coefficients: c, as a column.
        suspicion: See `judge`.
    """

    def __init__(
        self, model: Model, load: Load, method: str = "slod_galerkin", precision: float = 0
    ) -> None:
        self.model, self.load, self.lifted = model, load, model.lift_for(load)
        self._precision = precision
        self.suspicion, self._missed, moments = 0.0, load.spread, load.moments
        if isinstance(model, ParametricModel):
            self.coefficients, errors, self.suspicion = model.solve_load(load, self.lifted, method)
            self.errors = np.append(errors, 0)
            return
        if load.spread is not None:
            own = model.interiors.moments(load.spread)
            moments, self._missed = moments + own, load.spread - model.interiors.load_of(own)
        self._moments = moments.reshape(-1, 1)
        self.coefficients = self._for_moments = model.solve(self._moments, self.lifted, method)
        if self._missed is not None and method == "slod_galerkin":
            correction = model.system.solve_galerkin(model.test(self._missed)[:, None])
            self.coefficients = self.coefficients + correction

    @functools.cached_property
    def blocks(self) -> Floats:
        """Its values."""
        return self.model.blocks(self.coefficients[:, 0], self.lifted)

    @functools.cached_property
    def size(self) -> float:
        """About its norm."""
        return float(self.model.size_of(self.coefficients, self.lifted)[0])

    @functools.cached_property
    def errors(self) -> Floats:
        """The estimated relative errors for the polynomial source and for the rest of the load.

        They are scaled so that their squares add up to that of the whole error.
        """
        model = self.model
        sketch = np.pad(
            model.error_sketch(self._moments, self._for_moments, self.lifted), ((0, 0), (0, 2))
        )
        if self._missed is not None:
            shares = model.probes.test(self._missed, self._precision * self.size)
            sketch[:, 1] = total(model.operator.comm, shares)
            sketch[:, 1] -= model.errors @ (self.coefficients - self._for_moments)[:, 0]
        sketch[:, 2] = sketch[:, 0] + sketch[:, 1]
        *parts, whole = model.relative(sketch, np.array(self.size))
        return split_error(whole, np.array(parts))

    @property
    def error(self) -> float:
        """The whole estimated error."""
        return math.hypot(*self.errors)

    def rounding(self) -> float:
        """Return about the relative error that rounding in AΦ = BG + R hides from `error`."""
        model, column = self.model, self.coefficients[:, 0]
        coarse, traces = model.operator.cells, model.basis.combine(column)
        traces[:, : coarse.width] = coarse.average(traces)
        shares = multiply_each(*model.interiors.condensed, traces) - model.basis.combine_fluxes(
            column
        )
        sketch = total(coarse.comm, model.probes.test_flux(shares))
        return float(model.relative(sketch, np.array(self.size)))

    def flux(self) -> Floats:
        """Return the residual that the patches leave on the skeleton, summed."""
        flux = self.model.basis.combine_fluxes(self.coefficients[:, 0])
        return self.model.operator.cells.add_up(
            flux + (self.lifted.lift.flux if self.lifted else 0)
        )


def split_error(error: float, parts: Floats) -> Floats:
    """Return two errors in the proportion of some parts, whose squares add up to that of one."""
    whole = math.hypot(*parts)
    return (
        error * parts / whole if 0 < whole < math.inf and error < math.inf else np.array([error, 0])
    )
