"""Sources that are concentrated in points."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.classes import Expr
from ufl.corealg.traversal import traverse_unique_terminals
from ufl.utils.stacks import StackDict

from .._support.checks import as_real_array, check_finite, describe
from .._support.typing import Floats


@dataclass(frozen=True, eq=False)
class PointSource:
    """The source Σ sᵢ δ(x − xᵢ). A number or a ``fem.Constant`` may multiply it.

    Attributes:
        points: The places xᵢ, shape (n, dim); the same on every rank.
        strengths: The rates sᵢ: one for all points, or one for each. Each is a number, a
            ``fem.Constant`` or a UFL expression of Constants.
    """

    points: npt.ArrayLike
    strengths: Any = 1

    # NumPy's numbers then leave the product to us.
    __array_ufunc__ = None

    def __mul__(self, factor: Any) -> "PointSource":
        if isinstance(self.strengths, Expr) or np.ndim(self.strengths) == 0:
            return PointSource(self.points, factor * np.asarray(self.strengths, object).item())
        return PointSource(self.points, [factor * each for each in self.strengths])

    __rmul__ = __mul__


def evaluate_strengths(name: str, source: PointSource, count: int) -> Floats:
    """Return the present strength of each of a source's ``count`` points."""
    name, given = f"{name}.strengths", source.strengths
    parts = given if isinstance(given, list | tuple) else [given]
    for each in parts:
        if isinstance(each, Expr) and not is_uniform(each):
            raise TypeError(f"{name} must hold numbers or Constants, got {describe(str(each))}")
    values = [evaluate_uniform(each) if isinstance(each, Expr) else each for each in parts]
    strengths = as_real_array(name, values if parts is given else values[0])
    if strengths.shape not in ((), (count,)):
        raise ValueError(
            f"{name} must be one number or one for each of the {count} points, "
            f"got {describe(given)}"
        )
    check_finite(name, strengths)
    return np.broadcast_to(strengths, count)


def is_uniform(expression: Expr) -> bool:
    """Tell whether an expression holds nothing but numbers and Constants."""
    allowed = fem.Constant | ufl.classes.ConstantValue | ufl.classes.MultiIndex | ufl.classes.Label
    return all(isinstance(each, allowed) for each in traverse_unique_terminals(expression))


def evaluate_uniform(expression: Expr) -> Floats:
    """Return the present value of such an expression."""
    if isinstance(expression, fem.Constant):
        return np.array(expression.value, np.float64)
    if isinstance(expression, ufl.classes.ScalarValue):
        return np.array(float(expression))
    plain = apply_algebra_lowering(expression)
    terminals = traverse_unique_terminals(plain)
    values = {each: each.value.tolist() for each in terminals if isinstance(each, fem.Constant)}
    try:
        entries = [plain.evaluate((), values, i, StackDict()) for i in np.ndindex(plain.ufl_shape)]
    except (ArithmeticError, ValueError):
        # Python raises where compiled code gives a NaN, which the caller then refuses by name.
        return np.full(plain.ufl_shape, np.nan)
    return np.reshape([np.nan if isinstance(e, complex) else e for e in entries], plain.ufl_shape)
