"""Convection and diffusion, given by coefficients and conditions."""

import dataclasses
from collections.abc import Sequence
from typing import Self

import ufl
from dolfinx import fem
from ufl.classes import Expr

from .._meshes.meshes import Meshes
from .._meshes.nested import NestedMeshes
from .._support.parallel import total
from .._support.quadrature import Quadrature
from .._support.watch import Watch
from .._values.user_value import Field
from .boundary_terms import Boundary
from .equation import Equation
from .forms import Scheme, bilinear_form
from .parts import Part
from .sampled_operator import FacetTerms, SampledOperator
from .samples import Coefficients, choose_rule, velocity_of


class Convection(Equation):
    """What does not depend on the kind of meshes. `Equation` describes the members.

    Attributes:
        rule: The quadrature rule of its operator.
    """

    boundary: Boundary

    def __init__(
        self, meshes: Meshes, fields: Sequence[Field], parts: list[Part], scheme: Scheme
    ) -> None:
        self.meshes, self.cell_fields, self.scheme = meshes, fields, scheme
        self.boundary = Boundary(meshes, parts, scheme)
        self.rule = scheme.rule or choose_rule(meshes, fields)
        self.operator_fields = [*fields, *self.boundary.operator_fields]
        self.may_weigh_loads = scheme.supg
        for field in self.operator_fields:
            field.freeze()
        self._operator = self.create_operator()
        self.boundary.evaluate()  # Bad data should fail here, not after the offline phase.

    def enriched(self) -> Self:
        """See `Equation.enriched`."""
        meshes = self.meshes.with_degree(self.meshes.template.degree + 1)
        return type(self)(meshes, self.cell_fields, self.boundary.parts, self.scheme)

    def resampled(self) -> Self:
        """See `Equation.resampled`."""
        parts = [
            dataclasses.replace(part, coefficient=part.coefficient and part.coefficient.resampled())
            for part in self.boundary.parts
        ]
        fields = [each.resampled() for each in self.cell_fields]
        return type(self)(self.meshes, fields, parts, self.scheme)

    def coefficients(self) -> Coefficients:
        """Return the present coefficients."""
        return Coefficients(self.meshes, self.cell_fields, self.scheme)

    def linear_in(self) -> list[list[Expr | None]]:
        """See `Equation.linear_in`. SUPG's parameter is linear in neither κ nor b."""
        nonlinear = self.cell_fields[:2] if self.scheme.supg else ()
        return [[None if each in nonlinear else each.symbolic] for each in self.operator_fields]

    def bilinear_form(self) -> ufl.Form:
        """See `Equation.bilinear_form`."""
        space = self.meshes.blocks.space
        u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
        form = bilinear_form(self.coefficients().fine_terms, u, v)
        if self.scheme.conservative:
            outflow = self.boundary.outflow(velocity_of(self.cell_fields))
            form += outflow * u * v * ufl.ds(space.mesh)
        return form

    def energy(self, v: Expr, squared_seminorm: float) -> float:
        """See `Equation.energy`."""
        coefficients = self.coefficients()
        if "diffusion" in coefficients.uniform and not coefficients.shapes["diffusion"]:
            return float(coefficients.uniform["diffusion"]) * squared_seminorm
        if not squared_seminorm:
            return 0.0
        terms = coefficients.fine_terms
        form = self.meshes.bind(ufl.dot(terms.diffusion * ufl.grad(v), ufl.grad(v)) * terms.dx)
        return abs(float(total(self.meshes.comm, fem.assemble_scalar(form))))


class SampledEquation(Convection):
    """On nested meshes, the coefficients are frozen at the quadrature points."""

    meshes: NestedMeshes

    def create_operator(self, flow: float = 1) -> SampledOperator:
        """See `Equation.create_operator`."""
        boundary, watch, outflow = self.boundary, Watch(self.operator_fields), None
        coefficients = Coefficients(self.meshes, self.cell_fields, self.scheme, flow)
        if self.scheme.conservative:
            outflow = flow * boundary.outflow_matrices(velocity_of(self.cell_fields))
        facets = FacetTerms(boundary.fixed, boundary.robin_matrices(), outflow)
        return SampledOperator(self.meshes, coefficients, facets, watch)

    def current_operator(self) -> SampledOperator:
        """See `Equation.current_operator`."""
        operator = super().current_operator()
        assert isinstance(operator, SampledOperator)
        return operator

    def coefficients(self) -> Coefficients:
        """See `Convection.coefficients`."""
        return self.current_operator().coefficients

    def with_rule(self, rule: Quadrature, *, reads_vertices: bool) -> "SampledEquation":
        """Return the same problem with these members of its `Scheme`; itself, if they are so."""
        velocities = [velocity_of(self.cell_fields)] * self.scheme.conservative
        reads_vertices &= any(
            each.numpy_parts for each in self.boundary.operator_fields + velocities
        )
        if rule.equals(self.rule) and reads_vertices == self.scheme.reads_vertices:
            return self
        scheme = self.scheme._replace(rule=rule, reads_vertices=reads_vertices)
        return SampledEquation(self.meshes, self.cell_fields, self.boundary.parts, scheme)
