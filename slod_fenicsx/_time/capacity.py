"""The capacity s in s ∂ₜu, and the initial value."""

import basix
import numpy as np
import ufl
from dolfinx import fem
from ufl.classes import Expr

from .._equation.forms import Terms, upwinded
from .._equation.operator import Operator
from .._equation.samples import fill
from .._meshes.nested import NestedMeshes
from .._support.exceptions import StaleSpaceError
from .._support.parallel import shared_errors
from .._support.typing import Floats, Value
from .._values.user_value import Field
from .._values.watch import Watch


class Capacity:
    """The capacity, frozen at the coefficients' quadrature points. All calls are collective.

    Attributes:
        samples: Its values, shape (own cells, template cells, points).
    """

    def __init__(self, operator: Operator, value: Value) -> None:
        self._operator, meshes = operator, operator.meshes
        field = Field("capacity", value, meshes)
        points = basix.make_quadrature(meshes.template.cell_type, operator.coefficients.degree)[0]
        self.samples = field.sample(np.asarray(points), meshes.children)
        self._watch = Watch([field])
        with shared_errors(meshes.comm):
            if (least := self.samples.min(initial=np.inf)) <= 0:
                cell, child, point = np.unravel_index(self.samples.argmin(), self.samples.shape)
                place = meshes.place(meshes.children[cell, child], np.asarray(points)[point])
                where = f" at x = {place}" if field.uniform is None else ""
                raise ValueError(f"capacity must be positive everywhere, got {least:g}{where}")

    def check_current(self, *, glance: bool) -> None:
        """Refuse a capacity, a coefficient or a mesh that has changed."""
        operator = self._operator
        operator.meshes.check_unmoved(glance=glance)
        for watch in operator.watch, self._watch:
            if name := watch.changed(operator.comm, glance=glance):
                raise StaleSpaceError(
                    f"{name} has changed in mid-run. Restore its values; or start a new stepper "
                    "from stepper.solution(), in a new space unless only the capacity changed"
                )

    def fine_form(self, u: Expr, v: Expr) -> ufl.Form:
        """Return the mass form on the fine mesh."""
        meshes, coefficients = self._operator.meshes, self._operator.coefficients
        function = meshes.create_function(meshes.fine, coefficients.element())
        fill(function, meshes.children, self.samples)
        return mass_form(coefficients.fine_terms, function, u, v)


def mass_form(terms: Terms, capacity: fem.Function, u: Expr, v: Expr) -> ufl.Form:
    """Return ∫ s u v, tested as a source is, since s ∂ₜu acts as one."""
    return capacity * u * upwinded(terms, v) * terms.dx


def interpolate_initial(meshes: NestedMeshes, value: Value) -> Floats:
    """Return the blocks of an initial value; where it jumps, a node takes the mean. Collective."""
    template, blocks = meshes.template, meshes.blocks
    field = Field("initial", value, meshes)
    if (uniform := field.uniform) is not None and np.isfinite(uniform):
        return np.full(blocks.dofs.shape, uniform)
    samples = field.sample(template.points[: template.num_vertices], meshes.children)
    counts = np.broadcast_to(1.0 * np.bincount(template.cells.ravel()), blocks.dofs.shape)
    return blocks.add_up(template.sum_to_nodes(samples)) / blocks.add_up(counts)
