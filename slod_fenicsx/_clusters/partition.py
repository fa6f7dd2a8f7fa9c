"""Which cluster each fine cell belongs to, whichever rank holds it."""

import math
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from dolfinx import common, la

from .._meshes.topology import SORTING_TOLERANCE
from .._support.parallel import concatenate, exchange
from .._support.typing import Bools, Floats, Ints

# Where cells are stretched, a box with fewer than this many along an axis is cut along another.
THINNEST = 10


class Partition(NamedTuple):
    """The clusters. No number but ``owner`` and ``order`` depends on the ranks.

    Attributes:
        clusters: That of each of this rank's own fine cells.
        slots: Each one's place in its cluster.
        sizes: The number of fine cells in each cluster.
        owner: The rank that works on each cluster.
        order: The clusters of all ranks in turn.
    """

    clusters: Ints
    slots: Ints
    sizes: Ints
    owner: Ints
    order: Ints

    @property
    def position(self) -> Ints:
        """Each cluster's place among those of its owner."""
        places = np.argsort(self.order)
        return places - np.searchsorted(self.owner[self.order], self.owner)

    @property
    def keys(self) -> Ints:
        """A number for each own fine cell, which rises with its cluster and its slot."""
        return self.keys_of(slice(None))

    def keys_of(self, cells: Ints | slice) -> Ints:
        """Return those of some own fine cells."""
        return self.clusters[cells] * int(self.sizes.max()) + self.slots[cells]


def bisect(
    comm: MPI.Comm, midpoints: Floats, widths: Floats, is_counted: Bools, count: int
) -> Partition:
    """Cut the cells into boxes, about as long as wide, that hold equally many. Collective.

    Args:
        comm: The ranks.
        midpoints: Those of the own cells.
        widths: Their extents along each axis.
        is_counted: Which of them count; at least ``count`` on all ranks together.
        count: The number of boxes.
    """
    points, counted = concatenate(comm, midpoints), concatenate(comm, is_counted)
    sides = concatenate(comm, widths.astype(np.float32)).T.copy()
    first, (total, dim) = sum(comm.allgather(len(midpoints))[: comm.rank]), points.shape
    # Points that are level but for rounding go by the other axes, so that a cut is straight.
    levels = np.rint(
        (points - points.min(axis=0)) / (np.ptp(points, axis=0).max() or 1) / SORTING_TOLERANCE
    )
    ranks = np.empty((dim, total), np.int64)
    for axis in range(dim):
        ranks[axis, np.lexsort(np.roll(levels.T, -axis - 1, axis=0))] = np.arange(total)
    clusters, slots = np.empty((2, total), np.int64)
    pending, columns = [(np.arange(total), 0, count)], points.T.copy()
    while pending:
        cells, start, parts = pending.pop()
        if parts == 1:
            clusters[cells] = start
            slots[cells[np.argsort(ranks[0, cells])]] = np.arange(len(cells))
            continue
        some, left = cells[counted[cells]], parts // 2
        extents = np.array([np.ptp(each[some]) for each in columns])
        across = np.rint(extents / [each[some].mean(dtype=float) for each in sides] + 0.01)
        extents *= across >= min(THINNEST, across.max() - 1)
        axis = int(np.argmax(extents >= (1 - SORTING_TOLERANCE) * extents.max()))
        cut = len(some) * left // parts
        is_left = ranks[axis, cells] < np.partition(ranks[axis, some], cut)[cut]
        pending += [(cells[is_left], start, left), (cells[~is_left], start + left, parts - left)]
    own, every = slice(first, first + len(midpoints)), np.arange(count)
    owner = every * min(comm.size, count) // count
    return Partition(clusters[own].copy(), slots[own].copy(), np.bincount(clusters), owner, every)


class Route:
    """Carries a value for each of this rank's items to a place on some rank, and back. Collective.

    Args:
        comm: The ranks.
        ranks: Where each item goes.
        places: Its row there.

    Attributes:
        places: The rows here of each rank's items.
    """

    def __init__(self, comm: MPI.Comm, ranks: Ints, places: Ints) -> None:
        self._comm, self._count = comm, len(places)
        self._items: list[Ints | slice] = [slice(None)]
        if comm.size > 1:
            self._items = [np.flatnonzero(ranks == rank) for rank in range(comm.size)]
        self.places = exchange(comm, [places[items] for items in self._items])

    def deliver(self, values: np.ndarray) -> list[np.ndarray]:
        """Return the values that each rank has for this one."""
        return exchange(self._comm, [values[items] for items in self._items])

    def send(self, values: np.ndarray, target: np.ndarray) -> None:
        """Write the items' values to their rows of ``target``."""
        for places, part in zip(self.places, self.deliver(values), strict=True):
            _as_rows(target)[places] = _as_rows(np.ascontiguousarray(part, target.dtype))

    def fetch(self, source: np.ndarray) -> np.ndarray:
        """Return the items' rows of ``source``."""
        values = np.empty((self._count, *source.shape[1:]), source.dtype)
        parts = exchange(self._comm, [source.take(places, axis=0) for places in self.places])
        for items, part in zip(self._items, parts, strict=True):
            values[items] = part
        return values


def _as_rows(array: np.ndarray) -> np.ndarray:
    """Return a view with one item for each row, which NumPy moves several times as fast."""
    size = math.prod(array.shape[1:])
    return array.reshape(len(array), size).view(f"V{array.itemsize * size}")[:, 0]


def sum_over_ranks(
    index_map: common.IndexMap, shares: npt.ArrayLike, block_size: int = 1
) -> Floats:
    """Add up the ranks' values at DOLFINx's entities, ghosts included. Collective."""
    vector = la.vector(index_map, block_size)
    vector.array[:] = shares
    vector.scatter_reverse(la.InsertMode.add)
    vector.scatter_forward()
    return vector.array.copy()


def are_shared(
    index_map: common.IndexMap, block_size: int, entities: Ints, clusters: Ints
) -> np.ndarray:
    """Tell which entities lie in several clusters, given those of each element. Collective."""
    size, numbers = block_size * (index_map.size_local + index_map.num_ghosts), 1.0 * clusters
    count, first, second = (
        sum_over_ranks(
            index_map,
            sum(np.bincount(column, numbers**power, size) for column in entities.T),
            block_size,
        )
        for power in range(3)
    )
    # The variance of an entity's clusters is 0 just if they are all one.
    return count * second > first**2
