"""The equation in UFL."""

from typing import NamedTuple

import ufl
from ufl.classes import Expr, Zero

from .._support.quadrature import Quadrature

# By the inverse inequality ‖Δv‖ ≲ k²/h ‖∇v‖, SUPG's diffusion term keeps the form coercive up to
# about τ = this · h²/(k⁴ tr κ).
INVERSE_INEQUALITY = 2


class Scheme(NamedTuple):
    """How the equation is discretized.

    Attributes:
        supg: Whether to stabilize the fine cells that do not resolve the diffusion.
        conservative: Whether the convection is div(bu), and not b·∇u.
        rule: The quadrature rule of a saved file; None lets the coefficients choose.
        reads_vertices: Whether a NumPy function on facets is read at their very vertices, where it
            may jump, as for files that record no rule.
    """

    supg: bool
    conservative: bool
    rule: Quadrature | None = None
    reads_vertices: bool = False


class Terms(NamedTuple):
    """The coefficients on one mesh, as UFL.

    Attributes:
        tau: The SUPG parameter, or None for the plain Galerkin method.
        dx: The measure whose quadrature points hold the coefficients.
        divergence: The velocity's within each cell if the form is conservative, else None.
        diffusion_divergence: div κ within each cell, or ∇κ for a scalar; None if SUPG has no use
            for it.
        degree: k, the degree of the elements.
    """

    diffusion: Expr
    velocity: Expr
    reaction: Expr
    tau: Expr | None
    dx: ufl.Measure
    divergence: Expr | None = None
    diffusion_divergence: Expr | None = None
    degree: int = 1


def bilinear_form(terms: Terms, u: Expr, v: Expr) -> ufl.Form:
    """Return the cell integrals of a(u, v).

    The conservative form moves the derivative of bu to v, which leaves (b·n)uv on the boundary.
    """
    transport = ufl.dot(terms.velocity, ufl.grad(u)) + terms.reaction * u
    diffusive = ufl.dot(terms.diffusion * ufl.grad(u), ufl.grad(v))
    if terms.divergence is None:
        integrand = diffusive + transport * upwinded(terms, v)
    else:
        integrand = diffusive + u * (terms.reaction * v - ufl.dot(terms.velocity, ufl.grad(v)))
        if terms.tau is not None:
            integrand += (transport + terms.divergence * u) * streamline_term(terms, v)
    if terms.tau is not None and terms.degree > 1:
        integrand -= _strong_diffusion(terms, u) * streamline_term(terms, v)
    return integrand * terms.dx


def _strong_diffusion(terms: Terms, u: Expr) -> Expr:
    """Return div(κ∇u) within each cell. At degree 1, SUPG leaves it out as is usual."""
    if isinstance(gradient := ufl.grad(u), Zero):
        return Zero()
    hessian, kappa = ufl.grad(gradient), terms.diffusion
    result = ufl.inner(kappa, hessian) if kappa.ufl_shape else kappa * ufl.tr(hessian)
    if terms.diffusion_divergence is not None:
        result += ufl.dot(terms.diffusion_divergence, gradient)
    return result


def mass_form(terms: Terms, weight: Expr, u: Expr, v: Expr) -> ufl.Form:
    """Return ∫ s u v for a weight s, tested as a source is, since s ∂ₜu acts as one."""
    return weight * u * upwinded(terms, v) * terms.dx


def load_form(terms: Terms | None, f: Expr, v: Expr, dx: ufl.Measure) -> ufl.Form:
    """Return ∫ f·v, with SUPG's term if there is one."""
    if terms is None or terms.tau is None:
        return ufl.inner(f, v) * dx
    return f * v * dx + f * streamline_term(terms, v) * terms.dx


def upwinded(terms: Terms, v: Expr) -> Expr:
    """Return the test function that meets the transport terms and the source."""
    return v if terms.tau is None else v + streamline_term(terms, v)


def streamline_term(terms: Terms, v: Expr) -> Expr:
    """Return what SUPG adds to a test function."""
    return terms.tau * ufl.dot(terms.velocity, ufl.grad(v))


def supg_parameter(terms: Terms, stretch: Expr | float = 1) -> Expr:
    """Return h/(2|b|) · max(0, 1 − 1/Pe), with Pe = |b|h/(2ε).

    The length h and the diffusion ε are those along the flow. On a square or cube h is the side,
    over the degree k, whatever the direction. ``stretch`` multiplies h.
    """
    domain, b = terms.dx.ufl_domain(), terms.velocity
    reference = ufl.JacobianInverse(domain) * b
    crossing_rate_squared = ufl.dot(reference, reference)
    if domain.ufl_cell().is_simplex:
        # Count all barycentric coordinates, so that the order of the vertices does not matter.
        crossing_rate_squared = (crossing_rate_squared + sum(reference) ** 2) / 2
    speed_squared = ufl.dot(b, b)
    diffusion = ufl.dot(b, terms.diffusion * b) / speed_squared
    tau = stretch / (2 * terms.degree * ufl.sqrt(crossing_rate_squared)) - diffusion / speed_squared
    if terms.degree > 1:
        inverse = ufl.JacobianInverse(domain)
        stiffness = terms.degree**4 * ufl.inner(inverse * terms.diffusion, inverse)
        tau = ufl.min_value(tau, INVERSE_INEQUALITY / stiffness)
    return ufl.conditional(ufl.gt(speed_squared, 0), ufl.max_value(tau, 0), 0)
