"""Stepping in a SLOD space, by Galerkin's method."""

import math
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from scipy import sparse

from .._accuracy.verdict import DOUBT, judge
from .._equation.coefficient import Coefficient
from .._online.error_estimate import higher_degree
from .._online.projection import Extra
from .._support.arrays import SAME_DATA, digest
from .._support.exceptions import AccuracyWarning
from .._support.parallel import total
from .._support.rounding import NEGLIGIBLE
from .._support.typing import Floats, Value
from .._support.watch import Watch
from .engine import Engine, Moment, State, check_unchanged, split_states
from .enrichment import MOST_EXTRAS, add_evolution, has_room
from .estimate import Estimator, RunErrors
from .forcing import Forcing, Reducer
from .groundwork import Groundwork
from .reduction import Reduction
from .schemes import pad


class CoarseEngine:
    """An `Engine` whose states are those of a `Reduction`, whole on every rank.

    Attributes:
        warned: The estimated error at the last warning, or 0.
    """

    def __init__(self, ground: Groundwork, coefficients: tuple[Coefficient, Coefficient]) -> None:
        reduction = Reduction(ground, coefficients)
        self.reduction, self.coefficients, self.model = reduction, coefficients, reduction.model
        self.equation, self.operator = self.model.equation, self.model.operator
        self._comm, self.background, self.warned = self.operator.comm, 0.0, 0.0
        reaction = coefficients[1]
        self.reducer = Reducer(
            reduction, has_reaction=not reaction.is_uniform or reaction.values != 0
        )
        self.estimator = Estimator(reduction)
        own = [each.field for each in coefficients if each.field]
        fields = [*self.equation.operator_fields, *own]
        self._watches = Watch(own), Watch(fields, calls_numpy=True)
        self._adopted: weakref.WeakKeyDictionary[Reduction, list[int]] = weakref.WeakKeyDictionary()

    @property
    def size(self) -> int:
        """See `Engine.size`."""
        return self.reduction.size

    version = size

    def add_constants(self) -> None:
        """Append 1 to the basis on each part with no Dirichlet node, so that mass balances."""
        ones, add = self.operator.floating_constants(), self.reduction.add
        self.reduction.remembered("ones", lambda: [add(each, is_constant=True) for each in ones])

    def start(self, initial: Floats) -> tuple[Floats, RunErrors]:
        """Project an initial value, and append what is left of it to the basis."""
        self.add_constants()
        state = self.express(initial, evolves=True)
        return state, self.estimator.start(self.norm(state, self.background))

    def express(self, values: Floats, *, evolves: bool = False) -> Floats:
        """Return the state for some blocks. What the basis lacks of them joins it.

        If they are an initial value, what that ``evolves`` into at first joins too.
        """
        reduction, reducer, fixed = self.reduction, self.reducer, self.operator.own_dirichlet
        largest = self.operator.cells.gather(np.abs(values).max(axis=1, initial=0)).max()
        if largest == 0:
            return np.zeros(self.size)
        # The boundary values come first, as the initial ones mostly agree with them.
        reducer.admit_data()
        coordinates = reducer.spans[0].express(
            values[:, : fixed.shape[1]] * fixed, NEGLIGIBLE * largest
        )
        level = self.background if evolves else None

        def take_in() -> Floats:
            if evolves:
                add_evolution(reduction, values - self.background)
            state = reduction.project(values, reducer.lift_values(coordinates))
            rest = self.operator.cells.is_real * (values - reduction.blocks(state))
            rest[:, : fixed.shape[1]] *= ~fixed
            left = self.operator.cells.gather(np.abs(rest).max(axis=1, initial=0)).max()
            return np.append(state, reduction.add(rest)[1]) if left > SAME_DATA * largest else state

        return reduction.remembered(("state", reduction.key_of(values), level), take_in).copy()

    @contextmanager
    def prepare(self, f: Value, *, glance: bool) -> Iterator[Forcing]:
        """Yield the forcing of a source and of the present boundary values."""
        self.model.expansion.check_current(glance=glance)
        check_unchanged(self._watches, self._comm, glance=glance)
        self.reduction.refresh()
        reducer, (coupled, terms) = self.reducer, split_states(self, f, self._shares_model)
        try:
            with reducer.attempt():
                known, data = reducer.admit_source("f", terms), reducer.admit_data()
                states = [factor * self._adopt(each) for factor, each in coupled]
                forcing = reducer.combine("f", known, data)
                for state in states:
                    unit = self.reduction.unit_mass
                    state = pad(state, self.size)
                    forcing.load[:] += unit.galerkin @ state
                    forcing.sketch[:] += unit.sketch @ state
                    forcing.moments[:] += unit.moments @ state
                yield forcing
        except BaseException:
            self._adopted.clear()
            raise

    def advance(
        self, forcing: Forcing, moment: Moment, weight: float, rest: Floats, dt: float
    ) -> tuple[Floats, RunErrors | None]:
        """See `Engine.advance`. A run that has no ``errors`` is spared the estimate.

        Solving for δ + rest/weight, which is ∂ₜu/weight, spares the product with M.
        """
        state, lag = moment.state, rest / weight
        load = forcing.load + self.reduction.stiffness.galerkin @ (forcing.steady - state + lag)
        change = self.reduction.solve_step(weight, load, forcing.given - state + lag) - lag
        if moment.errors is None:
            return change, None
        new = (state + change, weight * change + rest, self.background)
        return change, self.estimator.advance(
            moment.errors, forcing, *new, dt, weight, moment.steps
        )

    def accept(self, errors: RunErrors) -> None:
        """Warn when the error passes the warning level, and again when it has clearly grown."""

        def explain(_: float, amount: str) -> Warning:
            cause, remedy = self.explain(errors)
            return AccuracyWarning(
                f"the stepper's estimated error is {amount}: {cause}. Give create_stepper a "
                f"tolerance, such as tolerance=1e-3; or {remedy}"
            )

        if self.warned < math.inf and judge(
            self._comm, errors.relative, explain, warned=self.warned
        ):
            self.warned = errors.relative if math.isfinite(errors.relative) else math.inf

    def make_room(self, moment: Moment, *states: Floats) -> tuple[Any, ...]:
        """See `Engine.make_room`."""
        return moment, *states

    def relax(self, state: Floats, weight: float) -> Floats:
        """See `Engine.relax`."""
        return self.reduction.solve_step(weight, self.reduction.stiffness.galerkin @ state)

    def norm(self, state: Floats, level: float = 0.0) -> float:
        """See `Engine.norm`."""
        return self.reduction.norm(state, level)

    def blocks(self, state: Floats) -> Floats:
        """See `Engine.blocks`."""
        return self.reduction.blocks(state)

    def means(self, state: Floats) -> Floats:
        """See `Engine.means`."""
        return self.reduction.means(state)

    def reduce(self, rows: sparse.csr_array) -> Floats:
        """See `Engine.reduce`."""
        ours = self.model.test_rows(rows).T * self.reduction.scales
        return np.hstack([ours, (rows @ self.reduction.extras.values.T).toarray()])

    def _shares_model(self, other: Engine) -> bool:
        return isinstance(other, CoarseEngine) and other.model is self.model

    def _adopt(self, source: State) -> Floats:
        """Return another stepper's state in our basis, which its extra functions join."""
        assert isinstance(source.engine, CoarseEngine)
        ours, theirs, state = self.reduction, source.engine.reduction, source.present()
        places = self._adopted.setdefault(theirs, [])
        places += [
            self._find_or_add(each)
            for each in theirs.extras.functions[len(places) : len(state) - len(theirs.scales)]
        ]
        adopted, count = np.zeros(ours.size), len(ours.scales)
        adopted[:count] = state[:count] * theirs.scales / ours.scales
        np.add.at(adopted, np.array(places, int), state[count:])
        return adopted

    def _find_or_add(self, extra: Extra) -> int:
        """Return the place of a function of another stepper. It joins if it is new."""
        reduction = self.reduction
        mark = digest(extra.values.data, extra.values.indices.astype(int))
        same = [
            digest(each.values.data, each.values.indices.astype(int)) == mark
            for each in reduction.extras.functions
        ]
        if (everywhere := total(self._comm, same) == self._comm.size).any():
            return len(reduction.scales) + int(everywhere.argmax())
        blocks = extra.values.toarray().reshape(-1, self.operator.cells.num_nodes)
        return reduction.add(blocks, is_given=extra.is_given)[0]

    def explain(self, errors: RunErrors) -> tuple[str, str]:
        """Name the largest part of the residual, and its remedy within the space."""
        settings, cause = self.model.settings, errors.causes.argmax()
        if DOUBT * self.model.expansion.misfit > errors.relative:
            return (
                "the coefficients change too sharply with the parameters to be interpolated",
                "train the space for narrower ranges",
            )
        if cause == 0 and not has_room(self.reduction):
            return (
                f"the basis has taken in {MOST_EXTRAS} functions for narrow data, and has no "
                "room for this source",
                "start a new stepper from stepper.solution()",
            )
        if cause == 0:
            return (
                "the source is narrow and keeps changing its shape",
                "write it as fixed shapes times Constants, or take coarse cells about as small as "
                "it is",
            )
        if cause == 1 and errors.causes[1] > 3 * errors.causes[2] and settings.degree > 1:
            remedy = f"build the space with more than layers={settings.layers}"
            return "the patches are too small", remedy
        return (
            "the solution has a moving feature that is too thin for this space",
            f"train it with space.train(dt=...), or build it with {higher_degree(self.model)} or "
            "with smaller coarse cells",
        )
