"""A problem, as the inner code sees it."""

import dataclasses

import ufl

from .._meshes.nested import NestedMeshes
from .._support.quadrature import Quadrature
from .._values.user_value import Field
from .boundary_terms import Boundary
from .forms import Scheme, bilinear_form
from .operator import Operator
from .parts import Part
from .samples import velocity_of


class Equation:
    """The coefficients and the conditions, whose values a user may change. Collective."""

    def __init__(
        self, meshes: NestedMeshes, fields: list[Field], parts: list[Part], scheme: Scheme
    ) -> None:
        self.meshes = meshes
        self.boundary = boundary = Boundary(meshes, parts, scheme)
        self._fields, self.scheme = fields, scheme
        for field in (*fields, *boundary.operator_fields):
            field.freeze()
        self._operator = Operator(meshes, fields, boundary, scheme)
        boundary.evaluate()  # Bad data should fail here, not after the offline phase.

    def with_degree(self, degree: int) -> "Equation":
        """Return the same problem on elements of another degree."""
        meshes = self.meshes.with_degree(degree)
        return Equation(meshes, self._fields, self.boundary.parts, self.scheme)

    def with_rule(self, rule: Quadrature) -> "Equation":
        """Return the same problem under a quadrature rule; itself, if that is its own."""
        if rule.equals(self.rule):
            return self
        scheme = self.scheme._replace(rule=rule)
        return Equation(self.meshes, self._fields, self.boundary.parts, scheme)

    @property
    def rule(self) -> Quadrature:
        """The quadrature rule of its operator."""
        return self._operator.coefficients.rule

    @property
    def operator_fields(self) -> list[Field]:
        """The coefficients, those of the Robin conditions included."""
        return [*self._fields, *self.boundary.operator_fields]

    def resampled(self) -> "Equation":
        """Return the same problem, with the NumPy functions among its coefficients called anew."""
        parts = [
            dataclasses.replace(part, coefficient=part.coefficient and part.coefficient.resampled())
            for part in self.boundary.parts
        ]
        return Equation(
            self.meshes, [each.resampled() for each in self._fields], parts, self.scheme
        )

    def create_operator(self, flow: float = 1) -> Operator:
        """Return a new operator for the present values, with the velocity times ``flow``."""
        return Operator(self.meshes, self._fields, self.boundary, self.scheme, flow)

    def current_operator(self) -> Operator:
        """Return the operator for the present values of the coefficients."""
        self.meshes.check_unmoved()
        if self._operator.watch.changed(self.meshes.comm):
            self._operator = self.create_operator()
        return self._operator

    def bilinear_form(self) -> ufl.Form:
        """Return a(u, v) on the fine space: all of the operator but the Robin terms."""
        space = self.meshes.blocks.space
        u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
        form = bilinear_form(self.current_operator().coefficients.fine_terms, u, v)
        if self.scheme.conservative:
            form += self.boundary.outflow(velocity_of(self._fields)) * u * v * ufl.ds(space.mesh)
        return form
