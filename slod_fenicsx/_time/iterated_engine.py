"""Stepping by the two-level iteration, for operators whose Galerkin model cannot be trusted."""

import math

import numpy as np

from .._equation.boundary_terms import BoundaryData
from .._equation.operator import Operator
from .._iteration.two_level import TwoLevel
from .._meshes.polynomials import Polynomials
from .._online.measurement import SINGULAR
from .._responses.interiors import Interiors
from .._support.exceptions import SLODError
from .._support.typing import Floats
from .coefficient import Coefficient
from .fine_engine import FineEngine, Solve
from .reduction import Reduction

# Each step's change is solved for to this relative error; one above the second is refused.
TOLERANCE, LARGEST_ERROR = 1e-8, 1e-3


class IteratedEngine(FineEngine):
    """A `FineEngine` that solves on vertex patches and in a space, and with no global factors."""

    def __init__(self, reduction: Reduction, coefficients: tuple[Coefficient, Coefficient]) -> None:
        self.model, self._reduction = reduction.model, reduction
        super().__init__(self.model.equation, coefficients)

    def factor(self, operator: Operator, weight: float) -> Solve:
        """See `FineEngine.factor`."""
        model, reduction = self.model, self._reduction
        moments = weight * reduction.mass.moments + reduction.stiffness.moments
        balance = model.system.factor_balance(moments[:, : model.basis.size])

        def correct(residual: Floats) -> Floats:
            coefficients = balance(
                model.interiors.moments(
                    operator.meshes.blocks.skeleton.fractions * residual
                ).reshape(-1, 1)
            )[:, 0]
            return model.basis.combine(reduction.scales * coefficients)

        iteration = TwoLevel(
            Interiors(operator, Polynomials(operator.meshes, 0)), correct, model.monitor.size_of
        )

        def solve(load: Floats, values: Floats) -> Floats:
            # Near a steady state the cells' shares cancel, which must happen before the iteration.
            skeleton, load = operator.meshes.blocks.skeleton, load.copy()
            shares = load[:, : values.shape[1]]
            shares[:] = skeleton.fractions * skeleton.add_up(shares)
            right = iteration.condense(
                np.zeros((len(load), 1)), load, BoundaryData(values, 0 * values)
            )
            iterate = iteration.solve(right, 0 * values, TOLERANCE, math.nan)
            if not iterate.error < LARGEST_ERROR:
                raise SLODError(f"a time step failed, as {SINGULAR}; or take a shorter step")
            return iterate.blocks

        return solve

    def _follow_changes(self) -> None:
        self.model.expansion.check_current()
        self._reduction.refresh()
        super()._follow_changes()
