"""Norms and errors."""

import math
from typing import NamedTuple

import ufl
from dolfinx import fem
from ufl.classes import Expr

from .._problem import Problem, unwrap
from .._support.parallel import total
from .._support.typing import Value
from .._values.expressions import estimate_degree
from .._values.numpy_function import ASSUMED_DEGREE, limit_rule
from .._values.user_value import Field


class Norms(NamedTuple):
    """Three norms of a function v.

    Attributes:
        l2: ‖v‖ in L².
        h1: The H¹ seminorm, ‖∇v‖.
        epsilon: The ε-norm, √(∫ κ∇v·∇v + ‖v‖²). For a user's form a, it is √(|a(v, v)| + ‖v‖²).
    """

    l2: float
    h1: float
    epsilon: float


def compute_norms(problem: Problem, u: Value) -> Norms:
    """Return the norms of a function, given in any form that a coefficient may have. Collective."""
    return compute_errors(problem, u, 0)


def compute_errors(problem: Problem, u: Value, reference: Value) -> Norms:
    """Return absolute norms of u − reference, for a fine solution or a closed form. Collective.

    Example:
        >>> slod.compute_errors(problem, space.solve(1), problem.solve_fine(1)).h1 < 1e-3
        True
    """
    equation = unwrap(problem)
    meshes = equation.meshes
    richer = meshes.template.degree + ASSUMED_DEGREE
    element = meshes.template.element("DG", richer, meshes.shape)
    first = Field("u", u, meshes, [meshes.shape])
    second = Field("reference", reference, meshes, [meshes.shape])
    difference = first.expression(element) - second.expression(element)
    if all(
        isinstance(v, fem.Function) and v.function_space == meshes.blocks.space
        for v in (u, reference)
    ):
        # Subtracting the values first keeps the digits of a tiny error.
        difference = meshes.blocks.create_function()
        difference.x.array[:] = u.x.array - reference.x.array

    degree = limit_rule(2 * estimate_degree(difference), meshes.template.degree)
    dx = meshes.template.quadrature(degree).measure(meshes.fine)
    gradient = ufl.grad(difference)

    def integrate(integrand: Expr, measure: ufl.Measure) -> float:
        if not ufl.algorithms.expand_derivatives(integrand * measure).integrals():
            return 0.0
        share = fem.assemble_scalar(meshes.bind(integrand * measure))
        return abs(float(total(meshes.comm, share)))

    l2, h1 = (integrate(ufl.inner(each, each), dx) for each in (difference, gradient))
    return Norms(math.sqrt(l2), math.sqrt(h1), math.sqrt(equation.energy(difference, h1) + l2))
