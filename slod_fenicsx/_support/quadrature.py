"""Quadrature rules with interior points and positive weights.

A point on a face would read a coefficient on an interface, and a negative weight can make a
positive diffusion indefinite. Basix's default rules on tetrahedra have both.
"""

from typing import Any, NamedTuple

import basix
import basix.ufl
import numpy as np
import ufl

from .rounding import NEGLIGIBLE
from .typing import Floats


class Quadrature(NamedTuple):
    """A rule on a reference cell, whose weights sum to that cell's volume."""

    cell_type: basix.CellType
    degree: int
    points: Floats
    weights: Floats

    @property
    def is_sound(self) -> bool:
        """Whether its weights are positive, and its points inside a simplex."""
        is_simplex = self.cell_type in (basix.CellType.triangle, basix.CellType.tetrahedron)
        places = np.append(self.points, 1 - self.points.sum(axis=1) if is_simplex else [])
        return bool(self.weights.min() > 0 and places.min() > NEGLIGIBLE)

    def equals(self, other: "Quadrature") -> bool:
        """Tell whether two rules have the same points and weights, but for rounding."""
        return self.points.shape == other.points.shape and all(
            np.allclose(*pair, rtol=0, atol=NEGLIGIBLE)
            for pair in zip(self[2:], other[2:], strict=True)
        )

    def element(self, shape: tuple[int, ...] = ()) -> Any:
        """Return the element whose dofs are the values at the points."""
        return basix.ufl.quadrature_element(
            self.cell_type, shape, degree=self.degree, points=self.points, weights=self.weights
        )

    def measure(self, domain: Any) -> ufl.Measure:
        """Return ``dx`` with this rule."""
        rule = {"quadrature_rule": "custom", "quadrature_degree": self.degree}
        arrays = {"quadrature_points": self.points, "quadrature_weights": self.weights}
        return ufl.Measure("dx", domain, metadata=rule | arrays)


def create_quadrature(cell_type: basix.CellType, degree: int) -> Quadrature:
    """Return a sound rule that is exact for polynomials of a degree."""
    # Below degree 3 and above 8, the default on tetrahedra is sound.
    is_unsound = cell_type == basix.CellType.tetrahedron and 3 <= degree <= 8
    kind = basix.QuadratureType.xiao_gimbutas if is_unsound else basix.QuadratureType.default
    points, weights = basix.make_quadrature(cell_type, degree, kind)
    return Quadrature(cell_type, degree, np.array(points), np.array(weights))
