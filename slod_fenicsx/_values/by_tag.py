"""Values that are given piece by piece, for the tags of the cells."""

import functools
import operator
from typing import Any

import numpy as np
import ufl
from ufl.classes import Expr

from .._meshes.meshes import Meshes
from .._support.typing import Floats, Ints
from .expressions import is_uniform
from .kinds import Kind
from .to_fine_mesh import Twins


class ByTag(Kind):
    """A value for each cell tag, each evaluated on its own cells alone.

    Among tensors a scalar stands for that multiple of the identity.
    """

    def __init__(self, name: str, meshes: Meshes, pieces: dict[int, Kind]) -> None:
        super().__init__(name, meshes, max(piece.shape for piece in pieces.values()))
        self._tags = sorted(pieces)
        self._pieces = [pieces[tag] for tag in self._tags]
        self._piece_of_cell = np.searchsorted(self._tags, meshes.tags.of_own_cells)
        self._varying = {i: piece for i, piece in enumerate(self._pieces) if piece.uniform is None}
        self.inputs = [each for piece in self._pieces for each in piece.inputs]
        self.degree = max(piece.degree for piece in self._pieces)
        self.numpy_parts = [each for piece in self._pieces for each in piece.numpy_parts]

    @property
    def cellwise(self) -> Floats | None:
        """See `Field.cellwise`."""
        values = self._table()[self._piece_of_cell]
        for number, piece in self._varying.items():
            if (its_values := piece.cellwise) is None:
                return None
            np.copyto(values, its_values, where=self._piece_of_cell == number)
        return values

    @property
    def symbolic(self) -> Expr | None:
        """See `Field.symbolic`."""
        if self.numpy_parts:
            return None
        terms = []
        for tag, piece in zip(self._tags, self._pieces, strict=True):
            value = piece.symbolic
            if value is None:
                numbers = np.asarray(piece.uniform).tolist()
                value = ufl.as_tensor(numbers) if piece.shape else ufl.as_ufl(numbers)
            value, inside = self._widen_expression(value), self.meshes.indicator(tag)
            # A product would keep the NaNs that a piece may have on other cells.
            within = ufl.conditional(ufl.gt(inside, 0.5), value, 0 * value)
            terms.append(inside * value if is_uniform(value) else within)
        return functools.reduce(operator.add, terms)

    def freeze(self) -> None:
        """See `Field.freeze`."""
        for piece in self._pieces:
            piece.freeze()

    def resampled(self) -> Kind:
        """See `Field.resampled`."""
        pieces = [piece.resampled() for piece in self._pieces]
        return ByTag(self.name, self.meshes, dict(zip(self._tags, pieces, strict=True)))

    def evaluate(self, points: Floats, cells: Ints, only: Ints | None) -> Floats:
        """See `Field.sample`."""
        numbers = self._piece_of_cell[self.meshes.parents[cells]]
        count = len(points) if only is None else only.shape[1]
        values = self._table()[:, None].repeat(count, axis=1)[numbers]
        for number, piece in self._varying.items():
            mine = numbers == number
            its_values = piece.sample(points, cells[mine], None if only is None else only[mine])
            values[mine] = self._widen(piece, its_values)
        return values

    def expression(self, element: Any) -> Expr:
        """See `Field.expression`."""
        expression = self._on_fine_cells(self._table())
        if not self._varying:
            return expression
        numbers = self._on_fine_cells(np.arange(len(self._pieces)))
        for number, piece in self._varying.items():
            # Unlike a product with an indicator, this drops the NaNs of a piece on other cells.
            value = self._widen_expression(piece.expression(element))
            expression = ufl.conditional(ufl.lt(abs(numbers - number), 0.5), value, expression)
        return expression

    def following(self, element: Any, twins: Twins, frozen: Expr) -> Expr:
        """See `Field.following`."""
        if not any(id(each) in twins for each in self.inputs):
            return frozen
        numbers = self._on_fine_cells(np.arange(len(self._pieces)))
        for number, piece in enumerate(self._pieces):
            if (value := piece.following(element, twins, frozen)) is not frozen:
                frozen = ufl.conditional(
                    ufl.lt(abs(numbers - number), 0.5), self._widen_expression(value), frozen
                )
        return frozen

    def _table(self) -> Floats:
        """Return the present value of each uniform piece, and zero for the others."""
        table = np.zeros((len(self._pieces), *self.shape))
        for number, piece in enumerate(self._pieces):
            if (value := piece.uniform) is not None:
                table[number] = self._widen(piece, value)
        return table

    def _on_fine_cells(self, table: Floats | Ints) -> Expr:
        meshes, shape = self.meshes, table.shape[1:]
        function = meshes.create_function(meshes.fine, meshes.template.element("DG", 0, shape))
        dofs = function.function_space.dofmap.list[meshes.children, 0]
        function.x.array.reshape(-1, *shape)[dofs] = table[self._piece_of_cell, None]
        return function

    def _widen(self, piece: Kind, values: Floats) -> Floats:
        if piece.shape == self.shape:
            return values
        return np.multiply.outer(values, np.eye(self.shape[0]))

    def _widen_expression(self, value: Expr) -> Expr:
        return value if value.ufl_shape == self.shape else value * ufl.Identity(self.shape[0])
