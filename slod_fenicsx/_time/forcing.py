"""Sources and boundary values, each reduced once to its steady solution.

With u* the steady solution for a step's data, the step solves M u′ + A (u − u*) = 0. So the load
never meets the ill-conditioned Galerkin matrix, and a long run ends at ``space.solve``.
"""

import functools
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from .._coarse.lift import Lift
from .._equation.boundary_terms import BoundaryData
from .._equation.parts import Part
from .._equation.point_source import PointSource
from .._equation.sources import Load, Source
from .._online.solution import Solution
from .._support.parallel import total
from .._support.typing import Floats, Value
from .._values.user_value import Field
from .enrichment import Joined, enrich, has_room
from .memory import Memory
from .reduction import Reduction
from .shapes import Shape, Terms, split_field
from .stepper import pad

# Boundary data count as a sum of earlier ones if less than this fraction of them is left.
NEW_SHAPE = 1e-7


class Forcing(NamedTuple):
    """Some data, reduced.

    Attributes:
        steady: The state of their steady solution u*.
        residual: Its residual, as a tested load.
    """

    steady: Floats
    residual: Floats


class _Span:
    """An orthonormal basis of the Dirichlet values, or of the facet loads, seen so far."""

    def __init__(self, *, is_dirichlet: bool) -> None:
        self.is_dirichlet = is_dirichlet
        self.shapes: list[Floats] = []
        self.lifts: list[Joined] = []


class Reducer:
    """Reduces the data of each step, and lets narrow ones join the basis. All calls are collective.

    Boundary data are known by their *coordinates* in two spans: that of the Dirichlet values, and
    that of the Neumann and Robin loads.
    """

    def __init__(self, reduction: Reduction) -> None:
        self._reduction, self._model = reduction, reduction.model
        self._meshes, self._boundary = self._model.operator.meshes, self._model.equation.boundary
        self._spans = _Span(is_dirichlet=True), _Span(is_dirichlet=False)
        self._points: dict[Hashable, Joined] = {}
        self._coordinates: Memory[list[Floats]] = Memory(self._meshes.comm)
        self._forcings: Memory[Forcing] = Memory(self._meshes.comm)

    @contextmanager
    def attempt(self) -> Iterator[None]:
        """Surround a step. If it raises, what has joined the basis meanwhile leaves again."""
        restore, points = self._reduction.checkpoint(), dict(self._points)
        counts = [len(span.shapes) for span in self._spans]
        try:
            yield
        except BaseException:
            restore()
            for span, count in zip(self._spans, counts, strict=True):
                del span.shapes[count:], span.lifts[count:]
            self._points, comm = points, self._meshes.comm
            self._coordinates, self._forcings = Memory(comm), Memory(comm)
            raise
        self._coordinates.forget_idle()
        self._forcings.forget_idle()

    def admit_source(self, name: str, terms: Terms) -> None:
        """Let the point sources of a split source join the basis."""
        if not has_room(self._reduction):
            return
        # All are checked before any joins, and one that is switched off can wait.
        loads = {
            key: self._split(name, value).points
            for factor, (key, value) in terms
            if factor and isinstance(value, PointSource) and key not in self._points
        }
        for key, load in loads.items():
            if has_room(self._reduction) and load is not None:
                self._points[key] = self._join_load(load, self._model.lifter.lift_load(load))

    def admit_data(self) -> list[Floats]:
        """Return the present boundary data's coordinates, and let new shapes join the basis."""
        sums = [np.empty(0), np.empty(0)]
        for part in self._boundary.parts:
            express = functools.partial(self._express_part, part)
            for factor, shape in split_field(part.data, self._meshes):
                coordinates = self._coordinates.get(shape, express) if factor else []
                for kind, found in enumerate(coordinates):
                    size = len(self._spans[kind].shapes)
                    sums[kind] = pad(sums[kind], size) + factor * pad(found, size)
        return sums

    def admit_values(self, values: Floats, negligible: float) -> Floats:
        """Return a state with these Dirichlet values, but for a rest below ``negligible``."""
        span = self._spans[0]
        coordinates = self._express(span, values, negligible)
        state = np.zeros(self._reduction.size)
        for coordinate, joined in zip(coordinates, span.lifts, strict=True):
            state[joined.place] = coordinate * joined.size
        return state

    def combine(self, name: str, terms: Terms, data: Sequence[Floats] = ()) -> Forcing:
        """Return the forcing of a split source and of boundary data, which have been admitted."""
        reduction, parts = self._reduction, list[tuple[float, Shape, Callable[[Any], Forcing]]]()
        for factor, shape in terms:
            joined = self._points.get(shape.key) if isinstance(shape.value, PointSource) else None
            parts.append((factor, shape, functools.partial(self._solve_source, name, joined)))
        for span, coordinates in zip(self._spans, data, strict=False):
            solve = functools.partial(self._solve_data, span)
            parts += [(x, Shape((span, i), i), solve) for i, x in enumerate(coordinates.tolist())]

        steady = np.zeros(reduction.size)
        residual = np.zeros(reduction.probes.count + reduction.num_extras)
        for factor, (key, value), make in parts:
            if factor:
                # What was made for a smaller basis is of no use.
                sized = Shape(None if key is None else (reduction.size, key), value)
                forcing = self._forcings.get(sized, make)
                steady += factor * forcing.steady
                residual += factor * forcing.residual
        return Forcing(steady, residual)

    def _express_part(self, part: Part, value: Any) -> list[Floats]:
        field = value if isinstance(value, Field) else Field(part.data.name, value, self._meshes)
        return list(map(self._express, self._spans, self._boundary.evaluate_part(part, field)))

    def _express(self, span: _Span, given: Floats, negligible: float = 0) -> Floats:
        comm, rest, found = self._meshes.comm, given.copy(), np.zeros(len(span.shapes))
        for _ in range(2):  # Once is not enough to make the rest orthogonal.
            products = total(comm, [np.vdot(shape, rest) for shape in span.shapes])
            for product, shape in zip(products, span.shapes, strict=True):
                rest -= product * shape
            found += products
        left, whole = np.sqrt(total(comm, [np.vdot(rest, rest), np.vdot(given, given)]))
        if left <= max(NEW_SHAPE * whole, negligible):
            return found
        shape, joined, lifter = rest / left, Joined(), self._model.lifter
        blocks = self._widen(shape)
        if span.is_dirichlet:
            lift = lifter.lift_data(BoundaryData(shape, 0 * shape))
            joined = enrich(self._reduction, lift, 0 * blocks, blocks)
        elif has_room(self._reduction):
            joined = self._join_load(blocks, lifter.lift_data(BoundaryData(0 * shape, shape)))
        span.shapes.append(shape)
        span.lifts.append(joined)
        return np.append(found, left)

    def _join_load(self, load: Floats, lift: Lift) -> Joined:
        """Let a load's lift join, unless it lies on Dirichlet nodes, where it does nothing."""
        is_free = self._widen(self._model.operator.own_fixed.astype(float)) == 0
        if not total(self._meshes.comm, float(load[is_free].any())):
            return Joined()
        return enrich(self._reduction, lift, load)

    def _widen(self, on_skeleton: Floats) -> Floats:
        return np.pad(on_skeleton, ((0, 0), (0, self._meshes.template.nodes_per_entity[-1])))

    def _split(self, name: str, f: Value) -> Load:
        model = self._model
        return Source(name, f, self._meshes).split(model.operator, model.interiors.polynomials)

    def _solve_source(self, name: str, joined: Joined | None, f: Value) -> Forcing:
        moments, spread, points = self._split(name, f)
        return self._solve(moments, spread if points is None else points, joined or Joined())

    def _solve_data(self, span: _Span, index: int) -> Forcing:
        load = None if span.is_dirichlet else self._widen(span.shapes[index])
        return self._solve(self._model.no_moments(), load, span.lifts[index])

    def _solve(self, moments: Floats, load: Floats | None, joined: Joined) -> Forcing:
        """Return the forcing of a polynomial source and a load, whose lift may be in the basis."""
        reduction, unlifted = self._reduction, None if joined.lifted else load
        solution = Solution.for_spread(self._model, moments, unlifted, joined.lifted)
        steady = pad(solution.all_coefficients[:, 0] / reduction.scales, reduction.size)
        steady[joined.place] += joined.size
        extra = total(self._meshes.comm, reduction.stiffness[len(reduction.scales) :] @ steady)
        taken = np.append(reduction.sketches[1] @ steady, extra)
        return Forcing(steady, reduction.test(moments, load) - taken)
