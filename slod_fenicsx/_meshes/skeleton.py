"""The skeleton: the fine nodes on the coarse cells' boundaries."""

import numpy as np

from .._support.parallel import exchange
from .._support.typing import Floats, Ints
from .topology import CoarseTopology


class Skeleton:
    """Knows which of the own cells' skeleton nodes coincide. Creating one is not collective.

    Attributes:
        entities: The coarse entity that holds each skeleton node of each own cell.
        fractions: For each of these, 1 over the number of cells that share it.
    """

    def __init__(self, topology: CoarseTopology) -> None:
        self._comm, template, own = topology.comm, topology.template, topology.own
        holders = template.entity_of_node[: template.num_skeleton]
        self.entities: Ints = topology.entities[own][:, holders]
        self.fractions: Floats = 1 / topology.valence[self.entities]
        labels = self.entities * template.num_skeleton + topology.node_positions(own)
        distinct, numbers = np.unique(labels, return_inverse=True)
        self._numbers, self._count = numbers.reshape(labels.shape), len(distinct)
        holder = distinct // template.num_skeleton
        self._shared = [
            np.flatnonzero(np.isin(holder, topology.entities[topology.owner == rank]))
            for rank in range(self._comm.size if self._comm.size > 1 else 0)
        ]

    def add_up(self, shares: Floats) -> Floats:
        """Sum the cells' shares at each node; nodes inside the cells are kept. Collective."""
        width = self._numbers.shape[1]
        sums = np.bincount(self._numbers.ravel(), shares[:, :width].ravel(), self._count)
        if self._shared:
            parts, sums = exchange(self._comm, [sums[i] for i in self._shared]), 0.0 * sums
            # All ranks add in one order, and so agree to the last bit.
            for nodes, part in zip(self._shared, parts, strict=True):
                sums[nodes] += part
        return np.hstack([sums[self._numbers], shares[:, width:]], dtype=float)
