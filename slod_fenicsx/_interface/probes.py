"""Random projections, from which the norm of a vector on the fine nodes follows at little cost."""

import math

import numpy as np

from .._support.typing import Floats
from .cells import Cells

# n, the number of projections. They give a norm to about 15%. Saved files hold this many.
PROBES = 24


class Probes:
    """Test vectors with the entries ±w/√n at the nodes, the same on any partition.

    For n of them, W, and any load r, ‖Wᵀr‖ is ‖wr‖ to about 1/√(2n). No call is collective.

    Args:
        coarse: The coarse cells.
        weights: w, as blocks. They may cover just the skeleton.
    """

    def __init__(self, coarse: Cells, weights: Floats) -> None:
        self.count, self._width, random = PROBES, coarse.width, np.random.default_rng(0)
        self._weights = weights / math.sqrt(PROBES)
        self._by_place, by_entity = (
            2.0 * random.integers(2, size=(size, PROBES), dtype=np.int8) - 1
            for size in (weights.shape[1], coarse.num_entities)
        )
        # A node's sign is that of its place in an entity, times that of the entity.
        entities, self._positions = np.divmod(coarse.labels(coarse.own), coarse.width)
        used, numbers = np.unique(entities, return_inverse=True)
        self._entities = numbers.reshape(entities.shape)
        self._by_cell, self._by_entity = by_entity[coarse.interior_entities], by_entity[used]

    def on(self, cell: int) -> Floats:
        """Return the rows of W on an own cell."""
        signs = self._by_place * self._by_cell[cell]
        signs[: self._width] = (
            self._by_entity[self._entities[cell]] * self._by_place[self._positions[cell]]
        )
        return self._weights[cell, :, None] * signs

    def test(self, load: Floats) -> Floats:
        """Return this rank's share of Wᵀr, for the blocks of a load."""
        width, weighted = self._width, load * self._weights
        inside = ((weighted[:, width:] @ self._by_place[width:]) * self._by_cell).sum(axis=0)
        labels, size = width * self._entities + self._positions, width * len(self._by_entity)
        sums = np.bincount(labels.ravel(), weighted[:, :width].ravel(), size).reshape(-1, width)
        return inside + ((sums @ self._by_place[:width]) * self._by_entity).sum(axis=0)
