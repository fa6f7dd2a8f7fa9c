"""What every kind of value can do, and the kinds that are numbers or UFL."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.classes import Expr

from .._meshes.meshes import Meshes
from .._support.checks import describe
from .._support.compat import JIT_OPTIONS
from .._support.parallel import shared_errors
from .._support.typing import Floats, Ints, Value
from .expressions import estimate_degree
from .quadrature import points_of
from .to_fine_mesh import Twins, find_inputs, move_to_fine_mesh

Shape = tuple[int, ...]


class Kind(ABC):
    """One way to give a value. `Field` describes the members."""

    def __init__(self, name: str, meshes: Meshes, shape: Shape) -> None:
        self.name, self.meshes, self.shape = name, meshes, shape
        self.inputs: list[fem.Constant | fem.Function] = []
        self.degree = 0
        self.numpy_parts: list[Any] = []

    @property
    def uniform(self) -> Floats | None:
        """See `Field.uniform`."""
        return None

    @property
    def cellwise(self) -> Floats | None:
        """See `Field.cellwise`."""
        return None

    @property
    def symbolic(self) -> Expr | None:
        """See `Field.symbolic`."""
        return None

    def freeze(self) -> None:  # noqa: B027
        """See `Field.freeze`."""

    def resampled(self) -> "Kind":
        """See `Field.resampled`."""
        return self

    @abstractmethod
    def evaluate(self, points: Floats, cells: Ints, only: Ints | None) -> Floats:
        """See `Field.sample`."""

    def expression(self, element: Any) -> Expr:
        """See `Field.expression`. A kind that calls NumPy has none."""
        raise TypeError(f"{self.name} is no UFL expression")

    def following(self, element: Any, twins: Twins, frozen: Expr) -> Expr:
        """See `Field.following`; ``frozen`` is the expression for the present values."""
        if not any(id(each) in twins for each in self.inputs):
            return frozen
        return move_to_fine_mesh(self.symbolic, self.meshes, points_of(element), twins)

    def sample(self, points: Floats, cells: Ints, only: Ints | None) -> Floats:
        """Evaluate, and refuse values that are not finite."""
        values = self.evaluate(points, cells, only)
        with shared_errors(self.meshes.comm):
            if not (finite := np.isfinite(values)).all():
                index = np.unravel_index(finite.argmin(), finite.shape)
                point = index[cells.ndim] if only is None else only[index[:2]]
                x = self.meshes.place(cells[index[: cells.ndim]], points[point])
                raise ValueError(
                    f"{self.name} must be finite everywhere, got {values[index]} near x = {x}"
                )
        return values


class Uniform(Kind):
    """Numbers, or a Constant."""

    def __init__(
        self, name: str, meshes: Meshes, shape: Shape, value: Floats | fem.Constant
    ) -> None:
        super().__init__(name, meshes, shape)
        self._value = value
        if isinstance(value, fem.Constant):
            self.inputs = find_inputs(name, value, meshes)

    @property
    def uniform(self) -> Floats:
        """See `Field.uniform`."""
        numbers = self.inputs[0].value if self.inputs else self._value
        return np.array(numbers, np.float64).reshape(self.shape)

    @property
    def cellwise(self) -> Floats:
        """See `Field.cellwise`."""
        return np.full(len(self.meshes.children), self.uniform)

    @property
    def symbolic(self) -> Expr | None:
        """See `Field.symbolic`."""
        return _reshape(self.inputs[0], self.shape) if self.inputs else None

    def evaluate(self, points: Floats, cells: Ints, only: Ints | None) -> Floats:
        """See `Field.sample`."""
        counts = (*cells.shape, len(points)) if only is None else only.shape
        return np.broadcast_to(self.uniform, (*counts, *self.shape))

    def expression(self, element: Any) -> Expr:
        """See `Field.expression`."""
        return fem.Constant(self.meshes.fine, self.uniform)


class Symbolic(Kind):
    """A UFL expression, which may be just a Function."""

    def __init__(self, name: str, meshes: Meshes, shape: Shape, value: Expr) -> None:
        super().__init__(name, meshes, shape)
        self.inputs = find_inputs(name, value, meshes)
        self._value = _reshape(value, shape)
        self.degree = estimate_degree(self._value)

    @property
    def cellwise(self) -> Floats | None:
        """See `Field.cellwise`."""
        if isinstance(self._value, fem.Function):
            space, element = self._value.function_space, self._value.ufl_element()
            is_constant = element.embedded_superdegree == 0 and not element.is_quadrature
            if space.mesh is self.meshes.coarse and is_constant:
                # In a Legendre variant the one basis function need not be 1.
                height = element.tabulate(0, self.meshes.template.midpoint).item()
                dofs = space.dofmap.list[: len(self.meshes.children), 0]
                return height * self._value.x.array[dofs]
        return None

    @property
    def symbolic(self) -> Expr:
        """See `Field.symbolic`."""
        return self._value

    def evaluate(self, points: Floats, cells: Ints, only: Ints | None) -> Floats:
        """See `Field.sample`."""
        expression = move_to_fine_mesh(self._value, self.meshes, points)
        for each in ufl.algorithms.extract_type(expression, ufl.classes.GeometricFacetQuantity):
            raise ValueError(
                f"{self.name} holds a {type(each).__name__}, which only Neumann and Robin data may"
            )
        evaluator = fem.Expression(expression, points, self.meshes.comm, jit_options=JIT_OPTIONS)
        values = evaluator.eval(self.meshes.fine, cells.ravel())
        return pick(values.reshape(*cells.shape, len(points), *self.shape), only)

    def expression(self, element: Any) -> Expr:
        """See `Field.expression`."""
        return move_to_fine_mesh(self._value, self.meshes, points_of(element))


def match_shape(name: str, value: Value, got: Shape, shapes: Sequence[Shape], dim: int) -> Shape:
    """Return the one of ``shapes`` that a value's shape stands for, or refuse the value."""
    if got in shapes:
        return got
    for shape in shapes:
        if math.prod(got) == math.prod(shape) == 1:
            return shape
    wanted = " or ".join(f"of shape {shape}" if shape else "a scalar" for shape in shapes)
    raise ValueError(
        f"{name} must be {wanted} on this {dim}D mesh, got shape {got}: {describe(value)}"
    )


def pick(values: Floats, only: Ints | None) -> Floats:
    """Take some of each cell's points from values of shape (cells, points, ...), or all."""
    return values if only is None else values[np.arange(len(only))[:, None], only]


def _reshape(value: Expr, shape: Shape) -> Expr:
    """Give a value that has one entry the other shape that is wanted of it."""
    if value.ufl_shape == shape:
        return value
    entry = value[(0,) * len(value.ufl_shape)] if value.ufl_shape else value
    return ufl.as_vector([entry]) if shape else entry
