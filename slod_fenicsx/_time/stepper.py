"""The object that a user steps."""

import functools
import math
import os
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import numpy.typing as npt
from dolfinx import fem

from .._meshes.meshes import Meshes
from .._sources.readings import Readings
from .._sources.sources import LateSource
from .._support.checks import check_number, check_option, describe
from .._support.parallel import check_same, shared_errors, single_threaded, total
from .._support.rounding import NEGLIGIBLE, ROUNDING
from .._support.typing import Floats, Value
from .._values.user_value import Field
from .adaptive import MOST_STEPS, adapt_steps
from .checkpoint import write_checkpoint
from .engine import Engine, Moment, State, take_step
from .schemes import ORDERS, History, pad
from .signals import Signals

# A step looks at a sample of large coefficients for changes, and this often at all of them.
STEPS_BETWEEN_CHECKS = 100


class Stepper:
    """Advances s ∂ₜu − div(κ∇u) + b·∇u + c u = f; ``create_stepper`` makes one.

    The first step of each scheme is one of backward Euler, which keeps the order and damps a rough
    start. All calls are collective, and so is setting ``dt``.

    Example:
        >>> stepper = space.create_stepper(0.1)
        >>> stepper.advance_to(0.5, f=1)
        >>> stepper.time
        0.5
    """

    def __init__(self, engine: Engine, dt: float, scheme: str, moment: Moment) -> None:
        self._engine, self._dt, self._scheme, self._moment = engine, float(dt), scheme, moment
        self._meshes = engine.operator.meshes

    def __repr__(self) -> str:
        tolerance = getattr(self._engine, "tolerance", None)
        return (
            f"<stepper at time={self.time:g}, dt={self._dt:g}, scheme={self._scheme!r}, "
            f"tolerance={tolerance}>"
        )

    @property
    def time(self) -> float:
        """The present time."""
        return self._moment.time

    @time.setter
    def time(self, value: float) -> None:
        check_number("time", value, -math.inf)
        self._moment = self._moment._replace(time=float(value))

    @property
    def dt(self) -> float:
        """The length of the next step."""
        return self._dt

    @dt.setter
    def dt(self, value: float) -> None:
        check_arguments(self._meshes, value, self._scheme)
        self._dt = float(value)

    @property
    def state(self) -> Any:
        """The solution as a source, which follows the stepper as a ``fem.Constant`` is followed.

        A number or a Constant may multiply it, and it may stand in a list. For a stepper of the
        same space it takes no work on the fine mesh.
        """
        return State(self._engine, self._present)

    @single_threaded()
    def step(self, f: Value = 0) -> None:
        """Advance by ``dt``. The source f and the boundary values are those of the new time.

        A step that raises leaves the stepper as it was.
        """
        self._step(f, None, self._dt, self.time + self._dt)

    @single_threaded()
    def advance_to(
        self,
        time: float,
        f: Value = 0,
        *,
        clock: fem.Constant | None = None,
        tolerance: float | None = None,
    ) -> None:
        """Take equal steps of at most ``dt``, and end with ``self.time == time``.

        Args:
            time: The time to reach.
            f: The source.
            clock: A scalar Constant, which is set to each step's new time before that step.
            tolerance: If given, the steps are chosen so that the time scheme's relative L² error
                over this call is about that. They may then be longer than ``dt``, but pass over
                nothing in the data that steps of ``dt`` would see.

        Raises:
            ValueError: If that takes more than 10⁷ steps.
        """
        self._check_run(time, clock, tolerance)
        start, end = self._moment, float(time)
        try:
            if end - start.time <= NEGLIGIBLE * self._dt:
                self.time = end
            elif tolerance is None:
                count = self._count_steps(end)
                for step in range(1, count + 1):
                    now = end if step == count else start.time + (end - start.time) * step / count
                    length = self._snap((end - start.time) / count)
                    self._step(f, clock, length, now)
            else:
                attempt = functools.partial(self._attempt, f, clock, False)
                if signals := Signals(self._engine, f, clock):
                    signals.record(start.time, end, self._count_steps(end))
                arguments = (attempt, signals, start, end, self._dt, tolerance)
                for moment in adapt_steps(self._engine, self._scheme, *arguments):
                    self._engine.accept(moment.errors)
                    self._moment = moment
        finally:
            if clock is not None:
                clock.value = self.time

    @single_threaded()
    def solution(self) -> fem.Function:
        """Return the present solution, as a new function in ``problem.function_space``."""
        return self._meshes.blocks.join(self._engine.blocks(self._present()), "solution")

    def means(self) -> Floats:
        """Return the solution's means on this rank's coarse cells, with an axis for components."""
        return self._engine.means(self._present()).reshape(-1, *self._meshes.shape)

    @single_threaded()
    def prepare_outputs(
        self, *, points: npt.ArrayLike | None = None, functionals: Sequence[Any] = ()
    ) -> Callable[[], Floats]:
        """Return a function of no arguments that gives the present outputs, on every rank.

        The arguments are those of ``space.prepare_outputs``.
        """
        engine, readings = self._engine, Readings(self._meshes, points, functionals)

        def read() -> Floats:
            # A stepper on the fine mesh can afford to check all of a form's inputs.
            rows = readings.reduced(
                engine.version, engine.reduce, glance=self._moment.errors is not None
            )
            return total(self._meshes.comm, rows @ self._present())

        read()
        return read

    def estimate_error(self) -> float:
        """Return the estimated L² error against the fine stepper, relative to ‖u − m‖.

        Here m is the median of the initial value. That norm counts as at least a tenth of its
        largest value so far. With a tolerance, this is a bound, relative to that largest value.
        """
        return float(self._moment.errors.relative) if self._moment.errors else 0.0

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a checkpoint for ``load_stepper``; a failure leaves an old file whole."""
        write_checkpoint(path, self._engine, self._dt, self._scheme, self._moment)

    def _present(self) -> Floats:
        return pad(self._moment.state, self._engine.size)

    def _step(self, f: Value, clock: fem.Constant | None, dt: float, time: float) -> None:
        (self._moment,) = self._engine.make_room(
            self._attempt(f, clock, True, self._moment, dt, time)
        )

    def _attempt(
        self,
        f: Value,
        clock: fem.Constant | None,
        is_final: bool,
        moment: Moment,
        dt: float,
        time: float,
    ) -> Moment:
        """Return the moment after a step. One that ``is_final`` may warn."""
        engine = self._engine
        if clock is not None:
            clock.value = time
        with engine.prepare(f, glance=moment.steps % STEPS_BETWEEN_CHECKS > 0) as forcing:
            moment = take_step(engine, self._scheme, forcing, moment, dt, time)
            if is_final:
                engine.accept(moment.errors)
        return moment

    def _snap(self, length: float) -> float:
        """Return an earlier step that is equal but for rounding, so that its factors serve."""
        known = (*self._moment.history.lengths, self._dt)
        return next((each for each in known if abs(each - length) <= NEGLIGIBLE * length), length)

    def _count_steps(self, end: float) -> int:
        """Return how many equal steps of at most dt lead to a time, and refuse too many."""
        count = (end - self.time) / self._dt * (1 - NEGLIGIBLE)
        if count > MOST_STEPS:
            raise ValueError(
                f"time={end:g} is {count:.1e} steps of dt={self._dt:g} away, and one call takes or "
                f"reads the data of at most {MOST_STEPS:.0e}. Take a longer dt, or several calls"
            )
        return max(1, math.ceil(count))

    def _check_run(self, time: float, clock: Any, tolerance: float | None) -> None:
        with shared_errors(self._meshes.comm):
            check_number("time", time, -math.inf)
            if time < self.time - NEGLIGIBLE * max(self._dt, abs(self.time)):
                raise ValueError(f"time must not be before the stepper's, {self.time}, got {time}")
            if clock is not None and not (
                isinstance(clock, fem.Constant) and clock.ufl_shape == ()
            ):
                raise TypeError(f"clock must be a scalar fem.Constant, got {describe(clock)}")
            if tolerance is not None:
                check_number("tolerance", tolerance, 100 * ROUNDING)
        check_same(self._meshes.comm, time=time, tolerance=tolerance, clock=clock is None)


def check_arguments(meshes: Meshes, dt: float, scheme: str, time: float = 0) -> None:
    """Refuse a bad step, scheme or starting time. Collective."""
    with shared_errors(meshes.comm):
        check_number("dt", dt, 0, strict=True)
        check_option("scheme", scheme, ORDERS)
        check_number("time", time, -math.inf)
        if not np.isfinite(2 / float(dt)):
            raise ValueError(f"dt must have a finite inverse, got {dt}")
    check_same(meshes.comm, dt=dt, scheme=scheme, time=time)


def start_stepper(engine: Engine, dt: float, scheme: str, initial: Value, time: float) -> Stepper:
    """Return a stepper at its initial value. Collective."""
    meshes, coarse = engine.operator.meshes, engine.operator.cells
    value = initial.as_value() if isinstance(initial, LateSource) else initial
    blocks = Field("initial", value, meshes, [meshes.shape]).interpolate()
    means = (blocks * coarse.masses).sum(axis=1) / coarse.masses.sum(axis=1)
    engine.background = 0.0 if meshes.shape else float(np.median(coarse.gather(means)))
    state, errors = engine.start(blocks)
    return Stepper(
        engine, dt, scheme, Moment(float(time), 0, state, History((), (), np.zeros(0)), errors)
    )
