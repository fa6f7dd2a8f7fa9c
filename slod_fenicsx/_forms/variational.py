"""A user's own bilinear form and conditions."""

from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.classes import Expr

from .._clusters.dofs import Dofs, rebuild
from .._clusters.meshes import ClusterMeshes
from .._clusters.numbering import unroll
from .._equation.equation import Equation
from .._support.compat import JIT_OPTIONS
from .._support.parallel import total
from .._support.rounding import NEGLIGIBLE
from .._support.typing import Bools
from .._support.watch import Watch
from .._values.numpy_function import ASSUMED_DEGREE
from .assembly import Forms
from .conditions import GivenValues, RaisedValues
from .operator import FormOperator


class Variational(Equation):
    """`Equation` describes the members.

    Args:
        meshes: The clusters, whose marked dofs are those of the conditions.
        a: The bilinear form.
        mass: That of the time derivative.
        boundary: The conditions.
    """

    meshes: ClusterMeshes

    def __init__(self, meshes: ClusterMeshes, a: ufl.Form, mass: ufl.Form, boundary: Any) -> None:
        self.meshes, self.boundary, self.users_forms = meshes, boundary, (a, mass)
        self.operator_fields = [
            SimpleNamespace(
                name=name, inputs=[*each.constants(), *each.coefficients()], numpy_parts=()
            )
            for name, each in (("the form a", a), ("the form mass", mass))
        ]
        rule = meshes.template.quadrature(2 * meshes.template.degree + ASSUMED_DEGREE)
        self._forms = Forms(meshes, a, mass, rule)
        self._operator = operator = self.create_operator()
        _ = operator.tensors, boundary.evaluate()  # Bad values should fail here.

    def create_operator(self, flow: float = 1) -> FormOperator:
        """See `Equation.create_operator`. There is no velocity to scale."""
        forms, watch = self._forms, Watch(self.operator_fields)
        return FormOperator(forms, forms.values(), self.boundary.fixed, watch)

    def enriched(self) -> "Variational":
        """See `Equation.enriched`. A new dof is fixed if it depends on fixed ones alone."""
        lower, old = self.meshes, self.meshes.blocks.space
        space = lower.create_function(lower.fine, rebuild(lower.element, raise_by=1)).function_space
        dofs = Dofs(space.ufl_element())
        depends = np.abs(lower.dofs.tabulate(dofs.points)[0]) > NEGLIGIBLE
        depends &= dofs.components[:, None] == lower.dofs.components
        fixed = lower.blocks.join(lower.cells.as_blocks(self.boundary.fixed), "f")
        marked = fixed_dofs(space, ())
        marked[unroll(space.dofmap)] = ~((fixed.x.array[unroll(old.dofmap)] == 0) @ depends.T)
        meshes = lower.with_space(space, marked, couples_cells=couples_cells(self.users_forms))
        a, mass = (on_space(each, space) for each in self.users_forms)
        return Variational(meshes, a, mass, RaisedValues(meshes, lower, self.boundary))

    def resampled(self) -> "Variational":
        """See `Equation.resampled`."""
        return self

    def linear_in(self) -> list[list[Expr | None]]:
        """See `Equation.linear_in`."""
        return [[each.integrand() for each in form.integrals()] for form in self.users_forms]

    def bilinear_form(self) -> ufl.Form:
        """See `Equation.bilinear_form`."""
        return self.users_forms[0]

    def energy(self, v: Expr, squared_seminorm: float) -> float:
        """See `Equation.energy`."""
        a = self.bilinear_form()
        form = ufl.algorithms.expand_derivatives(ufl.replace(a, dict.fromkeys(a.arguments(), v)))
        share = 0 if form.empty() else fem.assemble_scalar(fem.form(form, jit_options=JIT_OPTIONS))
        return abs(float(total(self.meshes.comm, share)))


def create_variational(
    meshes: ClusterMeshes, a: ufl.Form, mass: ufl.Form, bcs: Sequence[fem.DirichletBC]
) -> Variational:
    """Return the equation of checked arguments. Collective."""
    space = a.arguments()[1].ufl_function_space()
    meshes = meshes.with_space(
        space, fixed_dofs(space, bcs), couples_cells=couples_cells([a, mass])
    )
    return Variational(meshes, a, mass, GivenValues(meshes, bcs))


def couples_cells(forms: Sequence[ufl.Form]) -> bool:
    """Tell whether any of some forms has an integral over interior facets."""
    return any(form.integrals_by_type("interior_facet") for form in forms)


def on_space(form: ufl.Form, space: fem.FunctionSpace) -> ufl.Form:
    """Return a form with its arguments in another space of the same shape."""
    return ufl.replace(
        form, {each: ufl.Argument(space, each.number()) for each in form.arguments()}
    )


def fixed_dofs(space: fem.FunctionSpace, bcs: Sequence[fem.DirichletBC]) -> Bools:
    """Tell which of this rank's dofs some conditions fix."""
    dofs = space.dofmap.index_map
    is_fixed = np.zeros(space.dofmap.index_map_bs * (dofs.size_local + dofs.num_ghosts), bool)
    for each in bcs:
        is_fixed[each.dof_indices()[0]] = True
    return is_fixed
