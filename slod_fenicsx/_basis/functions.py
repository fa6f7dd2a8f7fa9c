"""The basis functions, stored as their pieces on this rank's coarse cells."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from scipy import sparse

from .._kernels.compiler import call
from .._meshes.cells import Cells
from .._support.typing import Floats, Ints


@dataclass(frozen=True)
class Basis:
    """The part of the basis that lies on this rank.

    An *entry* says that a function is non-zero on a cell, and which *piece* it is there. Functions
    of congruent patches share their pieces. Entries are sorted by cell, then by function.

    Attributes:
        size: The number of functions on all ranks.
        starts: The first entry of each own cell, and the number of entries last.
        functions: Each entry's function.
        pieces: Each entry's piece.
        traces: Each piece's values on the cell's skeleton, and then its source's moments.
        fluxes: Each piece's share of the residual on its patch's rim, shape (pieces, skeleton).
    """

    size: int
    starts: Ints
    functions: Ints
    pieces: Ints
    traces: Floats
    fluxes: Floats

    @property
    def sources(self) -> Floats:
        """The moments of each entry's source, shape (entries, polynomials)."""
        return self.traces[self.pieces, self.fluxes.shape[1] :]

    def checksum(self, coarse: Cells) -> int:
        """Return a number that tells this basis from others, on any partition. Collective."""
        cells = coarse.own.repeat(np.diff(self.starts))
        labels = (2 * (self.size * cells + self.functions) + 1).astype(np.uint64)
        own = int((labels * self.sources.view(np.uint64).sum(axis=1)).sum())
        return coarse.comm.allreduce(own) % 2**63

    def centres(self, coarse: Cells) -> Floats:
        """Return the midpoint of the box around each function's cells. Collective."""
        midpoints = coarse.midpoints[coarse.own].repeat(np.diff(self.starts), axis=0)
        extremes = np.full((2, coarse.dim, self.size), -np.inf)
        for sign, box in zip((1, -1), extremes, strict=True):
            for bounds, coordinates in zip(box, midpoints.T, strict=True):
                np.maximum.at(bounds, self.functions, sign * coordinates)
        coarse.comm.Allreduce(MPI.IN_PLACE, extremes, MPI.MAX)
        return (extremes[0] - extremes[1]).T / 2

    def by_cell(self) -> Iterator[tuple[int, slice]]:
        """Yield each own cell's position and its entries."""
        starts = self.starts.tolist()
        for cell in range(len(starts) - 1):
            yield cell, slice(starts[cell], starts[cell + 1])

    def as_matrix(self, entries: Floats) -> sparse.csr_array:
        """Arrange w numbers an entry as a matrix of shape (own cells · w, functions)."""
        shape = ((len(self.starts) - 1) * entries.shape[1], self.size)
        blocks = np.ascontiguousarray(entries[:, :, None])
        return sparse.bsr_array((blocks, self.functions, self.starts), shape=shape).tocsr()

    def combine(self, coefficients: Floats) -> Floats:
        """Return the traces of a combination of the functions."""
        return self._weights(coefficients) @ self.traces

    def combine_fluxes(self, coefficients: Floats) -> Floats:
        """Return the cells' shares of that combination's residual on the skeleton."""
        return self._weights(coefficients) @ self.fluxes

    def test(self, load: Floats, table: Floats | None = None) -> Floats:
        """Apply a load to every function's traces, or to its rows of ``table``; this rank's share.

        The load has the shape of traces, or covers just the skeleton; further axes are kept.
        """
        table = self.traces if table is None else table
        products = np.zeros((self.size, *load.shape[2:]))
        if math.prod(load.shape[2:]) == 1:
            entries = [
                np.asarray(each, np.int64) for each in (self.starts, self.functions, self.pieces)
            ]
            widths, load = (load.shape[1], table.shape[1]), np.ascontiguousarray(load)
            call("test_pieces", len(load), *entries, *widths, table, load, products)
            return products
        for cell, rows in self.by_cell():
            products[self.functions[rows]] += table[self.pieces[rows], : load.shape[1]] @ load[cell]
        return products

    def _weights(self, coefficients: Floats) -> sparse.csr_array:
        shape = (len(self.starts) - 1, len(self.traces))
        return sparse.csr_array(
            (coefficients[self.functions], self.pieces, self.starts), shape=shape
        )
