"""The time schemes, and the object that a user steps."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any, Protocol

import numpy as np
import numpy.typing as npt
from dolfinx import fem

from .._equation.readings import Readings
from .._meshes.nested import NestedMeshes
from .._support.checks import check_number, check_option
from .._support.parallel import check_same, shared_errors, single_threaded, total
from .._support.typing import Floats, Value
from .capacity import Capacity

SCHEMES = ("euler", "bdf2", "crank_nicolson")

# A step looks at a sample of large coefficients for changes, and this often at all of them.
STEPS_BETWEEN_CHECKS = 100


class Engine(Protocol):
    """A discretization in space, whose vectors have ``size`` entries. All calls are collective.

    Attributes:
        start: The initial state.
        error: The estimated relative L² error of the last state.
    """

    meshes: NestedMeshes
    capacity: Capacity
    start: Floats
    error: float

    @property
    def size(self) -> int:
        """The length of a state; `prepare` may add entries at the end."""

    def prepare(self, f: Value) -> AbstractContextManager[Any]:
        """Yield what `advance` needs of a source and the boundary values; an error undoes it."""

    def advance(
        self, forcing: Any, state: Floats, weight: float, rest: Floats, dt: float
    ) -> Floats:
        """Return the change of the state, given that ∂ₜu = weight · change + rest."""

    def blocks(self, state: Floats) -> Floats:
        """Return a state's values."""

    def means(self, state: Floats) -> Floats:
        """Return its means on the own cells."""

    def reader(self, readings: Readings) -> Callable[[Floats], Floats]:
        """Return a function from a state to this rank's share of the outputs."""


def check_arguments(meshes: NestedMeshes, dt: float, scheme: str) -> None:
    """Refuse a bad step or scheme. Collective."""
    with shared_errors(meshes.comm):
        check_number("dt", dt, 0, strict=True)
        check_option("scheme", scheme, SCHEMES)
        if not np.isfinite(2 / float(dt)):
            raise ValueError(f"dt must have a finite inverse, got {dt}")
    check_same(meshes.comm, dt=dt, scheme=scheme)


class Stepper:
    """Advances s ∂ₜu − div(κ∇u) + b·∇u + c u = f; ``create_stepper`` makes one.

    The first step of each scheme is one of backward Euler, which keeps the order and damps a rough
    start. All calls are collective, and so is setting ``dt``.

    Attributes:
        time: The present time; it starts at 0.
    """

    def __init__(self, engine: Engine, dt: float, scheme: str) -> None:
        self._engine, self._dt, self._scheme, self.time = engine, float(dt), scheme, 0.0
        self._state, self._steps, self._last_dt = engine.start, 0, 0.0
        self._change = self._rate = np.zeros_like(engine.start)

    @property
    def dt(self) -> float:
        """The length of the next step."""
        return self._dt

    @dt.setter
    def dt(self, value: float) -> None:
        check_arguments(self._engine.meshes, value, self._scheme)
        self._dt = float(value)

    @single_threaded()
    def step(self, f: Value = 0) -> None:
        """Advance by ``dt``. The source f and the boundary values are those of the new time.

        A step that raises leaves the stepper as it was.
        """
        engine, dt = self._engine, self._dt
        engine.capacity.check_current(glance=self._steps % STEPS_BETWEEN_CHECKS > 0)
        with engine.prepare(f) as forcing:
            state, (weight, rest) = self._padded(self._state), self._derivative()
            change = engine.advance(forcing, state, weight, rest, dt)
        self._state, self._change, self._rate = state + change, change, weight * change + rest
        self._last_dt, self._steps, self.time = dt, self._steps + 1, self.time + dt

    @single_threaded()
    def solution(self) -> fem.Function:
        """Return the present solution, as a new function in ``problem.function_space``."""
        blocks = self._engine.blocks(self._padded(self._state))
        return self._engine.meshes.blocks.join(blocks, "solution")

    def means(self) -> Floats:
        """Return its means on this rank's own coarse cells."""
        return self._engine.means(self._padded(self._state))

    @single_threaded()
    def prepare_outputs(
        self, *, points: npt.ArrayLike | None = None, functionals: Sequence[Any] = ()
    ) -> Callable[[], Floats]:
        """Return a function of no arguments that gives the present outputs, on every rank.

        The arguments are those of ``space.prepare_outputs``.
        """
        meshes = self._engine.meshes
        read = self._engine.reader(Readings(meshes, points, functionals))
        return lambda: total(meshes.comm, read(self._padded(self._state)))

    def estimate_error(self) -> float:
        """Return the estimated relative L² error against the fine stepper.

        A solution that has faded below a tenth of its largest norm counts as that large.
        """
        return self._engine.error

    def _derivative(self) -> tuple[float, Floats]:
        """Return the weight and the rest in ∂ₜu = weight · (new − present) + rest."""
        dt = self._dt
        if self._scheme == "euler" or self._steps == 0:
            return 1 / dt, np.zeros(self._engine.size)
        if self._scheme == "crank_nicolson":
            return 2 / dt, -self._padded(self._rate)
        share = dt / (dt + self._last_dt)
        return (1 + share) / dt, -share / self._last_dt * self._padded(self._change)

    def _padded(self, vector: Floats) -> Floats:
        return pad(vector, self._engine.size)


def pad(vector: Floats, size: int) -> Floats:
    """Return a vector with zeros for the entries that were added since it was made."""
    return vector if len(vector) == size else np.pad(vector, (0, size - len(vector)))
