"""Stepping by the two-level iteration, for operators whose Galerkin model cannot be trusted."""

import math

import numpy as np

from .._equation.boundary_terms import BoundaryData
from .._equation.coefficient import Coefficient
from .._equation.operator import Operator
from .._iteration.two_level import SINGULAR, TwoLevel
from .._responses.interiors import Interiors
from .._sources.sources import Load
from .._support.exceptions import SLODError
from .._support.typing import Floats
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
        weights, coarse = self._reduction.weights, operator.cells
        correction = self._reduction.correction(weight * weights[0] + weights[1])
        iteration = TwoLevel(Interiors(operator, operator.meshes.polynomials(0)), correction)

        def solve(load: Floats, values: Floats) -> Floats:
            # Near a steady state the cells' shares cancel, which must happen before the iteration.
            load = np.hstack(
                [coarse.fractions * coarse.add_up(load[:, : coarse.width]), load[:, coarse.width :]]
            )
            right = iteration.condense(
                Load(
                    np.zeros((len(load), coarse.components)),
                    load,
                    None,
                    BoundaryData(values, 0 * values),
                )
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
