"""The coarse cells as sets of fine nodes, which is all that the method knows of a mesh."""

import functools
import math
from abc import ABC, abstractmethod
from typing import Any

from mpi4py import MPI

import numpy as np
from scipy import sparse

from .._kernels.dissection import Plans
from .._support.parallel import concatenate, exchange, fetch
from .._support.typing import Bools, Floats, Ints

# A constant has no gradient, so this fraction of its value over the diameter counts as one.
LEAST_SLOPE = 0.1


class WhiteNoise(ABC):
    """Loads w on each own cell, about ∫ ξ·∇v for white noise ξ. Translated cells have the same.

    So the mean of (wᵀu)² is ∫ |∇u|² on the cell.
    """

    @abstractmethod
    def loads(self, cells: Ints) -> Floats:
        """Return those on some own cells, shape (cells, nodes, count)."""

    @abstractmethod
    def project(self, blocks: Floats, cells: Ints) -> Floats:
        """Return their products with a function's blocks on these cells."""


class Cells(ABC):
    """The coarse cells of all ranks, numbered so that no partition affects them.

    A fine function is a set of *blocks*: an array of shape (own cells, ``num_nodes``) with its
    values on each cell. The first ``width`` nodes of a cell are its *skeleton*, which it may share
    with others. A load is a set of blocks too, which hold each cell's *share* of the integrals.

    Attributes:
        num_fine_cells: The most fine cells within a cell.
        summary: Names the arguments that make a cell as large as it is, for messages.
        remedy: Says how to make it smaller.
        components: How many the solution has.
        ones: The blocks of 1 in each component, in the last axis. A node with none is padding.
        reserve: A patch nominates sources for this many times the cells that it stands for.
        least_inside: The fewest nodes that a cell has off its skeleton.
        num_entities: A bound on ``labels // width`` and on ``interior_entities``.
        interior_entities: A further such number for the interior of each own cell.
        own: This rank's cells.
        owner: The rank that owns each cell.
        position: Each cell's place in its owner's ``own``.
        by_dolfinx_index: The cells of all ranks' ``own`` in turn, which is how users number them.
        neighbours: Which cells share a node, each cell with itself included.
        parts: For each cell, the number of the connected part of the domain that holds it.
        vertices: For each cell, the numbers of the `hats` that are not zero on it.
        corners: Points whose convex hull is about each cell, shape (cells, any, dim).
        sides: Each cell's size H.
        resolution: H/h, for the distance h between fine nodes.
        masses: Positive weights m, as blocks, with which Σ m v² is about ‖v‖².
    """

    comm: MPI.Comm
    dim: int
    num_cells: int
    num_nodes: int
    width: int
    num_fine_cells: int
    summary: str
    remedy: str
    components: int
    ones: Floats
    reserve: int = 1
    least_inside: int
    num_entities: int
    interior_entities: Ints
    own: Ints
    owner: Ints
    position: Ints
    by_dolfinx_index: Ints
    neighbours: sparse.csr_array
    parts: Ints
    vertices: Ints
    corners: Floats
    midpoints: Floats
    volumes: Floats
    sides: Floats
    resolution: int
    masses: Floats

    @abstractmethod
    def labels(self, cells: Ints) -> Ints:
        """Return a global number for each skeleton node of some cells."""

    @abstractmethod
    def valences(self, cells: Ints) -> Ints:
        """Return how many cells share each of these nodes."""

    @abstractmethod
    def connections(self, cells: Ints) -> tuple[np.ndarray, ...]:
        """Return small arrays that are equal for sets of cells whose nodes are shared alike."""

    @abstractmethod
    def overlap(self, layers: int) -> float:
        """Return the share of a patch's cells that another must hold, to absorb it."""

    @abstractmethod
    def fine_cells(self, cell: int) -> Ints:
        """Return the nodes of each element matrix within an own cell."""

    @abstractmethod
    def dissect(self, cells: Ints, *, keeps_skeleton: bool, loads: int = 0) -> Plans:
        """Return the plans to eliminate the interiors of some own cells, from those elements."""

    @abstractmethod
    def rim_masses(self, cells: Ints) -> Floats:
        """Return the cells' shares of the lumped mass on the rim of their union, by skeleton."""

    @abstractmethod
    def hats(self, cells: Ints) -> Floats:
        """Return a partition of unity on some skeletons, shape (cells, width, vertices)."""

    @abstractmethod
    def own_hats(self) -> Floats:
        """Return it at all nodes of the own cells."""

    @abstractmethod
    def coordinates(self, cells: Ints) -> Floats:
        """Return the nodes of own cells with these global numbers, shape (cells, nodes, dim)."""

    @abstractmethod
    def squared_seminorms(self, blocks: Floats, cells: Ints | None = None) -> Floats:
        """Return ∫ |∇u|² on some own cells or on all, given u there."""

    @abstractmethod
    def white_noise(self, count: int) -> WhiteNoise:
        """Return that many random loads."""

    def count_polynomials(self, degree: int) -> int:
        """Return how many polynomial sources a cell has."""
        return self.components * math.comb(self.dim + degree, degree)

    @functools.cached_property
    def is_real(self) -> Bools:
        """Which entries of the blocks are no padding."""
        return np.asarray(self.ones.any(axis=2))

    @property
    def diameter(self) -> float:
        """That of the domain's bounding box."""
        return float(np.linalg.norm(np.ptp(self.corners, axis=(0, 1))))

    @functools.cached_property
    def fractions(self) -> Floats:
        """For each skeleton node of each own cell, 1 over the number of cells that share it."""
        return 1 / self.valences(self.own)

    def as_blocks(self, values: Floats | Bools) -> Floats:
        """Return the blocks that have some values on the skeleton, and 0 elsewhere."""
        return np.pad(1.0 * values, ((0, 0), (0, self.num_nodes - values.shape[1])))

    def add_up(self, shares: Floats) -> Floats:
        """Sum the cells' shares at each node, with any further axes kept. Collective.

        They may cover just the skeleton.
        """
        numbers, summation, shared = self._skeleton
        sums = summation @ shares[:, : self.width].reshape(numbers.size, *shares.shape[2:])
        if shared:
            parts, sums = self.comm.alltoall([sums[nodes] for nodes in shared]), 0.0 * sums
            # All ranks add in one order, and so agree to the last bit.
            for nodes, part in zip(shared, parts, strict=True):
                sums[nodes] += part
        sums = sums.take(numbers, axis=0)
        return sums if shares.shape[1] == self.width else np.hstack([sums, shares[:, self.width :]])

    def average(self, values: Floats) -> Floats:
        """Return at each own skeleton node the mean of what the cells have there. Collective.

        The values are blocks, or have one column for all nodes of a cell.
        """
        return self.add_up(self.fractions * values[:, : self.width])

    def noise(self, seed: int) -> Floats:
        """Return the blocks of a random function, the same on any partition. Collective."""
        size, stream = self.num_cells + self.num_nodes, np.random.PCG64(seed)
        by_cell, by_node = np.split(stream.random_raw(size) / 2.0**64, [self.num_cells])
        values = (by_cell[self.own, None] + by_node) % 1 - 0.5
        values[:, : self.width] = self.average(values)
        return values

    def gather(self, own_rows: np.ndarray) -> np.ndarray:
        """Return a row for every cell, given the rows of the own cells. Collective."""
        return concatenate(self.comm, own_rows)[np.argsort(self.by_dolfinx_index)]

    def fetch(self, cells: Ints, own_rows: Any) -> Any:
        """Return the rows of any ``cells``, given the rows of the own cells. Collective."""
        if self.comm.size == 1:
            return own_rows[self.position[cells]]
        return fetch(
            self.comm, cells, self.owner[cells], lambda some: own_rows[self.position[some]]
        )

    def add_on_owners(self, cells: Ints, rows: Floats) -> Floats:
        """Add up the rows that the ranks have for any ``cells``, on their owners. Collective."""
        own = np.zeros((len(self.own), *rows.shape[1:]))
        if self.comm.size == 1:
            own[self.position[cells]] = rows
            return own
        masks = [self.owner[cells] == rank for rank in range(self.comm.size)]
        for sent, part in exchange(self.comm, [(cells[mask], rows[mask]) for mask in masks]):
            own[self.position[sent]] += part
        return own

    @functools.cached_property
    def _skeleton(self) -> tuple[Any, sparse.csr_array, list[Any]]:
        """The own skeleton nodes' numbers, the sum over them, and those that each rank shares."""
        labels = self.labels(self.own)
        distinct, numbers = np.unique(labels, return_inverse=True)
        places = numbers.ravel(), np.arange(labels.size)
        summation = sparse.csr_array((np.ones(labels.size), places), (len(distinct), labels.size))
        near = np.unique(self.neighbours[self.own].indices)
        shared = [
            np.flatnonzero(np.isin(distinct, self.labels(near[self.owner[near] == rank])))
            for rank in range(self.comm.size if self.comm.size > 1 else 0)
        ]
        return np.reshape(numbers, labels.shape), summation, shared


def mean_values(coarse: Cells, integrals: Floats, blocks: Floats) -> Floats:
    """Return a function's mean on each own cell and in each component, given each node's ∫ v dx."""
    sums, volumes = (each[:, None] @ coarse.ones for each in (integrals * blocks, integrals))
    return (sums / volumes).ravel()
