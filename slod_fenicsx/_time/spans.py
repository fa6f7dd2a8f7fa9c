"""The boundary data of a run, as coordinates in the span of those seen so far."""

from typing import NamedTuple

import numpy as np

from .._equation.boundary_terms import BoundaryData
from .._support.parallel import total
from .._support.rounding import HALF_PRECISION
from .._support.typing import Floats
from .enrichment import add_load, add_values, has_room
from .reduction import Reduction


class Direction(NamedTuple):
    """A unit vector of data on the skeleton.

    Dirichlet values have their lift in the basis: a state with ``coefficient`` at ``place``.
    """

    values: Floats
    place: int = 0
    coefficient: float = 0.0


class Span:
    """An orthonormal basis of the Dirichlet values, or of the loads on facets. Collective."""

    def __init__(self, reduction: Reduction, *, is_dirichlet: bool) -> None:
        self._reduction, self.is_dirichlet = reduction, is_dirichlet
        self.directions: tuple[Direction, ...] = ()

    def express(self, given: Floats, negligible: float = 0) -> Floats:
        """Return the coordinates of some data. What is new in them joins the span and the basis."""
        comm, rest = self._reduction.model.operator.comm, given.copy()
        found = np.zeros(len(self.directions))
        for _ in range(2):  # Once is not enough to make the rest orthogonal.
            products = total(comm, [np.vdot(each.values, rest) for each in self.directions])
            for product, each in zip(products, self.directions, strict=True):
                rest -= product * each.values
            found += products
        left, whole = np.sqrt(total(comm, [np.vdot(rest, rest), np.vdot(given, given)]))
        if left <= max(HALF_PRECISION * whole, negligible):
            return found
        self.directions += (self._admit(rest / left),)
        return np.append(found, left)

    def _admit(self, values: Floats) -> Direction:
        reduction = self._reduction
        blocks = reduction.model.operator.cells.as_blocks(values)

        def join() -> Direction:
            if self.is_dirichlet:
                lift = reduction.model.lifter.lift_data(BoundaryData(values, 0 * values))
                return Direction(values, *add_values(reduction, blocks, lift))
            if has_room(reduction):
                lift = reduction.model.lifter.lift_data(BoundaryData(0 * values, values))
                add_load(reduction, blocks, lift)
            return Direction(values)

        return reduction.remembered((self.is_dirichlet, reduction.key_of(values)), join)
