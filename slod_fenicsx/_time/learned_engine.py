"""Stepping to a tolerance, by Galerkin's method in a basis that the run learns.

While a step's residual r is too large, (A + sM)⁻¹r joins the basis. For data of fixed shape that
gives a rational Krylov space. If the operator is dissipative, the L² error is at most Σ Δt ‖r‖ over
the least capacity, and each step may spend a share of what the tolerance has left of that sum.
"""

import functools
import itertools
import math
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._equation.coefficient import Coefficient, freeze
from .._learning.basis import FEWEST_FUNCTIONS
from .._learning.learner import Learner
from .._learning.terms import Followed, Sum, apply_sum, combine
from .._support.exceptions import ToleranceError
from .._support.progress import Effort, log, logger
from .._support.recent import Recent
from .._support.typing import Floats, Value
from .._support.watch import Watch
from .engine import Engine, Moment, check_unchanged, split_states
from .learned_data import Data, LearnedForcing
from .learned_step import Matrices, StepModel, Trial

# Step n may spend SHARE / (n + HEAD_START) of what is left, so some is left however long the run.
SHARE, HEAD_START = 0.5, 20

# The shift is the geometric mean of the scheme's weight and this many crossings of the domain.
CROSSINGS = 15

# A solver is kept while its shift is within this factor of the wanted one.
SHIFT_SLACK = 3

# After this many solves, a step solves with its own matrix. A few of those must then be enough.
PATIENCE, EXACT_SOLVES = 20, 4

# So does every step, once the run has made this many solves more than that way would have taken.
# Factoring the cells for a new matrix counts as the second number of solves.
CREDIT, FACTORING = 80, 4

# A solve's relative residual. Even a far smaller one than the tolerance acts as one more load, and
# can double the functions that a run needs.
ACCURACY = 1e-12

# Below this tolerance, the fine stepper's own rounding would decide.
LEAST_TOLERANCE = 1e-10


class Budget(NamedTuple):
    """What the error control remembers.

    Attributes:
        relative: The bound on the error, over ``peak``.
        peak: The largest norm so far of what varies.
        debt: The solves beyond those of a run that solves each step with its own matrix.
        is_hasty: Whether the steps are solved so, until half the debt is paid back.
    """

    relative: float
    peak: float
    debt: float = 0
    is_hasty: bool = False


class LearnedEngine:
    """An `Engine` whose states are those of a `LearnedBasis`, whole on every rank.

    Attributes:
        basis: The present one, which other runs may share.
        solves: How many this run has made.
    """

    def __init__(
        self,
        learner: Learner,
        data: Data,
        coefficients: tuple[Coefficient, Coefficient],
        tolerance: float,
    ) -> None:
        self.learner, self.data, self.model = learner, data, learner.model
        self.equation, self.operator = self.model.equation, self.model.operator
        self.coefficients, self.tolerance, self.basis = coefficients, tolerance, learner.basis
        self.background, self.solves = 0.0, 0
        self._comm, self._effort = (
            self.operator.comm,
            Effort(self.operator.comm, "Learning", "solve"),
        )
        own, fields = (
            [each.field for each in coefficients if each.field],
            self.equation.operator_fields,
        )
        self._watches = Watch(own, constants=False), Watch([*fields, *own], calls_numpy=True)
        self._weighted = [self._follow(each) for each in coefficients]
        self._models, self._horizons = Recent[StepModel](), Recent[float]()
        self._dropped, self._churn, self._has_told = learner.stiffnesses.dropped, 0, False
        self._last_matrix: Hashable = None
        self._refresh(glance=False)

    @property
    def size(self) -> int:
        """See `Engine.size`."""
        return self.basis.size

    @property
    def version(self) -> Hashable:
        """See `Engine.version`."""
        return self.basis, self.size

    def start(self, initial: Floats) -> tuple[Floats, Budget]:
        """See `Engine.start`. The basis holds the initial value exactly."""
        self.add_constants()
        state = self.express(initial)
        return state, Budget(0.0, self.norm(state, self.background))

    def express(self, blocks: Floats) -> Floats:
        """Return the state of a function, which joins the basis."""
        return self.basis.express(blocks, self._matrices.mass)

    def add_constants(self) -> None:
        """Take in 1 on each part with no Dirichlet node, so that mass balances."""
        for blocks in self.operator.floating_constants():
            self.express(blocks)

    @contextmanager
    def prepare(self, f: Value, *, glance: bool) -> Iterator[LearnedForcing]:
        """See `Engine.prepare`. Functions that have joined stay, as they change no state."""
        self._refresh(glance=glance)
        states, terms = split_states(self, f, self._shares_basis)
        source = sum((a * each.present() for a, each in states), np.zeros(self.size))
        yield LearnedForcing(self.data.admit(terms), source)

    def advance(
        self, forcing: LearnedForcing, moment: Moment, weight: float, rest: Floats, dt: float
    ) -> tuple[Floats, Budget]:
        """See `Engine.advance`. It learns until the step is within its share of the tolerance."""
        given, (spent, peak, debt, is_hasty) = (
            forcing.given(self.basis, self._matrices.mass),
            moment.errors,
        )
        patience = 0 if is_hasty or self._churn > 1 else PATIENCE
        with self._effort as count_one:
            for solves in itertools.count():
                trial = self._model().solve(forcing, given, moment.state, weight, rest)
                size = max(peak, self.norm(trial.states[1], self.background))
                memory = self._memory(dt * (moment.steps + 1)) / dt
                kept = spent / (1 + 1 / memory)
                cost = dt / (1 + 1 / memory) * trial.residual / self._model().least_capacity
                share = SHARE / (min(moment.steps, memory) + HEAD_START)
                if cost <= share * (self.tolerance - kept) * size < math.inf:
                    break
                if solves == patience + EXACT_SOLVES:
                    raise self._failure(kept + cost / (size or 1), moment.time + dt)
                self._learn(forcing, trial, weight, is_exact=solves >= patience)
                count_one()
        earlier, self._last_matrix = self._last_matrix, (self._key, weight)
        debt = max(
            0, debt + solves - 1 - FACTORING * (earlier != self._last_matrix and not is_hasty)
        )
        is_hasty = debt > (CREDIT / 2 if is_hasty else CREDIT)
        if solves:
            log(
                self._comm,
                "the stepper has made %d solves, and has %d functions",
                self.solves,
                self.size,
            )
        return trial.change, Budget(kept + cost / (size or 1), size, debt, is_hasty)

    def accept(self, errors: Budget) -> None:
        """Do nothing, as a step that would miss the tolerance raises."""

    def make_room(self, moment: Moment, *states: Floats) -> tuple[Any, ...]:
        """See `Engine.make_room`. The new basis spans just these states and the scheme's past."""
        old, learner, dropped = self.basis, self.learner, self.learner.stiffnesses.dropped
        self._churn, self._dropped = (self._churn + 1) * (dropped > self._dropped), dropped
        # A new term costs a product with each function, so few pay if each step brings one.
        is_churning = self._churn > 1
        if old.size < (FEWEST_FUNCTIONS // 2 if is_churning else old.limit):
            return moment, *states
        if learner.basis is old or 2 * learner.basis.size > old.limit:
            learner.basis = learner.create_basis()
        self.basis = learner.basis
        if (is_churning or 2 * self.solves > old.limit) and not self._has_told:
            self._tell_of_little_gain(is_churning)
        self.add_constants()

        def move(state: Floats) -> Floats:
            return self.express(old.blocks(state))

        state, history = move(moment.state), moment.history
        history = history._replace(
            changes=tuple(map(move, history.changes)), rate=move(history.rate)
        )
        return moment._replace(state=state, history=history), *map(move, states)

    def relax(self, state: Floats, weight: float) -> Floats:
        """See `Engine.relax`."""
        model = self._model()
        return model.invert(weight, model.stiffness.galerkin @ state)

    def norm(self, state: Floats, level: float = 0.0) -> float:
        """See `Engine.norm`."""
        return self.basis.norm(state, level)

    def blocks(self, state: Floats) -> Floats:
        """See `Engine.blocks`."""
        return self.basis.blocks(state)

    def means(self, state: Floats) -> Floats:
        """See `Engine.means`."""
        return self.basis.means @ state

    def reduce(self, rows: sparse.csr_array) -> Floats:
        """See `Engine.reduce`."""
        return self.basis.reduce(rows)

    def _shares_basis(self, other: Engine) -> bool:
        return isinstance(other, LearnedEngine) and other.basis is self.basis

    def _follow(self, coefficient: Coefficient) -> Followed | None:
        """Return M with a weight that varies in space, or None for a uniform one."""
        equation, learner, field = self.equation, self.learner, coefficient.field
        if coefficient.is_uniform:
            return None

        def assemble() -> list[Sum]:
            operator = equation.current_operator()
            values = (freeze(operator, field) if field else coefficient).values
            return [learner.masses.express(operator.mass(np.asarray(values)))]

        # M follows the operator's Constants only by way of SUPG, or of a user's form.
        holders = equation.operator_fields if equation.may_weigh_loads else []
        holders = equation.operator_fields[1:] if equation.has_own_mass else holders
        parts = [(each, [None]) for each in holders]
        own = [(field, [field.symbolic])] if field else []
        return Followed(self.operator.cells, [*parts, *own], assemble)

    def _refresh(self, *, glance: bool) -> None:
        self.model.expansion.check_all_but(self.learner.matrices.constants, glance=glance)
        check_unchanged(self._watches, self._comm, glance=glance)
        stiffness, unit = self.learner.matrices.present()
        weighted = [
            followed.present()[0] if followed else combine([(float(self._sample(each)), unit)])
            for each, followed in zip(self.coefficients, self._weighted, strict=True)
        ]
        self._matrices = Matrices(weighted[0], combine([(1, stiffness), (1, weighted[1])]), unit)
        self._key = tuple(tuple((t.number, w) for t, w in each.items()) for each in self._matrices)

    def _sample(self, coefficient: Coefficient) -> Floats | float:
        field = coefficient.field
        return (freeze(self.operator, field) if field and field.inputs else coefficient).values

    def _model(self) -> "StepModel":
        make = functools.partial(StepModel, self.basis, self._matrices)
        return self._models.get((self.version, self._key), make)

    def _memory(self, elapsed: float) -> float:
        """Return how long an error may last: a crossing of the domain, or the slowest mode."""
        model = self._model()
        crossing = (model.capacities / model.densities / self.learner.domain_rates).max()
        if elapsed < crossing:
            return math.inf
        return max(crossing, self._horizons.get(self.version, model.slowest_time))

    def _learn(
        self, forcing: LearnedForcing, trial: Trial, weight: float, *, is_exact: bool
    ) -> None:
        learner, basis, model = self.learner, self.basis, self._model()
        crossing_rate = np.median(learner.domain_rates * model.densities / model.capacities)
        shift = weight if is_exact else min(weight, math.sqrt(CROSSINGS * crossing_rate * weight))
        capacity, reaction = self.coefficients
        rates = shift * model.capacities
        if is_exact or not 1 / SHIFT_SLACK < learner.shift / rates.mean() < SHIFT_SLACK:
            added = self._sample(reaction) + shift * self._sample(capacity)
            decay = np.maximum(reaction.cell_means(self.operator), 0) * model.densities
            learner.prepare((self._key, shift), added, rates + decay)
            learner.shift = rates.mean()
        load = np.zeros(self.operator.cells.masses.size)
        for factor, each in forcing.terms:
            load[each.row.indices] += factor * each.row.data
        for matrix, state in zip(self._matrices, trial.states, strict=True):
            load -= apply_sum(matrix, basis.blocks(state).ravel()) if state.any() else 0
        self.express(learner.solve(load.reshape(self.operator.cells.masses.shape), ACCURACY))
        self.solves += 1

    def _failure(self, reached: float, time: float) -> ToleranceError:
        failure = ToleranceError(
            f"tolerance={self.tolerance:g} was not met in the step to time {time:g}, whose "
            "matrix is too nearly singular for the iteration. Check a negative reaction against "
            "dt, take a shorter step or a larger tolerance, or build a space of higher degree"
        )
        failure.reached = reached
        return failure

    def _tell_of_little_gain(self, is_churning: bool) -> None:
        self._has_told = True
        cause = (
            "The coefficients' Constants stand in no factors, or SUPG depends on them"
            if is_churning
            else f"The run has outgrown a basis of {self.basis.limit} functions, as its data or "
            "its coefficients keep taking new shapes"
        )
        if self._comm.rank == 0:
            logger.warning(
                "%s. The stepper restarts its basis and keeps the tolerance, but gains little over "
                "problem.create_stepper",
                cause,
            )
