"""The norm of all steady errors, and random loads w for which the mean of (wᵀu)² is its square.

That square is ‖∇u‖² + ‖ū‖² (LEAST_SLOPE / diameter)², for the cell means ū.
"""

import functools

import numpy as np

from .._interface.cells import LEAST_SLOPE
from .._interface.probes import PROBES
from .._responses.interiors import Interiors
from .._support.arrays import lengths, random_signs
from .._support.parallel import total
from .._support.typing import Floats, Ints


class Seminorm:
    """That norm, and ``PROBES`` such loads W. Calls that sum over the cells are collective.

    Congruent cells share a set of loads, which each takes in an order and with signs of its own.
    """

    def __init__(self, interiors: Interiors) -> None:
        self._interiors, self._coarse = interiors, interiors.operator.cells
        coarse, own = self._coarse, self._coarse.own
        self._noise = coarse.white_noise(PROBES)
        self._signs = random_signs(3, 2, coarse.num_cells, PROBES)[:, own, None]
        shifts = np.random.PCG64(4).random_raw(coarse.num_cells)[own] % np.uint64(PROBES)
        self._order = (shifts.astype(int)[:, None, None] + np.arange(PROBES)) % PROBES
        self._slopes = LEAST_SLOPE / coarse.diameter / np.sqrt(coarse.volumes[own])

    def loads(self, cells: Ints, count: int) -> Floats:
        """Return the blocks of the first ``count`` loads on some own cells."""
        return self._mix(self._local_loads(cells), cells, count)

    def reduced(self, count: int = PROBES) -> Floats:
        """Return `Interiors.reduce` of these, on all own cells."""
        return self._mix(self._reduced[self._interiors.rows], slice(None), count)

    def reduced_mean(self) -> Floats:
        """Do the same for a positive load."""
        return self._reduced[self._interiors.rows, :, -1:]

    def sketch(self, blocks: Floats, offset: float = 0) -> Floats:
        """Return Wᵀ(u − offset)."""
        cells = np.flatnonzero((blocks != offset).any(axis=1))
        local = self._project(blocks[cells] - offset, cells)[:, None]
        return total(self._coarse.comm, self._mix(local, cells, PROBES).sum(axis=(0, 1)))

    def sizes(self, blocks: Floats) -> tuple[float, float]:
        """Return about ‖∇u‖, and the whole norm."""
        local = self._project(blocks, np.arange(len(blocks)))
        own = [lengths(local[:, :-1].ravel()) / np.sqrt(PROBES), lengths(local[:, -1])]
        gradient, means = lengths(np.array(self._coarse.comm.allgather(own)))
        return float(gradient), float(np.hypot(gradient, means))

    def squares(self, blocks: Floats, offset: float = 0) -> Floats:
        """Return each own cell's part of the squared norm of u − offset, with no random loads."""
        coarse = self._coarse
        means = self._interiors.means(blocks).reshape(len(blocks), coarse.components) - offset
        factors = self._slopes * coarse.volumes[coarse.own]
        return coarse.squared_seminorms(blocks) + factors**2 * np.square(means).sum(axis=1)

    @functools.cached_property
    def _reduced(self) -> Floats:
        return self._interiors.reduce_by_class(self._local_loads, PROBES + 1)

    def _local_loads(self, cells: Ints) -> Floats:
        """Return a cell's loads for the gradient, and last the one for its mean."""
        means = self._slopes[cells, None] * self._coarse.masses[cells]
        return np.dstack([self._noise.loads(cells), means])

    def _project(self, blocks: Floats, cells: Ints) -> Floats:
        """Return the products with these."""
        masses = (
            self._coarse.masses if len(cells) == len(self._slopes) else self._coarse.masses[cells]
        )
        means = self._slopes[cells] * np.einsum("cn,cn->c", blocks, masses)
        return np.column_stack([self._noise.project(blocks, cells), means])

    def _mix(self, local: Floats, cells: Ints | slice, count: int) -> Floats:
        signs, order = self._signs[:, cells, :, :count], self._order[cells, :, :count]
        return local @ np.concatenate(
            [signs[0] * (order == np.arange(PROBES)[:, None]), signs[1]], 1
        )


def root_mean_square(projections: Floats) -> Floats:
    """Return the norms that some columns of random projections stand for."""
    return lengths(projections) / np.sqrt(len(projections))
