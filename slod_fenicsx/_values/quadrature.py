"""Functions that have values at quadrature points alone."""

import itertools
from typing import Any

import basix
import basix.ufl
import numpy as np
from dolfinx import fem

from .._meshes.nested import NestedMeshes
from .._support.compat import JIT_OPTIONS
from .._support.typing import Floats


def points_of(element: Any) -> Floats | None:
    """Return the points of a quadrature element, or None for anything else."""
    is_quadrature = element is not None and not element.is_mixed and element.is_quadrature
    return element.custom_quadrature()[0] if is_quadrature else None


def is_given_at(function: fem.Function, points: Floats | None, meshes: NestedMeshes) -> bool:
    """Tell whether a function is a quadrature function at these points of the fine cells."""
    own = points_of(function.ufl_element())
    if own is None or points is None or function.function_space.mesh is not meshes.fine:
        return False
    return own.shape == points.shape and np.allclose(own, points)


def degree_of_rule(value: fem.Constant | fem.Function, meshes: NestedMeshes) -> int:
    """Return the degree of the default rule at whose fine points a value is given, or 0."""
    if isinstance(value, fem.Constant) or points_of(value.ufl_element()) is None:
        return 0
    degree = value.ufl_element().embedded_superdegree
    points, _ = basix.make_quadrature(meshes.template.cell_type, degree)
    return degree if is_given_at(value, points, meshes) else 0


def fit_polynomials(function: fem.Function, meshes: NestedMeshes) -> fem.Function:
    """Project a quadrature function on the cellwise polynomials that its rule tells apart."""
    domain, template = function.function_space.mesh, meshes.template
    points, weights = function.ufl_element().custom_quadrature()

    def legendre(degree: int) -> Floats:
        kind = basix.PolynomialType.legendre
        return basix.tabulate_polynomials(kind, template.cell_type, degree, points)

    def is_orthonormal(table: Floats) -> bool:
        return np.allclose(table * weights @ table.T, np.eye(len(table)))

    degree = next(k for k in itertools.count() if not is_orthonormal(legendre(k + 1)))
    table = legendre(degree)
    element = basix.ufl.element(
        "DG",
        template.cell_name,
        degree,
        basix.LagrangeVariant.legendre,
        shape=function.ufl_shape or None,
    )
    fitted = meshes.create_function(domain, element, function.name)
    dofs = fitted.function_space.dofmap.list
    evaluator = fem.Expression(function, points, meshes.comm, jit_options=JIT_OPTIONS)
    size = fitted.function_space.dofmap.bs
    values = evaluator.eval(domain, np.arange(len(dofs))).reshape(len(dofs), len(points), size)
    projector = np.linalg.solve(table * weights @ table.T, table * weights)
    fitted.x.array.reshape(-1, size)[dofs] = projector @ values
    return fitted
