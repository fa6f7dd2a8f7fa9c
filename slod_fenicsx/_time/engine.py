"""What the time schemes ask of a discretization in space."""

import numbers
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import sparse
from ufl.classes import Expr

from .._equation.coefficient import Coefficient
from .._equation.equation import Equation
from .._equation.operator import Operator
from .._sources.sources import LateSource
from .._support.typing import Floats, Value
from .schemes import History, pad


class Moment(NamedTuple):
    """A run at one time. A step makes a new one, and so can be taken back.

    Attributes:
        time: The time.
        steps: The steps that led here.
        state: The solution, as the engine's vector.
        history: What the scheme needs of the past.
        errors: What the engine's error estimate needs of it, or None if it makes no error.
    """

    time: float
    steps: int
    state: Floats
    history: History
    errors: Any


class Engine(Protocol):
    """M u′ + A u = F, for states of ``size`` entries. All calls are collective.

    Attributes:
        equation: The problem.
        operator: Its operator.
        coefficients: The capacity, and the stepper's own reaction.
        background: The constant c in the solution's size ‖u − c‖, to which errors are relative.
    """

    equation: Equation
    operator: Operator
    coefficients: tuple[Coefficient, Coefficient]
    background: float

    @property
    def size(self) -> int:
        """The length of a state; `prepare` may add entries at the end."""

    def start(self, initial: Floats) -> tuple[Floats, Any]:
        """Return the state and the ``errors`` for the blocks of an initial value."""

    def prepare(self, f: Value, *, glance: bool) -> AbstractContextManager[Any]:
        """Yield what `advance` needs of the present data; an exception in the block undoes it."""

    def advance(
        self, forcing: Any, moment: Moment, weight: float, rest: Floats, dt: float
    ) -> tuple[Floats, Any]:
        """Return the state's change and the new ``errors``, if ∂ₜu = weight · change + rest."""

    def accept(self, errors: Any) -> None:
        """Warn if these are large."""

    def relax(self, state: Floats, weight: float) -> Floats:
        """Return (weight · M + A)⁻¹ A state, with zero Dirichlet values."""

    def norm(self, state: Floats, level: float = 0.0) -> float:
        """Return about the L² norm of a state less a constant."""

    def blocks(self, state: Floats) -> Floats:
        """Return a state's values."""

    def means(self, state: Floats) -> Floats:
        """Return its means on the own cells."""

    def reduce(self, rows: sparse.csr_array) -> Any:
        """Return the matrix that does to states what these rows do to flattened blocks."""


def take_step(
    engine: Engine, scheme: str, forcing: Any, moment: Moment, dt: float, time: float
) -> Moment:
    """Return the moment after a step that ends at a time. Every run goes by it. Collective."""
    moment = moment._replace(state=pad(moment.state, engine.size))
    weight, rest = moment.history.derivative(scheme, dt, engine.size)
    change, errors = engine.advance(forcing, moment, weight, rest, dt)
    history = moment.history.after(scheme, dt, change, weight * change + rest)
    return Moment(time, moment.steps + 1, moment.state + change, history, errors)


def run_from_rest(
    engine: Engine, scheme: str, forcings: Iterable[Any], dt: float, errors: Any = None
) -> Iterator[Moment]:
    """Yield the moment after a step with each forcing, from u = 0 on. Collective."""
    moment = Moment(0.0, 0, np.zeros(engine.size), History((), (), np.zeros(0)), errors)
    for forcing in forcings:
        yield (moment := take_step(engine, scheme, forcing, moment, dt, moment.time + dt))


class State(LateSource):
    """A stepper's present solution as a source. A number or a ``fem.Constant`` may multiply it.

    Attributes:
        engine: The stepper's.
        present: Returns its state.
        factor: A number, or UFL.
    """

    # NumPy's numbers then leave the product to us.
    __array_ufunc__ = None

    def __init__(self, engine: Engine, present: Callable[[], Floats], factor: Any = 1) -> None:
        self.engine, self.present, self.factor = engine, present, factor

    def __mul__(self, factor: Any) -> "State":
        if not isinstance(factor, numbers.Real | Expr):
            return NotImplemented
        return State(
            self.engine,
            self.present,
            (factor if isinstance(factor, Expr) else float(factor)) * self.factor,
        )

    __rmul__ = __mul__

    def __neg__(self) -> "State":
        return self * -1

    def __truediv__(self, divisor: Any) -> "State":
        return self * (1 / divisor)

    def as_value(self) -> Expr:
        """Return its present value on the fine mesh. Collective."""
        blocks = self.engine.blocks(self.present())
        return self.factor * self.engine.operator.meshes.blocks.join(blocks, "state")
