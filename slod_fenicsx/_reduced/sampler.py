"""The learning runs behind a reduced model, and its exact projection at any parameters."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._equation.coefficient import Coefficient
from .._learning.learner import Learner
from .._online.model import Model
from .._parameters.parameters import Parameters
from .._sources.readings import Readings
from .._support.exceptions import ToleranceError
from .._support.parallel import total
from .._support.recent import Recent
from .._support.rounding import ROUNDING
from .._support.typing import Floats
from .._time.engine import run_from_rest
from .._time.growth import MOST_GROWTH
from .._time.learned_data import Data, Datum, LearnedForcing, Terms
from .._time.learned_engine import HEAD_START, SHARE, Budget, LearnedEngine
from .._time.schemes import pad
from .inputs import Inputs
from .system import System

# The most functions of a reduced model. It is dense, and a run then takes a second.
MOST_STATES = 1500

# A model for runs learns a steady state too, if that takes no more solves than this.
FEW_SOLVES = 8


class Sampler:
    """Learns from the inputs' side, or from the outputs' if they are fewer. All is collective.

    In the second case the runs are adjoint ones, and Galerkin's method in their space gives the
    outputs for every input at once.

    Attributes:
        engine: Has the basis, which is its own.
        sizes: Those of the outputs and of the inputs, as a matrix that takes their units out.
    """

    def __init__(
        self,
        model: Model,
        inputs: Sequence[Any],
        readings: Readings,
        coefficients: tuple[Coefficient, Coefficient],
        parameters: Parameters,
    ) -> None:
        self._learner = learner = Learner(model)
        self._readings, self._parameters, self._comm = readings, parameters, model.operator.comm
        own = [each for part in coefficients if part.field for each in part.field.inputs]
        self._inputs = Inputs(learner, inputs, [*learner.matrices.constants, *own])
        self._is_adjoint, self._random = len(readings) < len(inputs), np.random.default_rng(0)
        self._of_rows = Recent[Any](2)
        with parameters.at(parameters.from_unit(np.full(parameters.box.shape[1], 0.5))):
            self.engine = LearnedEngine(Data(learner), coefficients, 1, transposed=self._is_adjoint)
            outputs = total(self._comm, abs(readings.present()).sum(axis=1))
            self.sizes = np.outer(np.where(outputs > 0, outputs, 1), self._inputs.sizes())
            self.engine.add_constants()
        self.engine.growth.most = 1

    def learn_runs(self, mu: Floats, tolerance: float, dt: float, steps: int) -> None:
        """Run each input, or each output's adjoint, at random rates."""
        with self._parameters.at(mu):
            loads = self._prepare(tolerance)
            # Checking shows most of what the operator amplifies, but no mode that has gone unseen.
            exponent = min(self.engine.growth.lasting_rate() * dt * steps, math.log(MOST_GROWTH))
            self.engine.growth.most = math.exp(exponent)
            for terms in loads:
                rates = self._random.uniform(-0.5, 1, steps).tolist()
                forcings = (_scaled(terms, each) for each in [1.0, *rates[1:]])
                for _ in run_from_rest(self.engine, "bdf2", forcings, dt, Budget()):
                    self._check_size()

    def learn_steady(self, mu: Floats, tolerance: float) -> None:
        """Take one endless step for each, by a solve with its own matrix."""
        with self._parameters.at(mu):
            for terms in self._prepare(tolerance * HEAD_START / SHARE):
                dt, start = self.engine.crossing_times().max() / ROUNDING, Budget(is_hasty=True)
                next(run_from_rest(self.engine, "euler", [_scaled(terms, 1)], dt, start))
                self._check_size()

    def try_steady(self, mu: Floats, tolerance: float) -> bool:
        """Learn the steady states if the runs' solver does so in a few solves; tell if it did."""
        with self._parameters.at(mu):
            forcings = (_scaled(each, 1) for each in self._prepare(tolerance))
            return all(self.engine.settle(each, FEW_SOLVES) for each in forcings)

    def has_steady_state(self, mu: Floats) -> bool:
        """Tell whether the steady problem has a unique solution."""
        with self._parameters.at(mu):
            model = self._learner.model
            may_float = model.shift or len(model.operator.floating_parts)
            return not (may_float and model.equation.current_operator().singularity)

    def project(self, mu: Floats, count: int | None = None) -> System:
        """Return the Galerkin model in the first ``count`` functions, or in all."""
        engine, basis = self.engine, self.engine.basis
        with self._parameters.at(mu):
            engine.refresh(glance=True)
            inputs, rows = self._inputs.terms(), self._readings.present()
            given = [_scaled(each, 1).given(basis, engine.matrices.mass) for each in inputs]
            loads = [
                sum((a * each.tested(basis) for a, each in terms), np.zeros(basis.size))
                for terms in inputs
            ]
            model = engine.step_model()
        outputs = self._of_rows.get(
            (id(rows), basis.size), lambda: (rows, total(self._comm, basis.reduce(rows)))
        )[1]
        lifts = np.transpose([pad(each, basis.size) for each in given])
        free = np.flatnonzero(~basis.is_given[:count])
        mass, stiffness = (
            (each.galerkin.T if self._is_adjoint else each.galerkin)[free]
            for each in (model.mass, model.stiffness)
        )
        rest = np.transpose(loads)[free] - stiffness @ lifts
        return System(
            mass[:, free], stiffness[:, free], rest, mass @ lifts, outputs[:, free], outputs @ lifts
        )

    def _prepare(self, tolerance: float) -> list[Terms]:
        self.engine.tolerance = tolerance
        self.engine.refresh(glance=True)
        if not self._is_adjoint:
            return self._inputs.terms()
        rows, shape = self._readings.present(), self.engine.operator.cells.masses.shape

        def load_of(number: int) -> Terms:
            return [
                (1.0, Datum(self._learner, lambda: (rows[[number]].toarray().reshape(shape), None)))
            ]

        return self._of_rows.get(id(rows), lambda: (rows, [*map(load_of, range(rows.shape[0]))]))[1]

    def _check_size(self) -> None:
        if self.engine.size > MOST_STATES:
            failure = ToleranceError(
                f"the tolerance takes more than {MOST_STATES} functions. Take a larger one, "
                "narrower ranges, or fewer inputs or outputs"
            )
            failure.reached = math.inf
            raise failure


def _scaled(terms: Terms, factor: float) -> LearnedForcing:
    return LearnedForcing([(factor * a, each) for a, each in terms], np.empty(0))
