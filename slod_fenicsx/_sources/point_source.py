"""Sources that are concentrated in points."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import numpy.typing as npt
import ufl
from ufl.classes import Expr

from .._support.checks import as_real_array, check_finite, describe
from .._support.typing import Floats
from .._values.expressions import evaluate_uniform, is_uniform


@dataclass(frozen=True, eq=False)
class PointSource:
    """The source Σ sᵢ δ(x − xᵢ). A number or a ``fem.Constant`` may scale it.

    Attributes:
        points: The places xᵢ, shape (n, dim); the same on every rank.
        strengths: The rates sᵢ: one for all points, or one for each. Each is a number, a
            ``fem.Constant`` or a UFL expression of Constants. For a system each is a vector.

    Example:
        >>> wells = slod.PointSource([(0.3, 0.4), (0.6, 0.2)], [1, -0.5])
        >>> u = space.solve(2 * wells)
    """

    points: npt.ArrayLike
    strengths: Any = 1

    # NumPy's numbers then leave the product to us.
    __array_ufunc__ = None

    def __mul__(self, factor: Any) -> "PointSource":
        if isinstance(self.strengths, Expr) or np.ndim(self.strengths) == 0:
            return PointSource(self.points, factor * np.asarray(self.strengths, object).item())
        return PointSource(self.points, [_times(factor, each) for each in self.strengths])

    __rmul__ = __mul__

    def __neg__(self) -> "PointSource":
        return self * -1

    def __truediv__(self, divisor: Any) -> "PointSource":
        return self * (1 / divisor)


def _times(factor: Any, strength: Any) -> Any:
    """A vector of numbers must be UFL before a Constant can multiply it."""
    if isinstance(strength, Expr) or np.ndim(strength) == 0:
        return factor * strength
    return factor * ufl.as_tensor(np.asarray(strength, object).tolist())


def evaluate_strengths(
    name: str, source: PointSource, count: int, shape: tuple[int, ...]
) -> Floats:
    """Return the present strength of each of a source's ``count`` points."""
    name, given = f"{name}.strengths", source.strengths
    parts = given if isinstance(given, list | tuple) else [given]
    for each in parts:
        if isinstance(each, Expr) and not is_uniform(each):
            raise TypeError(f"{name} must hold numbers or Constants, got {describe(str(each))}")
    values = [evaluate_uniform(each) if isinstance(each, Expr) else each for each in parts]
    strengths = as_real_array(name, values if parts is given else values[0])
    if strengths.shape not in (shape, (count, *shape)):
        one = f"value of shape {shape}" if shape else "number"
        raise ValueError(
            f"{name} must be one {one} or one for each of the {count} points, got {describe(given)}"
        )
    check_finite(name, strengths)
    return np.broadcast_to(strengths, (count, *shape))
