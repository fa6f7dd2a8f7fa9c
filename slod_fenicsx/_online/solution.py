"""One source's solution: lifts for what is narrow, and the basis for the rest."""

import functools
import math
from typing import NamedTuple

import numpy as np

from .._sources.sources import Load
from .._support.parallel import total
from .._support.typing import Floats
from .model import Lifted, Model
from .parametric import ParametricModel, ParametricSolution

# The flux J of F − BΠF can excite a slow mode. The squared norm of the solution for ΠJ counts with
# this factor, which is fitted to true errors.
FAR_SHARE = 0.3


class Errors(NamedTuple):
    """Each own cell's part of the squared relative H¹ errors, and the flux J on its skeleton."""

    localization: Floats
    source: Floats
    flux: Floats


class Solution:
    """The solution for a polynomial source, a load that the polynomials miss, and a lift.

    All calls are collective.

    Attributes:
        moments: The polynomial source, shape (own cells, polynomials).
        missed: The blocks of a load with no moments, or None.
        lifted: The lift of the boundary data and of any other loads, or None.
        coefficients: Those of the basis for all but the missed load, as a column.
    """

    def __init__(
        self,
        model: Model,
        moments: Floats,
        missed: Floats | None,
        lifted: Lifted | None,
        method: str = "slod_galerkin",
    ) -> None:
        self.model, self.moments, self.missed, self.lifted = model, moments, missed, lifted
        self._method, self._correction = method, np.zeros((model.basis.size, 1))
        self.coefficients = model.solve(moments.reshape(-1, 1), lifted, method)
        if missed is not None:
            self._reduced = model.interiors.reduce(missed)
            self._correction = model.system.solve_galerkin(model.basis.test(self._reduced)[:, None])

    @classmethod
    def for_spread(
        cls,
        model: Model,
        moments: Floats,
        spread: Floats | None,
        lifted: Lifted | None,
        method: str = "slod_galerkin",
    ) -> "Solution":
        """Solve for a polynomial source, the blocks of any other load, and a lift."""
        if spread is not None:
            own = model.interiors.moments(spread)
            moments, spread = moments + own, spread - model.interiors.load_of(own)
        return cls(model, moments, spread, lifted, method)

    @property
    def all_coefficients(self) -> Floats:
        """The basis' coefficients, as a column."""
        return self.coefficients + (self._correction if self._method == "slod_galerkin" else 0)

    @functools.cached_property
    def blocks(self) -> Floats:
        """Its values."""
        return self.model.blocks(self.all_coefficients[:, 0], self.lifted)

    def rough_error(self) -> float:
        """Return the total relative error roughly, at little cost."""
        model, sketch = self.model, self.lifted.sketch if self.lifted else 0
        _, error = model.monitor.estimate(self.moments.reshape(-1, 1), self.coefficients, sketch)
        size = model.monitor.sizes(self.all_coefficients, sketch)
        source = total(model.operator.comm, self._source_errors.sum())
        return math.sqrt(error[0] ** 2 + source) / (size[0] or 1)

    @functools.cached_property
    def errors(self) -> Errors:
        """The estimated errors."""
        model, coefficients = self.model, self.coefficients
        system, norm, comm = model.system, model.norm, model.operator.comm
        flux = model.basis.combine_fluxes(coefficients[:, 0])
        left = self.moments - (system.sources @ coefficients).reshape(self.moments.shape)
        if self.lifted:
            flux += self.lifted.lift.flux
            left -= self.lifted.lift.source
        flux = model.operator.meshes.blocks.add_up(flux)
        far = system.balance((left - norm.moments(flux)).reshape(-1, 1))[:, 0]
        errors = norm.near_errors(flux) + norm.squared_sizes(model.blocks(far), system.means @ far)
        means = model.interiors.means(self.blocks) - (self.lifted.lift.offset if self.lifted else 0)
        sizes = norm.squared_sizes(self.blocks, means)
        size = total(comm, sizes.sum()) or 1
        return Errors(errors / size + norm.rounding, self._source_errors / size, flux)

    @property
    def error_sums(self) -> Floats:
        """The estimated relative localization error, and that of the source."""
        parts = [self.errors.localization.sum(), self.errors.source.sum()]
        return np.sqrt(total(self.model.operator.comm, parts))

    @functools.cached_property
    def _source_errors(self) -> Floats:
        if self.missed is None:
            return np.zeros(len(self.moments))
        norm, monitor = self.model.norm, self.model.monitor
        flux = norm.condensed_flux(self._reduced)
        errors = norm.source_errors(self.missed, flux)
        # The Galerkin correction for F − BΠF may be wholly wrong, so its norm counts too.
        far = monitor.sizes(self._correction, 0)[0] ** 2
        far += FAR_SHARE * monitor.response_size(norm.moments(flux)) ** 2
        return errors * (1 + far / (total(norm.meshes.comm, errors.sum()) or 1))


def solve_load(
    model: Model, load: Load, method: str = "slod_galerkin"
) -> Solution | ParametricSolution:
    """Solve for a load. Collective."""
    if isinstance(model, ParametricModel):
        return ParametricSolution(model, load, method)
    return Solution.for_spread(model, load.moments, load.spread, model.lift_for(load), method)
