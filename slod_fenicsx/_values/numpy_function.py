"""Values that are NumPy functions of x."""

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._meshes.meshes import Meshes
from .._support.arrays import digest
from .._support.checks import as_real_array, describe
from .._support.parallel import shared_errors
from .._support.typing import Floats, Ints
from .._support.watch import GLANCE
from .kinds import Kind, Shape, match_shape, pick
from .quadrature import carry_over

# Points at which a function shows its shape; no tensor has this many components.
PROBE_POINTS = 5

# The polynomial degree that quadrature allows for, as UFL does for sin x or exp x beyond that of x.
ASSUMED_DEGREE = 2


def limit_rule(wanted: int, element_degree: int) -> int:
    """Return a quadrature degree, as UFL's estimate can be huge.

    The limit is just above what the square of a NumPy function's interpolant takes.
    """
    return int(np.clip(wanted, 2, 2 * (element_degree + ASSUMED_DEGREE + 1)))


class NumPyFunction(Kind):
    """A function of x, which is called only where its values are needed.

    Args:
        name: The argument's name, for messages.
        meshes: The meshes.
        shapes: The shapes that its values may have.
        function: Takes points of shape (3, n).
        cell: A coarse cell on which it is defined. It is called there if it has a choice of shapes.
    """

    def __init__(
        self,
        name: str,
        meshes: Meshes,
        shapes: Sequence[Shape],
        function: Callable[[Floats], Any],
        cell: int,
    ) -> None:
        super().__init__(name, meshes, shapes[0])
        self.degree, self.numpy_parts = ASSUMED_DEGREE, [self]
        self._first_request: tuple[Floats, Ints, Ints | None] | None = None
        self._few_points: Floats | None = None
        self._function = function
        # Once frozen: by the cells asked for, each request's points and ``only``, and its values.
        self._remembered: dict[int, dict[int, tuple[Floats, Ints | None, Floats]]] | None = None
        if len(shapes) > 1:
            probe = np.zeros((PROBE_POINTS, 3))
            probe[:, : meshes.template.dim] = meshes.inner_point(cell)
            self.shape = self._call(probe, shapes).shape[1:]

    def freeze(self) -> None:
        """See `Field.freeze`."""
        self._remembered = self._remembered or {}

    def resampled(self) -> Kind:
        """See `Field.resampled`."""
        other = copy.copy(self)
        other._remembered, other.numpy_parts = None, [other]
        return other

    def call_again(self, *, glance: bool) -> Floats:
        """Return its present values where it was first sampled, or at a few of these points."""
        if self._first_request is None:
            return np.empty(0)
        points, cells, only = self._first_request
        if not glance:
            return self._call_at(points, cells, only)
        if self._few_points is None:
            some = np.linspace(
                0, cells.size - 1, min(cells.size, GLANCE // len(points) + 1)
            ).astype(int)
            x = self.meshes.coordinates(cells.ravel()[some], points)
            self._few_points = pick(x, None if only is None else only[some])[:, 0]
        return self._call(self._few_points.copy(), [self.shape])

    def evaluate(self, points: Floats, cells: Ints, only: Ints | None) -> Floats:
        """See `Field.sample`."""
        self._first_request = self._first_request or (points, cells, only)
        with shared_errors(self.meshes.comm):
            if self._remembered is None:
                return self._call_at(points, cells, only)
            flat, key = cells.ravel(), digest(points, *([] if only is None else [only]))
            requests = self._remembered.setdefault(digest(flat.astype(np.int64)), {})
            if key not in requests:
                first = next(iter(requests.values()), None)
                requests[key] = points, only, self._as_first_seen(first, points, flat, only)
            values = requests[key][2]
            return values.reshape(*cells.shape, *values.shape[1:])

    def _as_first_seen(self, first: Any, points: Floats, cells: Ints, only: Ints | None) -> Floats:
        """Return the values at new points. If the function has changed, the first ones stand."""
        if first is None or np.array_equal(self._call_at(first[0], cells, first[1]), first[2]):
            return self._call_at(points, cells, only)
        known, wanted = (x if some is None else x[some] for x, some in (first[:2], (points, only)))
        return carry_over(first[2], known, wanted)

    def _call_at(self, points: Floats, cells: Ints, only: Ints | None) -> Floats:
        x = pick(self.meshes.coordinates(cells, points), only)
        return self._call(x.reshape(-1, 3), [self.shape]).reshape(*x.shape[:-1], *self.shape)

    def _call(self, x: Floats, shapes: Sequence[Shape]) -> Floats:
        """Call the function on points of shape (n, 3); the result has n rows."""
        if len(x) == 0:
            return np.empty((0, *self.shape))
        try:
            result = self._function(np.ascontiguousarray(x.T))
        except Exception as error:
            raise ValueError(
                f"{self.name} must take points x of shape (3, n), but "
                f"{describe(self._function)} raised {error!r}"
            ) from error
        if isinstance(result, np.ndarray) and self._remembered is not None:
            result = result.copy()  # The function may hold on to it, and write to it again.
        values = np.moveaxis(self._stack(result, len(x), shapes == [()]), -1, 0)
        got = values.shape[1:]
        shape = next((each for each in shapes if got == (math.prod(each),)), got)
        shape = match_shape(self.name, self._function, shape, shapes, self.meshes.template.dim)
        return values.reshape(len(x), *shape)

    def _stack(self, result: Any, count: int, is_scalar: bool) -> Floats:
        """Make one array of a result whose components may be arrays or plain numbers."""
        is_short_list = isinstance(result, tuple | list) and 0 < len(result) <= 9
        if is_short_list and len(result) != (count if is_scalar else PROBE_POINTS):
            return np.stack([self._stack(component, count, is_scalar) for component in result])
        values = as_real_array(self.name, result)
        if values.ndim == 0:
            return np.full(count, values)
        if values.shape[-1] != count:
            raise ValueError(
                f"{self.name} must return one value a point, in the last axis, "
                f"got shape {values.shape} for {count} points"
            )
        return values
