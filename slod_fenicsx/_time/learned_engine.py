"""Stepping to a tolerance, by Galerkin's method in a basis that the run learns.

While a step's residual r is too large, (A + sM)⁻¹r joins the basis. For data of fixed shape that
gives a rational Krylov space. If the operator is dissipative, the L² error is at most Σ Δt ‖r‖ over
the least capacity, and each step may spend a share of what the tolerance has left of that sum.
Another operator may amplify errors. The tolerance is then tightened by as much as that can do, up
to a limit; and a warning comes if a growing mode can have passed the limit.
"""

import itertools
import math
import weakref
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._accuracy.verdict import judge
from .._equation.coefficient import Coefficient
from .._learning.basis import FEWEST_FUNCTIONS
from .._support.exceptions import AccuracyWarning, not_met
from .._support.progress import log, logger
from .._support.typing import Floats, Value
from .engine import Engine, Moment, split_states
from .growth import Grown, Growth
from .learned_data import Data, LearnedForcing
from .learned_run import LearningRun
from .schemes import pad

# Step n may spend SHARE / (n + HEAD_START) of what is left, so some is left however long the run.
SHARE, HEAD_START = 0.5, 20

# After this many solves, a step solves with its own matrix, and refines that a few times at most.
PATIENCE, REFINEMENTS = 20, 4

# So does every step, once the run has made this many solves more than that way would have taken.
# Factoring the cells for a new matrix counts as the second number of solves.
CREDIT, FACTORING = 80, 4

# What varies counts as at least this share of the solution, when its rounding is judged.
LEAST_VARIATION = 1e-4

# Below this tolerance, the fine stepper's own rounding would decide.
LEAST_TOLERANCE = 1e-10


class Budget(NamedTuple):
    """What the error control remembers.

    Attributes:
        relative: The bound on the error, over ``peak``.
        peak: The largest norm so far of what varies.
        debt: The solves beyond those of a run that solves each step with its own matrix.
        is_hasty: Whether the steps are solved so, until half the debt is paid back.
        grown: See `Grown`.
    """

    relative: float = 0
    peak: float = 0
    debt: float = 0
    is_hasty: bool = False
    grown: Grown = Grown()


class LearnedEngine(LearningRun):
    """An `Engine` whose states are those of a `LearnedBasis`, whole on every rank."""

    def __init__(
        self, data: Data, coefficients: tuple[Coefficient, Coefficient], tolerance: float
    ) -> None:
        super().__init__(data.learner, coefficients, transposed=False)
        self.tolerance, self.background, self.growth = tolerance, 0.0, Growth(weakref.proxy(self))
        self._data, self._comm = data, self.operator.comm
        self._dropped, self._churn = self.learner.stiffnesses.dropped, 0
        self._has_told = self._has_warned = False
        self._last_matrix: Hashable = None

    def start(self, initial: Floats) -> tuple[Floats, Budget]:
        """See `Engine.start`. The basis holds the initial value exactly."""
        self.add_constants()
        state = self.express(initial)
        return state, Budget(peak=self.norm(state, self.background))

    @contextmanager
    def prepare(self, f: Value, *, glance: bool) -> Iterator[LearnedForcing]:
        """See `Engine.prepare`. Functions that have joined stay, as they change no state."""
        self.refresh(glance=glance)
        states, terms = split_states(self, f, self._shares_basis)
        source = sum((a * each.present() for a, each in states), np.zeros(self.size))
        yield LearnedForcing(self._data.admit(terms), source)

    def advance(
        self, forcing: LearnedForcing, moment: Moment, weight: float, rest: Floats, dt: float
    ) -> tuple[Floats, Budget]:
        """See `Engine.advance`. It learns until the step is within its share of the tolerance."""
        given, last = forcing.given(self.basis, self.matrices.mass), moment.errors
        patience, before = 0 if last.is_hasty or self._churn > 1 else PATIENCE, self.solves
        for solves in itertools.count():
            model, growth = self.step_model(), self.growth.transient()
            trial = model.solve(forcing, given, moment.state, weight, rest)
            change, size = trial.change, self._peak(moment, trial.change)
            memory = self.memory(dt * (moment.steps + 1)) / dt
            age, fading = min(moment.steps, memory), 1 / (1 + 1 / memory)
            gain, kept = fading * dt / model.least_capacity, fading * last.relative
            error = gain * trial.residual
            allowed = SHARE / (age + HEAD_START) * (self.tolerance - kept)
            # With a penalty or a very high contrast, rounding can hide a residual that matters.
            seen = max(size, LEAST_VARIATION * self.norm(trial.states[1]))
            is_blind = gain * (age + 1) * trial.noise > self.tolerance * seen > 0
            if growth * error <= allowed * size < math.inf and not is_blind:
                break
            if is_blind or solves == patience:
                change = self._solve_exactly(forcing, given, moment, weight, rest, is_blind)
                error, size = 0, self._peak(moment, change)
                break
            self.prepare_solver(self.best_shift(weight), is_exact=False)
            known = self.size
            self.add_response(forcing, trial.states)
            if self.size == known:  # Only rounding is left, and the next solve would be the same.
                patience = solves + 1
        debt = self._count_debt(last, self.solves - before, weight)
        grown = self.growth.advance(last.grown, error, size, dt, self.tolerance * size)
        is_hasty = debt > (CREDIT / 2 if last.is_hasty else CREDIT)
        budget = Budget(kept + growth * error / (size or 1), size, debt, is_hasty, grown)
        return pad(change, self.size), budget

    def accept(self, errors: Budget) -> None:
        """Warn, once, if a growing mode may have carried the error beyond the tolerance."""
        if self._has_warned or errors.grown.bound <= self.tolerance * errors.peak:
            return
        message = (
            f"the stepper may miss tolerance={self.tolerance:g} from here on. The operator is not "
            f"dissipative, and may amplify errors at a rate of {self.growth.lasting_rate():.1e}. "
            "Ask for a smaller tolerance, or check with problem.create_stepper"
        )
        self._has_warned = judge(self._comm, math.inf, lambda *_: AccuracyWarning(message))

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
        model = self.step_model()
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

    def _peak(self, moment: Moment, change: Floats) -> float:
        state = pad(moment.state, len(change)) + change
        return max(moment.errors.peak, self.norm(state, self.background))

    def _count_debt(self, last: Budget, solves: int, weight: float) -> float:
        if solves:
            log(self._comm, "the stepper has %d functions, from %d solves", self.size, self.solves)
        earlier, self._last_matrix = self._last_matrix, (self.key, weight)
        spared = 1 + FACTORING * (earlier != self._last_matrix and not last.is_hasty)
        return max(0, last.debt + solves - spared)

    def _solve_exactly(
        self,
        forcing: LearnedForcing,
        given: Floats,
        moment: Moment,
        weight: float,
        rest: Floats,
        is_blind: bool,
    ) -> Floats:
        """Return a step's change from solves with its own matrix, and not by Galerkin's method."""
        self.prepare_solver(weight, is_exact=True)
        change = self.basis.is_given * (pad(given, self.size) - pad(moment.state, self.size))
        for _ in range(REFINEMENTS):
            state, lag = pad(moment.state, self.size), pad(rest, self.size)
            states = weight * change + lag, state + change, -forcing.source
            correction, has_converged = self.add_response(forcing, states)
            change = pad(change, self.size) + correction
            size = max(self._peak(moment, change), LEAST_VARIATION * self.norm(state))
            error = self.norm(correction) / (size or 1)
            if (has_converged and not is_blind) or error <= self.tolerance / HEAD_START:
                return change
        if not error <= self.tolerance:
            cause = (
                f" in the step from time {moment.time:g}, whose matrix is so nearly singular that "
                f"its solution is unsure by {error:.0e}. Ask for a larger tolerance; check the "
                "contrast, and a negative reaction against dt"
            )
            raise not_met(self.tolerance, cause, error)
        return change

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
