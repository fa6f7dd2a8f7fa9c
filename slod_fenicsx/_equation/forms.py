"""The equation in UFL. Only this module and the weighted selection know of the velocity's role."""

from typing import NamedTuple

import ufl
from ufl.classes import Expr


class Terms(NamedTuple):
    """The coefficients on one mesh, as UFL.

    Attributes:
        tau: The SUPG parameter, or None for the plain Galerkin method.
        dx: The measure whose quadrature points hold the coefficients.
    """

    diffusion: Expr
    velocity: Expr
    reaction: Expr
    tau: Expr | None
    dx: ufl.Measure


def bilinear_form(terms: Terms, u: Expr, v: Expr) -> ufl.Form:
    """Return a(u, v), without the Robin terms."""
    transport = ufl.dot(terms.velocity, ufl.grad(u)) + terms.reaction * u
    diffusive = ufl.dot(terms.diffusion * ufl.grad(u), ufl.grad(v))
    return (diffusive + transport * upwinded(terms, v)) * terms.dx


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
