"""A `System` as a polynomial in the parameters, by adaptive sparse interpolation on Leja points.

Each node adds one product of Newton's polynomials, whose *surplus* makes the sum exact there
(Chkifa, Cohen and Schwab, 2014). No call is collective.
"""

from typing import NamedTuple

import numpy as np

from .._parameters.parameters import from_scale, to_scale
from .._support.rounding import ROUNDING
from .._support.typing import Bools, Floats, Ints
from .system import System

# The highest degree in one parameter.
HIGHEST_DEGREE = 40

# The first knot. It is off the centre, so that no symmetry makes a surplus vanish.
FIRST_KNOT = 0.43


class Family(NamedTuple):
    """Each matrix is Σ pₙ(μ) mixture[n, q] table[q], for the nodes' polynomials pₙ.

    Attributes:
        box: The least and the greatest μ, as rows.
        is_logarithmic: Which parameters' logarithms are the polynomials' variables.
        knots: The Leja points, between 0 and 1.
        degrees: Each node's degree in each parameter, which is also its knot's index.
        mixtures: One for each matrix.
        tables: Likewise.
    """

    box: Floats
    is_logarithmic: Bools
    knots: Floats
    degrees: Ints
    mixtures: tuple[Floats, ...]
    tables: tuple[Floats, ...]

    def at(self, mu: Floats) -> System:
        """Return the system at some parameters."""
        values, pairs = self._polynomials(mu)[0], zip(self.mixtures, self.tables, strict=True)
        return System(*(np.tensordot(values @ mixture, table, 1) for mixture, table in pairs))

    def chain(self, mu: Floats, by_entries: System) -> Floats:
        """Return a number's derivative by μ, given that by each entry of the matrices."""
        parts = zip(self.mixtures, self.tables, by_entries, strict=True)
        by_node = sum(mixture @ np.tensordot(table, each, 2) for mixture, table, each in parts)
        return self._polynomials(mu)[1:] @ by_node

    def node(self, degrees: tuple[int, ...]) -> Floats:
        """Return the parameters at a node."""
        low, high = to_scale(self.box, self.is_logarithmic)
        scaled = low + self.knots[list(degrees)] * (high - low)
        return np.clip(from_scale(scaled, self.is_logarithmic), *self.box)

    def with_node(self, degrees: tuple[int, ...], exact: System) -> "Family":
        """Return the family that is exact at one more node. It must have all nodes below that."""
        count = len(self.degrees)
        parts = zip(self.tables, exact, self.at(self.node(degrees)), strict=True)
        return self._replace(
            degrees=np.vstack([self.degrees, np.array(degrees, int)]),
            mixtures=len(exact) * (np.eye(count + 1),),
            tables=tuple(np.concatenate([table, [new - old]]) for table, new, old in parts),
        )

    def compressed(self) -> "Family":
        """Return the same family, with no tables that depend on others."""
        mixtures, tables = [], []
        for mixture, table in zip(self.mixtures, self.tables, strict=True):
            left, sizes, right = np.linalg.svd(
                table.reshape(len(table), table[0].size), full_matrices=False
            )
            rank = np.count_nonzero(sizes > ROUNDING * sizes.max(initial=0))
            mixtures.append(mixture @ left[:, :rank] * sizes[:rank])
            tables.append(right[:rank].reshape(rank, *table.shape[1:]))
        return self._replace(mixtures=tuple(mixtures), tables=tuple(tables))

    def _polynomials(self, mu: Floats) -> Floats:
        """Return the pₙ(μ) as a row, and then their derivatives by each parameter."""
        (low, high), count = to_scale(self.box, self.is_logarithmic), len(mu)
        widths = np.where(high > low, high - low, 1)
        x = (to_scale(mu, self.is_logarithmic) - low) / widths
        slopes = 1 / widths / np.where(self.is_logarithmic, mu, 1)
        knots = self.knots[: self.degrees.max(initial=0) + 1]
        table = np.zeros((2, len(knots), count))  # Newton's polynomials, and their derivatives.
        table[0, 0] = 1
        for k, knot in enumerate(knots[:-1]):
            table[:, k + 1] = table[:, k] * (x - knot)
            table[1, k + 1] += table[0, k] * slopes
        table /= np.array([np.prod(knot - knots[:k]) for k, knot in enumerate(knots)])[:, None]
        values, derivatives = table[:, self.degrees, np.arange(count)]
        return np.where(np.eye(count + 1, count, -1, bool)[:, None], derivatives, values).prod(
            axis=2
        )


def create_family(box: Floats, is_logarithmic: Bools, like: System) -> Family:
    """Return a family with no nodes, for systems of some shape."""
    grid, knots = np.linspace(0, 1, 10_001), [FIRST_KNOT]
    for _ in range(HIGHEST_DEGREE):
        knots.append(grid[np.abs(grid[:, None] - knots).prod(axis=1).argmax()])
    tables = tuple(np.empty((0, *each.shape)) for each in like)
    degrees, mixtures = np.empty((0, box.shape[1]), int), len(like) * (np.empty((0, 0)),)
    return Family(box, is_logarithmic, np.array(knots), degrees, mixtures, tables)
