"""Functions that have values at quadrature points alone."""

import itertools
import math
from typing import Any

import basix
import basix.ufl
import numpy as np
from dolfinx import fem

from .._meshes.meshes import Meshes
from .._support.compat import JIT_OPTIONS
from .._support.quadrature import Quadrature
from .._support.rounding import NEGLIGIBLE
from .._support.typing import Floats


def points_of(element: Any) -> Floats | None:
    """Return the points of a quadrature element, or None for anything else."""
    is_quadrature = element is not None and not element.is_mixed and element.is_quadrature
    return element.custom_quadrature()[0] if is_quadrature else None


def is_given_at(function: fem.Function, points: Floats | None, meshes: Meshes) -> bool:
    """Tell whether a function is a quadrature function at these points of the fine cells."""
    own = points_of(function.ufl_element())
    if own is None or points is None or function.function_space.mesh is not meshes.fine:
        return False
    return own.shape == points.shape and np.allclose(own, points)


def rule_of(value: fem.Constant | fem.Function, meshes: Meshes) -> Quadrature | None:
    """Return the rule at whose fine points a value is given, if it is ours or Basix's default."""
    if isinstance(value, fem.Constant) or points_of(value.ufl_element()) is None:
        return None
    ours = meshes.template.quadrature(value.ufl_element().embedded_superdegree)
    default = Quadrature(*ours[:2], *map(np.array, basix.make_quadrature(*ours[:2])))
    return next((each for each in (ours, default) if is_given_at(value, each.points, meshes)), None)


def carry_over(values: Floats, points: Floats, targets: Floats) -> Floats:
    """Return values at other points of the same cells, by a linear fit that keeps their sign.

    Args:
        values: Shape (cells, points, ...).
        points: Their reference points, shape (points, dim), or one such array for each cell.
        targets: Likewise, the other points.
    """
    known, wanted = (np.insert(each, 0, 1, axis=-1) for each in (points, targets))
    flat = values.reshape(*values.shape[:2], math.prod(values.shape[2:]))
    least, most = flat.min(axis=1, keepdims=True), flat.max(axis=1, keepdims=True)
    fitted = wanted @ np.linalg.pinv(known, NEGLIGIBLE) @ flat
    fitted = np.clip(fitted, least - np.abs(least) / 2, most + np.abs(most) / 2)
    return fitted.reshape(*fitted.shape[:2], *values.shape[2:])


def fit_polynomials(function: fem.Function, meshes: Meshes) -> fem.Function:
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
