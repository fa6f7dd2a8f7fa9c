"""Convection and diffusion on clusters, as forms that follow the user's Constants."""

from typing import Any

import ufl
from dolfinx import fem
from ufl.classes import Expr

from .._clusters.meshes import ClusterMeshes
from .._equation.convection import Convection
from .._equation.forms import Terms, bilinear_form, mass_form, supg_parameter
from .._equation.samples import divergence_of, inner_element
from .._support.watch import Watch
from .._values.user_value import Field
from .assembly import Forms
from .operator import FormOperator


class ClusterConvection(Convection):
    """`Equation` describes the members."""

    meshes: ClusterMeshes

    def create_operator(self, flow: float = 1) -> FormOperator:
        """See `Equation.create_operator`. The flow is never scaled here."""
        watch, space = Watch(self.operator_fields), self.meshes.blocks.space
        inputs = [each for field in self.operator_fields for each in field.inputs]
        twins = {id(each): each for each in inputs if isinstance(each, fem.Constant)}

        def follow(field: Field, element: Any) -> Expr:
            return field.following(element, twins, field.expression(element))

        def derive(field: Field) -> Expr:
            return divergence_of(follow(field, inner_element(self.meshes, field.shape)))

        # Sampling checks the coefficients. Other values of a Constant may need SUPG.
        is_stabilized = self.coefficients().stabilized or (self.scheme.supg and bool(twins))
        (diffusion, velocity, _), degree = self.cell_fields, self.meshes.template.degree
        kappa, b, c = (follow(each, self.rule.element(each.shape)) for each in self.cell_fields)
        terms = Terms(kappa, b, c, None, self.rule.measure(space.mesh), degree=degree)
        if is_stabilized:
            terms = terms._replace(tau=supg_parameter(terms))
        if is_stabilized and degree > 1 and diffusion.uniform is None:
            terms = terms._replace(diffusion_divergence=derive(diffusion))
        if self.scheme.conservative:
            terms = terms._replace(divergence=derive(velocity))
        u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
        outflow = velocity if self.scheme.conservative else None
        a = bilinear_form(terms, u, v) + self.boundary.facet_form(outflow, u, v, twins)
        mass = mass_form(terms, ufl.as_ufl(1), u, v)
        forms = Forms(self.meshes, a, mass, self.rule, terms if is_stabilized else None)
        return FormOperator(forms, forms.values(), self.boundary.fixed, watch)
