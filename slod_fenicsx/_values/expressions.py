"""Analysing UFL: derivatives in variables, degrees, and the values of formulas."""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from dolfinx import fem
from scipy import special
from ufl import classes
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives, extract_type
from ufl.algorithms.transformer import strip_variables
from ufl.classes import Expr
from ufl.corealg.traversal import traverse_unique_terminals, unique_pre_traversal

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

# The parts of an analytic formula, once its derivatives and tensor algebra are lowered.
ANALYTIC = (
    *(classes.SpatialCoordinate, fem.Constant, classes.ConstantValue, classes.MultiIndex),
    *(classes.Sum, classes.Product, classes.Division, classes.Power, classes.Conj),
    *(classes.MathFunction, classes.BesselFunction),
    *(classes.Indexed, classes.IndexSum, classes.ListTensor, classes.ComponentTensor),
)


def without_variables(value: Any) -> Any:
    """Carry out ``ufl.diff`` and ``ufl.derivative`` in an expression or a form, if it has any."""
    kinds = (classes.Variable, classes.CoefficientDerivative)
    if not extract_type(value, kinds):
        return value
    return strip_variables(expand_derivatives(value))


def find_lacking_in_c(value: Any) -> list[Expr]:
    """Return the Bessel functions in an expression or a form but J and Y of whole orders."""
    return [
        each
        for each in extract_type(value, classes.BesselFunction)
        if isinstance(each, classes.BesselI | classes.BesselK) or float(each.ufl_operands[0]) % 1
    ]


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
    formula = Formula(expression)
    entries = [formula.at(np.empty(0), index) for index in np.ndindex(expression.ufl_shape)]
    return np.reshape(np.array(entries, np.float64), expression.ufl_shape)


class Formula:
    """Evaluates an expression in numbers and Constants with NumPy; if it is analytic, in x too.

    Attributes:
        size: The number of its distinct parts, each of which `at` keeps an array for.
        is_analytic: Whether it is a formula in x and Constants with no jump and no kink.
    """

    def __init__(self, expression: Expr) -> None:
        self._lowered = expand_derivatives(expression)
        parts = list(unique_pre_traversal(self._lowered))
        self.size = len(parts)
        self.is_analytic = all(isinstance(each, ANALYTIC) for each in parts)

    def at(self, x: Floats, component: tuple[int, ...] = (), clock: Any = None) -> Floats:
        """Return a component at points of shape (dim, ...); or at the times x[0] of a ``clock``."""
        self._x, self._clock, self._known = x, clock, dict[object, Any]()
        with np.errstate(all="ignore"):
            return np.broadcast_to(self._entry(self._lowered, component, {}), x.shape[1:])

    def _entry(self, node: Any, component: tuple[int, ...], indices: dict[int, int]) -> Any:
        """Evaluate each part once, given the values of its free indices by their counts."""
        key = id(node), component, *(indices[count] for count in node.ufl_free_indices)
        if key not in self._known:
            self._known[key] = self._evaluate(node, component, indices)
        return self._known[key]

    def _evaluate(self, node: Any, component: tuple[int, ...], indices: dict[int, int]) -> Any:
        operands, entry = node.ufl_operands, self._entry

        def place(index: Any) -> int:
            return int(index) if isinstance(index, classes.FixedIndex) else indices[index.count()]

        if function := SCALAR_OPERATORS.get(type(node)):
            return function(*[entry(each, component, indices) for each in operands])
        match node:
            case fem.Constant() if node is self._clock:
                return self._x[0]
            case fem.Constant():
                return np.float64(np.asarray(node.value)[component])
            case classes.SpatialCoordinate():
                return self._x[component]
            case classes.ComplexValue():
                return math.nan
            case classes.ConstantValue():
                return np.float64(node.evaluate((), {}, component, {}))
            case classes.Conditional():
                branches = (entry(each, component, indices) for each in operands[1:])
                return np.where(entry(operands[0], (), indices), *branches)
            case classes.Indexed():
                return entry(operands[0], tuple(map(place, operands[1])), indices)
            case classes.ListTensor():
                return entry(operands[component[0]], component[1:], indices)
            case classes.ComponentTensor():
                counts = [index.count() for index in operands[1]]
                return entry(operands[0], (), indices | dict(zip(counts, component, strict=True)))
            case classes.IndexSum():
                count, values = node.index().count(), range(node.dimension())
                return sum(entry(operands[0], component, indices | {count: i}) for i in values)
        # A variable, a restriction or a cell average changes nothing that is the same everywhere.
        return entry(operands[0], component, indices)
