"""A problem, as the inner code sees it."""

import dataclasses

import ufl

from .._meshes.nested import NestedMeshes
from .._support.quadrature import Quadrature
from .._support.watch import Watch
from .._values.user_value import Field
from .boundary_terms import Boundary
from .forms import Scheme, bilinear_form
from .operator import FacetTerms, Operator
from .parts import Part
from .samples import Coefficients, velocity_of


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
        self._operator = self.create_operator()
        boundary.evaluate()  # Bad data should fail here, not after the offline phase.

    def enriched(self) -> "Equation":
        """Return the same problem on elements of one degree more."""
        meshes = self.meshes.with_degree(self.meshes.template.degree + 1)
        return Equation(meshes, self._fields, self.boundary.parts, self.scheme)

    def with_rule(self, rule: Quadrature, *, reads_vertices: bool) -> "Equation":
        """Return the same problem with these members of its `Scheme`; itself, if they are so."""
        on_facets = [
            *self.boundary.operator_fields,
            *[velocity_of(self._fields)] * self.scheme.conservative,
        ]
        reads_vertices &= any(field.numpy_parts for field in on_facets)
        if rule.equals(self.rule) and reads_vertices == self.scheme.reads_vertices:
            return self
        scheme = self.scheme._replace(rule=rule, reads_vertices=reads_vertices)
        return Equation(self.meshes, self._fields, self.boundary.parts, scheme)

    @property
    def rule(self) -> Quadrature:
        """The quadrature rule of its operator."""
        return self._operator.coefficients.rule

    @property
    def cell_fields(self) -> list[Field]:
        """The coefficients within the cells."""
        return self._fields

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
        boundary, watch, outflow = self.boundary, Watch(self.operator_fields), None
        coefficients = Coefficients(self.meshes, self._fields, self.scheme, flow)
        if self.scheme.conservative:
            outflow = flow * boundary.outflow_matrices(velocity_of(self._fields))
        facets = FacetTerms(boundary.fixed, boundary.robin_matrices(), outflow)
        return Operator(coefficients, facets, watch)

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
