"""Analysing UFL: derivatives in variables, degrees, and the values of uniform expressions."""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from scipy import special
from ufl import classes
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives, extract_type
from ufl.algorithms.transformer import strip_variables
from ufl.classes import Expr
from ufl.corealg.traversal import traverse_unique_terminals

from .._support.typing import Floats

# What UFL's scalar operators do in C. UFL's own evaluation raises where C gives an infinity.
SCALAR_OPERATORS: dict[type, Callable[..., Any]] = {
    classes.Sum: np.add,
    classes.Product: np.multiply,
    classes.Division: np.divide,
    classes.Power: np.power,
    classes.Abs: np.abs,
    classes.Conj: np.conj,
    classes.Real: np.real,
    classes.Imag: np.imag,
    classes.Sqrt: np.sqrt,
    classes.Exp: np.exp,
    classes.Ln: np.log,
    classes.Cos: np.cos,
    classes.Sin: np.sin,
    classes.Tan: np.tan,
    classes.Cosh: np.cosh,
    classes.Sinh: np.sinh,
    classes.Tanh: np.tanh,
    classes.Acos: np.arccos,
    classes.Asin: np.arcsin,
    classes.Atan: np.arctan,
    classes.Atan2: np.arctan2,
    classes.Erf: special.erf,
    classes.BesselJ: special.jv,
    classes.BesselY: special.yv,
    classes.BesselI: special.iv,
    classes.BesselK: special.kv,
    classes.MinValue: np.fmin,
    classes.MaxValue: np.fmax,
    classes.EQ: operator.eq,
    classes.NE: operator.ne,
    classes.LT: operator.lt,
    classes.LE: operator.le,
    classes.GT: operator.gt,
    classes.GE: operator.ge,
    classes.AndCondition: np.logical_and,
    classes.OrCondition: np.logical_or,
    classes.NotCondition: np.logical_not,
}


def without_variables(value: Any) -> Any:
    """Carry out ``ufl.diff`` and ``ufl.derivative`` in an expression or a form, if it has any."""
    kinds = (classes.Variable, classes.CoefficientDerivative)
    if not extract_type(value, kinds):
        return value
    return strip_variables(expand_derivatives(value))


def estimate_degree(value: Expr) -> int:
    """Return the polynomial degree that quadrature should allow for."""
    try:
        return int(estimate_total_polynomial_degree(value))
    except ValueError:  # UFL knows no degree for tensor algebra, such as det, until it is lowered.
        return int(estimate_total_polynomial_degree(expand_derivatives(value)))


def is_uniform(expression: Expr) -> bool:
    """Tell whether an expression holds nothing but numbers and Constants."""
    allowed = fem.Constant | classes.ConstantValue | classes.MultiIndex | classes.Label
    return all(isinstance(each, allowed) for each in traverse_unique_terminals(expression))


def evaluate_uniform(expression: Expr) -> Floats:
    """Return the present value of such an expression, as compiled code would give it."""
    if isinstance(expression, fem.Constant):
        return np.array(expression.value, np.float64)
    if isinstance(expression, classes.ScalarValue):
        return np.array(float(expression))
    plain = expand_derivatives(expression)
    with np.errstate(all="ignore"):
        entries = [_entry(plain, index, {}) for index in np.ndindex(plain.ufl_shape)]
    return np.reshape(np.array(entries, np.float64), plain.ufl_shape)


def _entry(node: Any, component: tuple[int, ...], indices: dict[ufl.Index, int]) -> Any:
    """Evaluate one component of a lowered expression, given the values of its free indices."""
    operands = node.ufl_operands
    if function := SCALAR_OPERATORS.get(type(node)):
        return function(*(_entry(each, component, indices) for each in operands))
    match node:
        case fem.Constant():
            return np.float64(np.asarray(node.value)[component])
        case classes.ComplexValue():
            return math.nan
        case classes.ConstantValue():
            return np.float64(node.evaluate((), {}, component, indices))
        case classes.Conditional():
            return _entry(
                operands[1 if _entry(operands[0], (), indices) else 2], component, indices
            )
        case classes.Indexed():
            places = [
                int(i) if isinstance(i, classes.FixedIndex) else indices[i] for i in operands[1]
            ]
            return _entry(operands[0], tuple(places), indices)
        case classes.ListTensor():
            return _entry(operands[component[0]], component[1:], indices)
        case classes.ComponentTensor():
            return _entry(operands[0], (), indices | dict(zip(operands[1], component, strict=True)))
        case classes.IndexSum():
            values = range(node.dimension())
            return sum(_entry(operands[0], component, indices | {node.index(): i}) for i in values)
    # A variable, a restriction or a cell average changes nothing that is the same everywhere.
    return _entry(operands[0], component, indices)
