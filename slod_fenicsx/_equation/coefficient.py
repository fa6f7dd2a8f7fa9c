"""What a stepper adds to the problem: the capacity s in s ∂ₜu, and a reaction."""

from typing import NamedTuple

import numpy as np

from .._support.checks import check_finite
from .._support.parallel import check_same, shared_errors
from .._support.quadrature import Quadrature
from .._support.typing import Floats, Value
from .._values.quadrature import carry_over
from .._values.user_value import Field
from .operator import Operator


class Coefficient(NamedTuple):
    """A capacity or a reaction, frozen.

    Attributes:
        values: A number, or the values at the operator's quadrature points.
        field: What the user gave; None if it was read from a checkpoint.
        was_followed: Whether it held a Constant or a Function before that checkpoint.
    """

    values: Floats | float
    field: Field | None = None
    was_followed: bool = False

    @property
    def is_uniform(self) -> bool:
        """Whether it is one number."""
        return np.ndim(self.values) == 0

    def moved(self, rule: Quadrature, operator: Operator) -> "Coefficient":
        """Return it at an operator's quadrature points, if it is given at those of a rule."""
        ours = operator.rule
        if isinstance(self.values, float) or rule.equals(ours):
            return self
        values = carry_over(self.values.reshape(-1, len(rule.points)), rule.points, ours.points)
        return self._replace(values=values.reshape(*self.values.shape[:2], len(ours.points)))

    def cell_means(self, operator: Operator) -> Floats:
        """Return its mean on every coarse cell. Collective."""
        if isinstance(self.values, float):
            return np.full(operator.cells.num_cells, self.values)
        return operator.cells.gather(operator.cell_means(self.values))


def freeze(operator: Operator, field: Field) -> Coefficient:
    """Sample a field. One that is named "capacity" must be positive. Collective."""
    meshes, points = operator.meshes, operator.sample_points
    uniform = field.uniform
    values = field.sample(points, meshes.children) if uniform is None else uniform
    with shared_errors(meshes.comm):
        check_finite(field.name, values)
        if field.name == "capacity" and (least := values.min(initial=np.inf)) <= 0:
            where = ""
            if uniform is None:
                cell, child, point = np.unravel_index(values.argmin(), values.shape)
                where = f" at x = {meshes.place(meshes.children[cell, child], points[point])}"
            raise ValueError(f"capacity must be positive everywhere, got {least:g}{where}")
    if uniform is None:
        return Coefficient(operator.by_cell(values), field)
    check_same(meshes.comm, **{field.name: float(uniform)})
    return Coefficient(float(uniform), field)


def freeze_both(
    operator: Operator, capacity: Value, reaction: Value
) -> tuple[Coefficient, Coefficient]:
    """Check and sample a user's arguments. Collective."""
    fields = (
        Field("capacity", capacity, operator.meshes),
        Field("reaction", reaction, operator.meshes),
    )
    return freeze(operator, fields[0]), freeze(operator, fields[1])


def sample(operator: Operator, field: Field) -> Floats:
    """Return a field at the operator's quadrature points. Collective."""
    return operator.by_cell(field.sample(operator.sample_points, operator.meshes.children))
