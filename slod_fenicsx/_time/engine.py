"""What the time schemes ask of a discretization in space."""

import numbers
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import AbstractContextManager
from typing import Any, NamedTuple, Protocol

from mpi4py import MPI

import numpy as np
from scipy import sparse
from ufl.classes import Expr

from .._equation.coefficient import Coefficient
from .._equation.equation import Equation
from .._equation.operator import Operator
from .._sources.sources import LateSource, list_parts
from .._support.checks import check_finite
from .._support.exceptions import StaleSpaceError
from .._support.parallel import check_same, shared_errors
from .._support.typing import Floats, Value
from .._support.watch import Watch
from .._values.expressions import evaluate_uniform, is_uniform
from .profiles import Split, split_source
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
        """The length of a state; `prepare` and `advance` may add entries at the end."""

    @property
    def version(self) -> Hashable:
        """Changes whenever `reduce` does."""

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

    def make_room(self, moment: Moment, *states: Floats) -> tuple[Any, ...]:
        """Return the last moment and some states, in a smaller basis if this one is full.

        All other states are then void.
        """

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
    history = moment.history.after(scheme, dt, change, weight * change + pad(rest, len(change)))
    return Moment(time, moment.steps + 1, pad(moment.state, len(change)) + change, history, errors)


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

    def uniform_factor(self) -> float | None:
        """Return the factor's present value, or None if it varies in space. Collective."""
        factor = self.factor
        if isinstance(factor, Expr) and (factor.ufl_shape or not is_uniform(factor)):
            return None
        with shared_errors(self.engine.operator.comm):
            value = evaluate_uniform(factor) if isinstance(factor, Expr) else np.array(factor)
            check_finite("f", value)
        return float(value)

    def as_value(self) -> Expr:
        """Return its present value on the fine mesh. Collective."""
        blocks = self.engine.blocks(self.present())
        return self.factor * self.engine.operator.meshes.blocks.join(blocks, "state")


def split_states(
    engine: Engine, f: Value, is_ours: Callable[[Any], bool]
) -> tuple[list[tuple[float, State]], Split]:
    """Return the states in a source that take no fine work, and its other terms. Collective.

    Those are the uniform multiples of the states of the engines that ``is_ours``.
    """
    states, others = [], []
    for part in list_parts(f):
        is_near = isinstance(part, State) and is_ours(part.engine)
        factor = part.uniform_factor() if is_near and not engine.equation.has_own_mass else None
        if factor is None:
            others.append(part)
        else:
            states.append((factor, part))
    check_same(engine.operator.comm, **{"the states in f": [factor for factor, _ in states]})
    return states, split_source("f", others, engine.operator.meshes)


def check_unchanged(watches: tuple[Watch, Watch], comm: MPI.Comm, *, glance: bool) -> None:
    """Refuse a change that a run does not follow, by a watch of values and one of NumPy's."""
    if name := watches[0].changed(comm, glance=glance):
        raise StaleSpaceError(
            f"{name} has changed in mid-run. Restore its values, or start a new stepper from "
            "stepper.solution(); one with a tolerance follows Constants"
        )
    if name := watches[1].changed(comm, glance=glance):
        raise StaleSpaceError(
            f"{name} is a NumPy function whose values have changed in mid-run, but a space "
            "samples it once. Write it in UFL with a Constant, which a stepper with a tolerance "
            "and a trained space follow; problem.create_stepper follows it as it is"
        )
