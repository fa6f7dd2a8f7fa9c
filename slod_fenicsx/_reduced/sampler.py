"""The fine work behind a reduced model: Krylov spaces at some parameters, and their union."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from .._equation.coefficient import Coefficient
from .._learning.basis import LearnedBasis
from .._learning.learner import Learner
from .._online.model import Model
from .._parameters.parameters import Parameters
from .._sources.readings import Readings
from .._support.parallel import total
from .._support.recent import Recent
from .._support.rounding import HALF_PRECISION, ROUNDING
from .._support.typing import Floats
from .._time.learned_data import Datum, LearnedForcing, Terms
from .._time.learned_engine import REFINEMENTS
from .._time.learned_run import LearningRun
from .._time.schemes import pad
from .inputs import Inputs
from .system import System

NOTHING = np.empty(0)


class Sampler:
    """Learns from the inputs' side, or from the outputs' if they are fewer. All is collective.

    In the second case it solves with Aᵀ and Mᵀ, and Galerkin's method in that space gives the
    outputs for every input at once.

    Attributes:
        run: Has the matrices and the solver.
        union: The model's basis.
        sizes: Those of the outputs and of the inputs, as a matrix that takes their units out.
        crossing_time: The median time in which flow and diffusion cross the domain.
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
        self._is_adjoint, self.union = len(readings) < len(inputs), learner.basis
        self._outputs, self._adjoint_loads = Recent[Any](), Recent[Any]()
        with parameters.at(parameters.from_unit(np.full(parameters.box.shape[1], 0.5))):
            self.run = LearningRun(learner, coefficients, transposed=self._is_adjoint)
            outputs = total(self._comm, abs(readings.present()).sum(axis=1))
            self.sizes = np.outer(np.where(outputs > 0, outputs, 1), self._inputs.sizes())
            self.crossing_time = float(np.median(self.run.crossing_times()))
            self.run.add_constants()

    def grow(self, mu: Floats, basis: LearnedBasis, shift: float, enough: float) -> Iterator[bool]:
        """Add a block of the Krylov space of (A + sM)⁻¹M to an empty basis, again and again.

        After each, yield whether the solves have converged. The first holds the loads' responses.
        Only for the others is a relative residual of ``enough`` enough.
        """
        run, is_exact = self.run, True
        with self._parameters.at(mu):
            loads = self._prepare(basis)
            # A closed domain has a solver only if the shift is not 0.
            run.prepare_solver(shift or ROUNDING / self.crossing_time, is_exact=True)
            for forcing in loads:
                state = forcing.given(basis, run.matrices.mass)
                for _ in range(REFINEMENTS):
                    change, has_converged = run.add_response(
                        forcing, (shift * state, state, NOTHING)
                    )
                    state = pad(state, len(change)) + change
                    if has_converged or basis.norm(change) <= HALF_PRECISION * basis.norm(state):
                        break
                else:
                    is_exact = False
        done = 0
        yield is_exact
        while len(last := done + np.flatnonzero(~basis.is_given[done:])):
            with self._parameters.at(mu):
                self._prepare(basis)
                for each in np.eye(done := basis.size)[last]:
                    run.add_response(LearnedForcing([], NOTHING), (-each, NOTHING, NOTHING), enough)
            yield is_exact

    def merge(self, mu: Floats, basis: LearnedBasis, count: int) -> None:
        """Take the first functions of a basis into the union."""
        with self._parameters.at(mu):
            self._prepare(self.union)
            for values in basis.functions[:count]:
                self.run.express(values.reshape(self.run.operator.cells.masses.shape))

    def residual(self, mu: Floats, basis: LearnedBasis, frequencies: Sequence[complex]) -> float:
        """Return the largest ‖r‖/‖u‖ that Galerkin's method leaves in (A + zM) u = F, for some z.

        It is scaled by the time 1/(|z| + 1/T), for the `crossing_time` T, and takes no fine work.
        """
        with self._parameters.at(mu):
            loads = self._prepare(basis)
            given, tested = self._test(loads, basis)
            model, free = self.run.step_model(), ~basis.is_given
        zero, worst = np.zeros(len(model.mass.sketch)), 0.0
        sketches = np.transpose([sum((a * d.sketch for a, d in f.terms), zero) for f in loads])
        for z in frequencies:
            matrix, states = z * model.mass.galerkin + model.stiffness.galerkin, given + 0j
            try:
                right = (tested - matrix @ given)[free]
                states[free] = np.linalg.solve(matrix[np.ix_(free, free)], right)
            except np.linalg.LinAlgError:
                return math.inf
            rest = sketches - (z * model.mass.sketch + model.stiffness.sketch) @ states
            errors, sizes = (np.hypot.reduce(np.abs(each), 0, initial=0) for each in (rest, states))
            errors /= (abs(z) + 1 / self.crossing_time) * model.capacities.mean()
            worst = max(worst, (errors / np.where(sizes > 0, sizes, np.inf)).max())
        return worst

    def has_steady_state(self, mu: Floats) -> bool:
        """Tell whether the steady problem has a unique solution."""
        with self._parameters.at(mu):
            model = self._learner.model
            may_float = model.shift or len(model.operator.floating_parts)
            return not (may_float and model.equation.current_operator().singularity)

    def project(
        self, mu: Floats, basis: LearnedBasis | None = None, count: int | None = None
    ) -> System:
        """Return the Galerkin model in the union, or in the first ``count`` of another basis."""
        run, basis = self.run, basis or self.union
        with self._parameters.at(mu):
            self._prepare(basis)
            inputs = [LearnedForcing(each, NOTHING) for each in self._inputs.terms()]
            (lifts, loads), rows = self._test(inputs, basis), self._readings.present()
            model = run.step_model()
        outputs = self._outputs.get(
            (id(rows), run.version), lambda: (rows, total(self._comm, basis.reduce(rows)))
        )[1]
        free = np.flatnonzero(~basis.is_given[:count])
        mass, stiffness = (
            (each.galerkin.T if self._is_adjoint else each.galerkin)[free]
            for each in (model.mass, model.stiffness)
        )
        rest = loads[free] - stiffness @ lifts
        return System(
            mass[:, free], stiffness[:, free], rest, mass @ lifts, outputs[:, free], outputs @ lifts
        )

    def _test(self, forcings: list[LearnedForcing], basis: LearnedBasis) -> tuple[Floats, Floats]:
        """Return the states of the Dirichlet values, and VᵀF; each as columns."""
        given = [each.given(basis, self.run.matrices.mass) for each in forcings]
        zero = np.zeros(basis.size)
        tested = [sum((a * d.tested(basis) for a, d in each.terms), zero) for each in forcings]
        return np.transpose([pad(each, basis.size) for each in given]), np.transpose(tested)

    def _prepare(self, basis: LearnedBasis) -> list[LearnedForcing]:
        """Follow the parameters in a basis, and return the loads that it learns from."""
        self.run.basis = basis
        self.run.refresh(glance=True)
        rows, shape = self._readings.present(), self.run.operator.cells.masses.shape

        def load_of(number: int) -> Terms:
            row = rows[[number]]
            return [(1.0, Datum(self._learner, lambda: (row.toarray().reshape(shape), None)))]

        def of_outputs() -> tuple[Any, list[Terms]]:
            return rows, [*map(load_of, range(rows.shape[0]))]

        is_adjoint, known = self._is_adjoint, self._adjoint_loads
        loads = known.get(id(rows), of_outputs)[1] if is_adjoint else self._inputs.terms()
        return [LearnedForcing(each, NOTHING) for each in loads]
