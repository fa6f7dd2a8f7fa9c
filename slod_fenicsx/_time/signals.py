"""How a run's data change in time, so that no long step passes over a pulse.

A *signal* is a number that follows the clock: the factor of a profile, or a random projection of a
value that does not separate. Signals are read at the times that equal steps would take.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_constants
from ufl.classes import Expr

from .._equation.coefficient import sample
from .._equation.equation import Equation
from .._equation.operator import Operator
from .._equation.parts import Part
from .._meshes.meshes import Meshes
from .._sources.point_source import PointSource
from .._sources.sources import LateSource, Source, check_form, kind_of, list_parts
from .._support.arrays import SAME_DATA, batches
from .._support.checks import check_finite
from .._support.memory import check_memory
from .._support.parallel import shared_errors, total
from .._support.progress import progress_bar
from .._support.rounding import HALF_PRECISION
from .._support.typing import Floats, Value
from .._values.expressions import Formula, is_uniform
from .._values.user_value import Field
from .coarse_engine import CoarseEngine
from .engine import Engine
from .separation import separate

# Returns a value's present samples, with a row for each own cell.
Reader = Callable[[], Floats]


class Signals:
    """The signals of a source, the boundary data and the coefficients. All calls are collective."""

    def __init__(self, engine: Engine, f: Value, clock: fem.Constant | None) -> None:
        self._engine, self._clock, self._comm = engine, clock, engine.operator.comm
        self._factors: list[Formula] = []
        self._readers: list[Callable[[], Floats]] = []
        self._times, self._table, self._scales = np.zeros(1), np.zeros((1, 0)), np.zeros(0)
        for expressions, read in self._list_values(f) if clock is not None else ():
            if expressions is None or not all(map(self._take_factors, expressions)):
                self._readers.append(read)

    def __bool__(self) -> bool:
        return bool(self._factors or self._readers)

    def record(self, start: float, end: float, count: int) -> None:
        """Read them at the ends of ``count`` equal steps."""
        assert self._clock is not None
        self._times = times = np.linspace(start, end, count + 1)
        first = len(self._factors)
        width = first + len(self._read(end))
        summary = f"dt asks for the data at {count} times"
        check_memory(self._comm, 24 * width * count, summary, "take a longer dt")
        self._table = table = np.empty((len(times), width))
        # The data of the start itself may be undefined, as no step takes them.
        for column, formula in enumerate(self._factors):
            for rows in batches(np.arange(1, len(times)), formula.size):
                table[rows, column] = formula.at(times[None, rows], clock=self._clock)
        rows_to_read = range(1, len(times) if self._readers else 1)
        for row in progress_bar(self._comm, "Reading the data", "time", rows_to_read):
            table[row, first:] = self._read(times[row])
        with shared_errors(self._comm):
            check_finite("f, the boundary data and the coefficients", table[1:])
        table[0] = 2 * table[1] - table[min(2, count)]
        self._scales = np.abs(table - np.median(table, axis=0)).mean(axis=0)

    def are_straight(self, start: float, end: float, tolerance: float) -> bool:
        """Tell whether all are linear between two times, to a fraction of their mean variation.

        A step that is shorter than dt may bend by as much more. So the one that crosses a jump is
        about ``tolerance`` times dt long, and a pulse keeps its integral to that fraction.
        """
        if not self:
            return True
        first = max(0, np.searchsorted(self._times, start, side="right") - 1)
        recorded = self._table[first : np.searchsorted(self._times, end) + 1]
        # A step's scheme reads the data at its end alone, and would not see when they jumped.
        inside = self._sample(start + (end - start) * np.array([HALF_PRECISION, 0.5, 1]))
        steps = (end - start) / (self._times[1] - self._times[0])
        sizes = np.maximum(self._scales, np.ptp(recorded, axis=0)) / min(steps, 1)
        return _is_straight(inside, tolerance * sizes) and (
            steps <= 1 + SAME_DATA or _is_straight(recorded, tolerance * self._scales)
        )

    def _sample(self, times: Floats) -> Floats:
        """Return a row of signals for each of a few times."""
        factors = [each.at(times[None], clock=self._clock) for each in self._factors]
        return np.column_stack([*factors, np.array(list(map(self._read, times)))])

    def _read(self, time: float) -> Floats:
        assert self._clock is not None
        self._clock.value = time
        return np.concatenate([np.empty(0), *(read() for read in self._readers)])

    def _take_factors(self, expression: Expr) -> bool:
        """Note the factors that hold the clock, and tell whether it stands nowhere else."""
        if not self._has_clock(expression):
            return True
        if expression.ufl_shape:
            entries = (expression[at] for at in np.ndindex(expression.ufl_shape))
            return is_uniform(expression) and all(map(self._take_factors, entries))
        terms = separate(expression, numbers=False)
        self._factors += [Formula(t.product()) for t in terms if self._has_clock(t.product())]
        return not any(self._has_clock(term.profile) for term in terms)

    def _has_clock(self, expression: Expr) -> bool:
        return any(each is self._clock for each in extract_constants(expression))

    def _list_values(self, f: Value) -> Iterator[tuple[list[Expr] | None, Reader]]:
        """Yield each value's UFL, or None if it calls NumPy; and a reader of its signals."""
        engine = self._engine
        operator, boundary = engine.operator, engine.equation.boundary

        def on_facets(part: Part, field: Field) -> Floats:
            return np.hstack(boundary.evaluate_part(part, field))

        for part in list_parts(f):
            load = functools.partial(_assemble, part, operator)
            yield _source_expressions(part, operator.meshes), self._projecting(load)
        for part in boundary.parts:
            yield (
                _expressions(part.data),
                self._projecting(functools.partial(on_facets, part, part.data)),
            )
            if part.coefficient:
                read = functools.partial(on_facets, part, part.coefficient.resampled())
                yield self._coefficient(_expressions(part.coefficient), part.coefficient, read)
        own = [each.field for each in engine.coefficients if each.field]
        for field in *engine.equation.cell_fields, *own:
            read = functools.partial(sample, operator, field.resampled())
            yield self._coefficient(_expressions(field), field, read)
        for form in engine.equation.users_forms:
            integrands = [each.integrand() for each in form.integrals()]
            yield self._coefficient(integrands, None, lambda: _row_norms(engine.equation))

    def _coefficient(
        self, expressions: list[Expr] | None, field: Field | None, read: Reader
    ) -> tuple[list[Expr] | None, Reader]:
        """A coarse step does no work on the fine mesh, so its coefficients are read at a sample."""
        engine = self._engine
        if not isinstance(engine, CoarseEngine):
            return expressions, self._projecting(read)
        expansion = engine.model.expansion

        def glance() -> Floats:
            parts = field.numpy_parts if field else []
            samples = [each.call_again(glance=True).ravel() for each in parts]
            sums = total(self._comm, [each @ _noise(len(each))[:, 0] for each in samples])
            return np.hstack([sums, expansion.weights(), expansion.misfit])

        return expressions, glance

    def _projecting(self, read: Reader) -> Callable[[], Floats]:
        return lambda: _project_rows(self._engine.operator, read())


def _is_straight(rows: Floats, bounds: Floats) -> bool:
    bends = np.abs(rows - np.linspace(rows[0], rows[-1], len(rows))).max(axis=0)
    return not (bends > bounds + SAME_DATA * np.abs(rows).max(axis=0)).any()


def _project_rows(operator: Operator, values: Floats) -> Floats:
    """Return three random projections of an array by own cell, on any partition. Collective."""
    coarse, size = operator.cells, int(np.prod(values.shape[1:]))
    rows = values.reshape(len(values), size) @ _noise(size)
    return total(operator.comm, (rows * _noise(coarse.num_cells)[coarse.own]).sum(axis=0))


@functools.lru_cache(maxsize=8)
def _noise(size: int) -> Floats:
    return np.random.default_rng(size).standard_normal((size, 3))


def _row_norms(equation: Equation) -> Floats:
    operator = equation.create_operator()
    return np.hstack([each.row_norms() for each in (operator.stiffness(), operator.mass())])


def _assemble(part: Any, operator: Operator) -> Floats:
    return Source("f", part, operator.meshes).assemble(operator)


def _expressions(field: Field) -> list[Expr] | None:
    return None if field.numpy_parts else [] if field.symbolic is None else [field.symbolic]


def _source_expressions(part: Any, meshes: Meshes) -> list[Expr] | None:
    if isinstance(part, PointSource | LateSource):
        given: Any = part.strengths if isinstance(part, PointSource) else part.factor
        strengths = [given] if isinstance(given, Expr) or not np.iterable(given) else given
        return [each for each in strengths if isinstance(each, Expr)]
    if kind_of(part) == "a value":
        return _expressions(Field("f", part, meshes, [meshes.shape]))
    with shared_errors(meshes.comm):
        form: ufl.Form = check_form("f", part, meshes).form
    return [each.integrand() for each in form.integrals()]
