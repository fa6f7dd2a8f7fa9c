"""The equation in UFL. Only this module and the weighted selection know of the velocity's role."""

from typing import NamedTuple

import ufl
from ufl.classes import Expr


class Scheme(NamedTuple):
    """How the convection is discretized.

    Attributes:
        supg: Whether to stabilize the fine cells that do not resolve the diffusion.
        conservative: Whether the convection is div(bu), and not b·∇u.
    """

    supg: bool
    conservative: bool


class Terms(NamedTuple):
    """The coefficients on one mesh, as UFL.

    Attributes:
        tau: The SUPG parameter, or None for the plain Galerkin method.
        dx: The measure whose quadrature points hold the coefficients.
        divergence: The velocity's within each cell if the form is conservative, else None.
    """

    diffusion: Expr
    velocity: Expr
    reaction: Expr
    tau: Expr | None
    dx: ufl.Measure
    divergence: Expr | None = None


def bilinear_form(terms: Terms, u: Expr, v: Expr) -> ufl.Form:
    """Return the cell integrals of a(u, v).

    The conservative form moves the derivative of bu to v, which leaves (b·n)uv on the boundary.
    """
    transport = ufl.dot(terms.velocity, ufl.grad(u)) + terms.reaction * u
    diffusive = ufl.dot(terms.diffusion * ufl.grad(u), ufl.grad(v))
    if terms.divergence is None:
        return (diffusive + transport * upwinded(terms, v)) * terms.dx
    integrand = diffusive + u * (terms.reaction * v - ufl.dot(terms.velocity, ufl.grad(v)))
    if terms.tau is not None:
        integrand += (transport + terms.divergence * u) * streamline_term(terms, v)
    return integrand * terms.dx


def upwinded(terms: Terms, v: Expr) -> Expr:
    """Return the test function that meets the transport terms and the source."""
    return v if terms.tau is None else v + streamline_term(terms, v)


def streamline_term(terms: Terms, v: Expr) -> Expr:
    """Return what SUPG adds to a test function."""
    return terms.tau * ufl.dot(terms.velocity, ufl.grad(v))


def supg_parameter(terms: Terms, stretch: Expr | float = 1) -> Expr:
    """Return h/(2|b|) · max(0, 1 − 1/Pe), with Pe = |b|h/(2ε).

    The length h and the diffusion ε are those along the flow. On a square or cube h is the side,
    whatever the direction. ``stretch`` multiplies h.
    """
    domain, b = terms.dx.ufl_domain(), terms.velocity
    reference = ufl.JacobianInverse(domain) * b
    crossing_rate_squared = ufl.dot(reference, reference)
    if domain.ufl_cell().is_simplex:
        # Count all barycentric coordinates, so that the order of the vertices does not matter.
        crossing_rate_squared = (crossing_rate_squared + sum(reference) ** 2) / 2
    speed_squared = ufl.dot(b, b)
    diffusion = ufl.dot(b, terms.diffusion * b) / speed_squared
    tau = stretch / (2 * ufl.sqrt(crossing_rate_squared)) - diffusion / speed_squared
    return ufl.conditional(ufl.gt(speed_squared, 0), ufl.max_value(tau, 0), 0)
