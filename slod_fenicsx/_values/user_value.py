"""The one place where a user's coefficient, source or boundary value is converted."""

import copy
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.classes import Expr

from .._meshes.meshes import Meshes
from .._support.checks import as_real_array, check_finite, describe
from .._support.parallel import check_same, shared_errors
from .._support.quadrature import Quadrature
from .._support.typing import Floats, Ints, Value
from .by_tag import ByTag
from .expressions import evaluate_uniform, without_variables
from .kinds import Kind, Shape, Symbolic, Uniform, match_shape
from .numpy_function import NumPyFunction
from .quadrature import rule_of
from .to_fine_mesh import Twins, find_inputs


class Field:
    """A value in any accepted form, seen as a function on the fine mesh. Collective.

    Numbers are copied, also from lists, arrays and dicts. Constants and Functions are followed.

    Attributes:
        name: The argument's name, for messages.
        shape: The shape of its value at a point.
        inputs: The Constants and Functions whose values it follows.
        degree: The polynomial degree that quadrature should allow for.
    """

    def __init__(
        self, name: str, value: Value, meshes: Meshes, shapes: Collection[Shape] = ((),)
    ) -> None:
        self.name, self._meshes = name, meshes
        with shared_errors(meshes.comm):
            self._kind = kind = _classify(name, value, meshes, list(shapes))
        self.shape, self.inputs, self.degree = kind.shape, kind.inputs, kind.degree
        summary = (type(kind).__name__, kind.shape, kind.degree, len(kind.inputs))
        check_same(meshes.comm, **{name: summary})

    @property
    def uniform(self) -> Floats | None:
        """A copy of the current value if it is the same everywhere by its type, else None."""
        return self._kind.uniform

    @property
    def cellwise(self) -> Floats | None:
        """A scalar's values on the own coarse cells if it is constant on each by its type."""
        return self._kind.cellwise

    @property
    def symbolic(self) -> Expr | None:
        """The UFL as given, on either mesh; None for numbers and for all that calls NumPy.

        A dict is the sum of its values, each cut off by ``meshes.indicator(tag)``.
        """
        return self._kind.symbolic

    @property
    def rules(self) -> list[Quadrature]:
        """The usual quadrature rules at whose fine points any of its inputs is given."""
        return [rule for each in self.inputs if (rule := rule_of(each, self._meshes))]

    @property
    def numpy_parts(self) -> list[NumPyFunction]:
        """The NumPy functions in it."""
        return self._kind.numpy_parts

    def resampled(self) -> "Field":
        """Return a copy that has forgotten the values of its NumPy functions."""
        other = copy.copy(self)
        other._kind = self._kind.resampled()
        return other

    def freeze(self) -> None:
        """From now on call a NumPy function once for each set of points, and keep its values."""
        self._kind.freeze()

    def sample(self, points: Floats, cells: Ints, only: Ints | None = None) -> Floats:
        """Evaluate at reference points of fine cells; shape (*cells.shape, points, *shape).

        For a flat list of cells, ``only`` may pick some of the points in each.
        """
        return self._kind.sample(points, cells, only)

    def interpolate(self) -> Floats:
        """Return its blocks; where it jumps, a node takes the mean."""
        if (uniform := self.uniform) is not None and np.isfinite(uniform).all():
            return self._meshes.cells.ones @ uniform.ravel()
        return self._meshes.interpolate(self.sample)

    def expression(self, element: Any = None) -> Expr:
        """Return the current value as UFL on the fine mesh.

        A NumPy function is interpolated into the discontinuous ``element``.
        """
        if not self.numpy_parts:
            return self._kind.expression(element)
        function = self._meshes.create_function(self._meshes.fine, element)
        cells = self._meshes.children.ravel()
        space = function.function_space
        values = self.sample(space.element.interpolation_points, cells)
        function.x.array.reshape(-1, *self.shape)[space.dofmap.list[cells]] = values
        return function

    def on_facets(self, element: Any, pairs: Ints, nodes: Ints, points: Floats) -> Expr:
        """Do the same for some facets, each a fine cell and its side.

        For each side, ``nodes`` has the element's nodes on it and ``points`` where to read them.
        """
        if not self.numpy_parts:
            return self._kind.expression(element)
        function, (cells, sides) = self._meshes.create_function(self._meshes.fine, element), pairs.T
        only = np.arange(nodes.size).reshape(nodes.shape)[sides]
        values = self.sample(points.reshape(nodes.size, -1), cells, only)
        dofs = function.function_space.dofmap.list[cells[:, None], nodes[sides]]
        function.x.array.reshape(-1, *self.shape)[dofs] = values
        return function

    def following(self, element: Any, twins: Twins, frozen: Expr) -> Expr:
        """Return such an expression with some Constants variable: `Twins` stand in their place."""
        return self._kind.following(element, twins, frozen)


def _classify(
    name: str, value: Value, meshes: Meshes, shapes: Sequence[Shape], cell: int = 0
) -> Kind:
    """Convert a value that is defined at least on one coarse ``cell``, and do not communicate."""
    if isinstance(value, Mapping):
        return _by_cell_tag(name, value, meshes, shapes)
    if isinstance(value, fem.Form | ufl.Form):
        advice = "; as a source, pass its UFL" * isinstance(value, fem.Form)
        raise TypeError(f"{name} must be a value at each point, got a form{advice}")
    dim = meshes.template.dim
    if _holds_ufl(value):
        value = without_variables(_as_expression(name, value))
        if ufl.domain.extract_domains(value):
            shape = match_shape(name, value, value.ufl_shape, shapes, dim)
            kind = Uniform if isinstance(value, fem.Constant) else Symbolic
            return kind(name, meshes, shape, value)
        find_inputs(name, value, meshes)
        value = evaluate_uniform(value)
    if callable(value):
        return NumPyFunction(name, meshes, shapes, value, cell)
    numbers = as_real_array(name, value).copy()
    check_finite(name, numbers)
    if numbers.shape == () and numbers == 0:
        numbers = np.zeros(shapes[0])
    return Uniform(name, meshes, match_shape(name, value, numbers.shape, shapes, dim), numbers)


def _holds_ufl(value: Any) -> bool:
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = value.tolist()
    if isinstance(value, tuple | list):
        return any(map(_holds_ufl, value))
    return isinstance(value, Expr)


def _as_expression(name: str, value: Any) -> Expr:
    value = value.tolist() if isinstance(value, np.ndarray) else value
    try:
        return value if isinstance(value, Expr) else ufl.as_tensor(value)
    except ValueError as error:
        raise TypeError(
            f"{name} must hold numbers and UFL of one shape, got {describe(value)}: {error}"
        ) from None


def _by_cell_tag(
    name: str, values: Mapping[int, Value], meshes: Meshes, shapes: Sequence[Shape]
) -> ByTag:
    tags = meshes.tags
    if tags.coarse_cells is None:
        raise ValueError(f"{name} is given by cell tag, but {meshes.maker} got no cell_tags")
    if set(values) != set(tags.first_cells):
        raise ValueError(
            f"{name} has values for tags {list(values)}; the mesh has {list(tags.first_cells)}"
        )
    if not tags.cover_all_cells:
        raise ValueError(f"{name} is given by cell tag, but some cells have no tag")
    pieces = {
        tag: _classify(f"{name}[{tag}]", values[tag], meshes, shapes, cell)
        for tag, cell in tags.first_cells.items()
    }
    return ByTag(name, meshes, pieces)
