"""Stepping in a SLOD space, by Galerkin's method."""

import math
import weakref
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from scipy import sparse
from ufl.classes import Expr

from .._accuracy.verdict import DOUBT, judge
from .._equation.coefficient import Coefficient
from .._online.error_estimate import higher_degree
from .._online.projection import Extra
from .._sources.sources import list_parts
from .._support.arrays import SAME_DATA, digest
from .._support.checks import check_finite
from .._support.exceptions import AccuracyWarning, SLODError, StaleSpaceError
from .._support.parallel import check_same, shared_errors, total
from .._support.refinement import SolverError
from .._support.rounding import NEGLIGIBLE
from .._support.typing import Floats, Value
from .._support.watch import Watch
from .._values.expressions import evaluate_uniform, is_uniform
from .engine import Moment, State
from .enrichment import MOST_EXTRAS, add_evolution, has_room
from .estimate import Estimator, RunErrors
from .forcing import Forcing, Reducer
from .profiles import split_source
from .reduction import Reduction


class CoarseEngine:
    """An `Engine` whose states are those of a `Reduction`, whole on every rank.

    Attributes:
        warned: The estimated error at the last warning, or 0.
    """

    def __init__(self, reduction: Reduction, coefficients: tuple[Coefficient, Coefficient]) -> None:
        self.reduction, self.coefficients, self.model = reduction, coefficients, reduction.model
        self.equation, self.operator = self.model.equation, self.model.operator
        self._comm, self.background, self.warned = self.operator.comm, 0.0, 0.0
        reaction = coefficients[1]
        self.reducer = Reducer(
            reduction, has_reaction=not reaction.is_uniform or reaction.values != 0
        )
        self.estimator = Estimator(reduction, self.solve)
        own = [each.field for each in coefficients if each.field]
        self._own_watch = Watch(own)
        self._numpy_watch = Watch([*self.equation.operator_fields, *own], calls_numpy=True)
        self._adopted: weakref.WeakKeyDictionary[Reduction, list[int]] = weakref.WeakKeyDictionary()

    @property
    def size(self) -> int:
        """See `Engine.size`."""
        return self.reduction.size

    def add_constants(self) -> None:
        """Append 1 to the basis on each part with no Dirichlet node, so that mass balances."""
        coarse = self.operator.cells
        for part in self.operator.floating_parts:
            inside = (coarse.parts[coarse.own] == part)[:, None]
            for component in range(coarse.components):
                self.reduction.add(inside * coarse.ones[..., component], is_constant=True)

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
        if evolves:
            add_evolution(reduction, values - self.background)
        load = reduction.test(reduction.apply_mass(values))
        state = self.solve(math.inf, load, reducer.lift_values(coordinates))
        rest = self.operator.cells.is_real * (values - reduction.blocks(state))
        rest[:, : fixed.shape[1]] *= ~fixed
        if (
            self.operator.cells.gather(np.abs(rest).max(axis=1, initial=0)).max()
            > SAME_DATA * largest
        ):
            state = np.append(state, reduction.add(rest)[1])
        return state

    @contextmanager
    def prepare(self, f: Value, *, glance: bool) -> Iterator[Forcing]:
        """Yield the forcing of a source and of the present boundary values."""
        self._check_current(glance)
        self.reduction.refresh()
        parts, meshes, reducer = list_parts(f), self.operator.meshes, self.reducer
        is_coupled = [self._is_coupled(part) for part in parts]
        check_same(self._comm, **{"the states in f": is_coupled})
        terms = split_source(
            "f", [part for part, skip in zip(parts, is_coupled, strict=True) if not skip], meshes
        )
        try:
            with reducer.attempt():
                known, data = reducer.admit_source("f", terms), reducer.admit_data()
                states = [
                    self._adopt(part) for part, take in zip(parts, is_coupled, strict=True) if take
                ]
                forcing = reducer.combine("f", known, data)
                for state in states:
                    unit = self.reduction.unit_mass
                    state = np.pad(state, (0, self.size - len(state)))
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
        change = self.solve(weight, load, forcing.given - state + lag) - lag
        if moment.errors is None:
            return change, None
        new = (state + change, weight * change + rest, self.background)
        return change, self.estimator.advance(
            moment.errors, forcing, *new, dt, weight, moment.steps
        )

    def accept(self, errors: RunErrors) -> None:
        """Warn when the error passes the warning level, and again when it has clearly grown."""

        def explain(_: float, amount: str) -> Warning:
            return AccuracyWarning(
                f"the stepper's estimated error is {amount}: {self.explain(errors)}"
            )

        if self.warned < math.inf and judge(
            self._comm, errors.relative, explain, warned=self.warned
        ):
            self.warned = errors.relative if math.isfinite(errors.relative) else math.inf

    def relax(self, state: Floats, weight: float) -> Floats:
        """See `Engine.relax`."""
        return self.solve(weight, self.reduction.stiffness.galerkin @ state)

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

    def solve(self, weight: float, load: Floats, given: Floats | float = 0) -> Floats:
        """Solve with weight · M + A, or with M if it is infinite; some entries are ``given``."""
        reduction, count = self.reduction, len(self.reduction.scales)
        mass, stiffness, _ = reduction.weights
        right_side = total(self._comm, load) / (1 if math.isinf(weight) else weight)
        np.copyto(
            right_side[count:],
            np.broadcast_to(given, len(load))[count:],
            where=reduction.extras.is_given,
        )
        try:
            return reduction.solve(mass, stiffness, 1 / weight, right_side[:, None])[:, 0]
        except SolverError as error:
            raise SLODError(
                f"the coarse system of a time step could not be solved: {error}. Check a negative "
                "reaction against dt, and loosen or remove any coarse_options"
            ) from None

    def _check_current(self, glance: bool) -> None:
        self.model.expansion.check_current(glance=glance)
        if name := self._own_watch.changed(self._comm, glance=glance):
            raise StaleSpaceError(
                f"{name} has changed in mid-run. Restore its values, or start a new stepper from "
                "stepper.solution()"
            )
        if name := self._numpy_watch.changed(self._comm, glance=glance):
            raise StaleSpaceError(
                f"{name} is a NumPy function whose values have changed in mid-run, but a space "
                "samples it once. Write it in UFL with a Constant, and make a space that follows "
                "that with space.train(parameters=...); problem.create_stepper follows it too"
            )

    def _is_coupled(self, part: Value) -> bool:
        """Tell whether a part of a source is a uniform multiple of a state in the same space."""
        if not (isinstance(part, State) and isinstance(part.engine, CoarseEngine)):
            return False
        is_plain = not isinstance(part.factor, Expr) or (
            is_uniform(part.factor) and not part.factor.ufl_shape
        )
        return is_plain and part.engine.model is self.model

    def _adopt(self, source: State) -> Floats:
        """Return another stepper's state in our basis, which its extra functions join."""
        assert isinstance(source.engine, CoarseEngine)
        ours, theirs, state = self.reduction, source.engine.reduction, source.present()
        with shared_errors(self._comm):
            factor = (
                evaluate_uniform(source.factor)
                if isinstance(source.factor, Expr)
                else np.array(source.factor)
            )
            check_finite("f", factor)
        places = self._adopted.setdefault(theirs, [])
        places += [
            self._find_or_add(each)
            for each in theirs.extras.functions[len(places) : len(state) - len(theirs.scales)]
        ]
        adopted, count = np.zeros(ours.size), len(ours.scales)
        adopted[:count] = state[:count] * theirs.scales / ours.scales
        np.add.at(adopted, np.array(places, int), state[count:])
        return factor * adopted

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

    def explain(self, errors: RunErrors) -> str:
        """Name the largest part of the residual, with its remedy."""
        settings, cause = self.model.settings, errors.causes.argmax()
        higher = higher_degree(self.model)
        if DOUBT * self.model.expansion.misfit > errors.relative:
            return (
                "the coefficients change too sharply with the parameters to be interpolated. Train "
                "the space for narrower ranges"
            )
        if cause == 0 and not has_room(self.reduction):
            return (
                f"the basis has taken in {MOST_EXTRAS} functions for narrow data, and has no "
                "room for this source. Start a new stepper from stepper.solution()"
            )
        if cause == 0:
            return (
                "the source is narrow and keeps changing its shape. Write it as fixed shapes times "
                "Constants, or take coarse cells about as small as it is"
            )
        if cause == 1 and errors.causes[1] > 3 * errors.causes[2] and settings.degree > 1:
            return f"the patches are too small. Build it with more than layers={settings.layers}"
        return (
            "the solution has a moving feature that is too thin for this space. Train it with "
            f"space.train(dt=...), or build it with {higher} or on a finer coarse mesh"
        )
