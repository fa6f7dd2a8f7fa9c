"""The one place where a user's coefficient, source or boundary value is converted."""

from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.classes import Expr

from .._meshes.nested import NestedMeshes
from .._support.checks import as_real_array, check_finite, describe
from .._support.compat import JIT_OPTIONS
from .._support.parallel import check_same, shared_errors
from .._support.typing import Floats, Ints, Value
from .to_fine_mesh import find_inputs, move_to_fine_mesh

Shape = tuple[int, ...]

# Points at which a NumPy function shows its shape; no tensor has this many components.
PROBE_POINTS = 5


class Field:
    """A value in any accepted form, seen as a function on the fine mesh. Collective.

    Attributes:
        name: The argument's name, for messages.
        shape: The shape of its value at a point.
        inputs: The Constants and Functions whose values it follows.
    """

    def __init__(
        self, name: str, value: Value, meshes: NestedMeshes, shapes: Collection[Shape] = ((),)
    ) -> None:
        self.name = name
        self._meshes = meshes
        self._numbers: Floats | None = None
        self._callable: Callable[[Floats], Any] | None = None
        self._symbolic: Any = None
        self.inputs: list[fem.Constant | fem.Function] = []
        if isinstance(value, Mapping):
            value = _from_cell_tags(name, value, meshes)
        with shared_errors(meshes.comm):
            self._classify(value)
            self._match_shape(value, shapes)
        kind = "a function of x" if self._callable else type(self._symbolic).__name__
        check_same(meshes.comm, **{name: (self._numbers is None and kind, self.shape)})

    @property
    def uniform(self) -> Floats | None:
        """A copy of the current value if it is the same everywhere by its type, else None."""
        if isinstance(self._symbolic, fem.Constant):
            return np.array(self._symbolic.value, np.float64).reshape(self.shape)
        return None if self._numbers is None else self._numbers.reshape(self.shape).copy()

    @property
    def cellwise(self) -> Floats | None:
        """A scalar's values on the own coarse cells if it is constant on each by its type."""
        count = len(self._meshes.children)
        if (uniform := self.uniform) is not None:
            return np.full(count, uniform)
        if isinstance(self._symbolic, fem.Function):
            space = self._symbolic.function_space
            if space.mesh is self._meshes.coarse and space.ufl_element().embedded_superdegree == 0:
                return self._symbolic.x.array[space.dofmap.list[:count, 0]].astype(np.float64)
        return None

    @property
    def degree(self) -> int:
        """The polynomial degree that quadrature should allow for."""
        if self._symbolic is not None:
            return int(ufl.algorithms.estimate_total_polynomial_degree(self._symbolic))
        return 0 if self._callable is None else 2

    def sample(self, points: Floats, cells: Ints, only: Ints | None = None) -> Floats:
        """Evaluate at reference points of fine cells; shape (*cells.shape, points, *shape).

        For a flat list of cells, ``only`` may pick some of the points in each.
        """
        meshes = self._meshes
        pick: Any = ... if only is None else (np.arange(len(cells))[:, None], only)
        shape = (*cells.shape, len(points), *self.shape)
        if self._symbolic is not None and self.uniform is None:
            evaluator = self._evaluator(points)
            values = evaluator.eval(meshes.fine, cells.ravel()).reshape(shape)[pick]
        with shared_errors(meshes.comm):
            if (uniform := self.uniform) is not None:
                values = np.broadcast_to(uniform, shape)[pick]
            elif self._callable is not None:
                geometry = meshes.fine.geometry
                corners = geometry.x[geometry.dofmaps[0][cells]]
                x = (meshes.template.hats_at(points) @ corners)[pick]
                values = self._call(x.reshape(-1, 3)).reshape(*x.shape[:-1], *self.shape)
            check_finite(self.name, values)
        return values

    def expression(self, element: Any = None, cells: Ints | None = None) -> Expr:
        """Return the current value as UFL on the fine mesh.

        A NumPy function is interpolated into the discontinuous ``element``, on ``cells`` or on all.
        """
        meshes = self._meshes
        if (uniform := self.uniform) is not None:
            return fem.Constant(meshes.fine, uniform)
        if self._symbolic is not None:
            return move_to_fine_mesh(self._symbolic, meshes)
        cells = meshes.children.ravel() if cells is None else cells
        function = meshes.create_function(meshes.fine, element)
        space = function.function_space
        values = self.sample(space.element.interpolation_points, cells)
        function.x.array.reshape(-1, *self.shape)[space.dofmap.list[cells]] = values
        return function

    def _evaluator(self, points: Floats) -> fem.Expression:
        expression = self.expression()
        if ufl.algorithms.extract_type(expression, ufl.FacetNormal):
            raise ValueError(
                f"{self.name} holds a FacetNormal, which only Neumann and Robin data may"
            )
        return fem.Expression(expression, points, self._meshes.comm, jit_options=JIT_OPTIONS)

    def _classify(self, value: Value) -> None:
        if isinstance(value, tuple | list) and _holds_ufl(value):
            value = ufl.as_tensor(value)
        if isinstance(value, Expr):
            self.inputs = find_inputs(self.name, value, self._meshes)
            self.shape: Shape = value.ufl_shape
            if ufl.domain.extract_domains(value):
                self._symbolic = value
                return
            entries = [value((), component=index) for index in np.ndindex(self.shape)]
            value = np.reshape(entries, self.shape)
        if callable(value):
            self._callable = value
            probe = np.zeros((PROBE_POINTS, 3))
            probe[:, : self._meshes.template.dim] = self._meshes.topology.midpoints[0]
            self.shape = self._call(probe).shape[1:]
        else:
            self._numbers = as_real_array(self.name, value).copy()
            self.shape = self._numbers.shape
            check_finite(self.name, self._numbers)

    def _match_shape(self, value: Value, shapes: Collection[Shape]) -> None:
        """Accept the usual shorthands for a shape, and refuse the rest."""
        if self.shape in shapes:
            return
        for shape in shapes:
            flattened = self._callable is not None and self.shape == (np.prod(shape),)
            if flattened or np.prod(self.shape) == np.prod(shape) == 1:
                if self._symbolic is not None and not isinstance(self._symbolic, fem.Constant):
                    entry = self._symbolic[(0,) * len(self.shape)] if self.shape else self._symbolic
                    self._symbolic = ufl.as_vector([entry]) if shape else entry
                self.shape = shape
                return
            if self._numbers is not None and self.shape == () and self._numbers == 0:
                self._numbers, self.shape = np.zeros(shape), shape
                return
        wanted = " or ".join(f"of shape {shape}" if shape else "a scalar" for shape in shapes)
        raise ValueError(
            f"{self.name} must be {wanted} on this {self._meshes.template.dim}D mesh, "
            f"got shape {self.shape}: {describe(value)}"
        )

    def _call(self, x: Floats) -> Floats:
        """Call the NumPy function on points of shape (n, 3); the result has n rows."""
        assert self._callable is not None
        if len(x) == 0:
            return np.empty((0, *self.shape))
        try:
            result = self._callable(np.ascontiguousarray(x.T))
        except Exception as error:
            raise ValueError(
                f"{self.name} must take points x of shape (3, n), but "
                f"{describe(self._callable)} raised {error!r}"
            ) from error
        return np.moveaxis(self._stack(result, len(x)), -1, 0)

    def _stack(self, result: Any, count: int) -> Floats:
        """Make one array of a result whose components may be arrays or plain numbers."""
        if isinstance(result, tuple | list) and len(result) <= 9 and len(result) != PROBE_POINTS:
            return np.stack([self._stack(component, count) for component in result])
        values = as_real_array(self.name, result)
        if values.ndim == 0:
            return np.full(count, values)
        if values.shape[-1] != count:
            raise ValueError(
                f"{self.name} must return one value a point, in the last axis, "
                f"got shape {values.shape} for {count} points"
            )
        return values


def _holds_ufl(value: Any) -> bool:
    if isinstance(value, tuple | list):
        return any(map(_holds_ufl, value))
    return isinstance(value, Expr)


def _from_cell_tags(name: str, values: Mapping[int, Any], meshes: NestedMeshes) -> fem.Function:
    """Turn a value for each cell tag into a cellwise function on the coarse mesh."""
    tags, count = meshes.tags.coarse_cells, len(meshes.children)
    with shared_errors(meshes.comm):
        if tags is None:
            raise ValueError(f"{name} is given by cell tag, but create_mesh_pair got no cell_tags")
        table = as_real_array(name, list(values.values()))
    present = sorted(set().union(*meshes.comm.allgather(set(tags.values.tolist()))))
    rows = np.full(count, -1)
    with shared_errors(meshes.comm):
        if set(values) != set(present):
            raise ValueError(f"{name} has values for tags {list(values)}; the mesh has {present}")
        for row, tag in enumerate(values):
            cells = tags.find(tag)
            rows[cells[cells < count]] = row
        if (rows < 0).any():
            raise ValueError(f"{name} is given by cell tag, but some cells have no tag")
    function = meshes.create_function(
        meshes.coarse, meshes.template.element("DG", 0, table.shape[1:])
    )
    dofs = function.function_space.dofmap.list[:count, 0]
    function.x.array.reshape(-1, *table.shape[1:])[dofs] = table[rows]
    return function
