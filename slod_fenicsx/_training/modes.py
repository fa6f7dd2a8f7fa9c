"""From training loads to a few sources on each coarse cell."""

import numpy as np

from .._interface.cells import Cells
from .._responses.interiors import Interiors
from .._support.rounding import HALF_PRECISION
from .._support.typing import Floats

# Loads are compressed this many at a time, to this multiple of the modes that are wanted.
BATCH, KEPT_SHARE = 16, 2


def count_room(coarse: Cells, degree: int) -> int:
    """Return the most trained sources for a cell: its inner nodes, less its polynomials."""
    return max(0, coarse.least_inside - coarse.count_polynomials(degree))


class Modes:
    """The leading singular vectors, on each own cell, of F − BΠF for some loads F.

    The norm is the lumped L² norm of a load's density. All calls are collective.

    Args:
        interiors: The coarse cells, with the polynomials' loads.
        most: The most modes that will be asked for.
    """

    def __init__(self, interiors: Interiors, most: int) -> None:
        operator, count = interiors.operator, interiors.polynomials.count
        self._add_up, masses = operator.cells.add_up, operator.cells.masses
        self._shares, self._roots = masses / self._add_up(masses), np.sqrt(masses)
        self._at_nodes, self._most = interiors.polynomials.at_nodes, most
        self._loads, self._rows = interiors.loads[..., :count].copy(), interiors.rows
        # A load at a Dirichlet node does nothing, so no mode is spent on it.
        self._is_free = operator.cells.is_real.copy()
        self._is_free[:, : operator.cells.width] = ~operator.own_fixed
        self._width = operator.cells.width
        self._table = np.zeros((len(masses), KEPT_SHARE * most + BATCH, masses.shape[1]))
        self._filled = 0

    def add(self, load: Floats) -> None:
        """Take the blocks of a load. Cells that share a node split its entry by their masses."""
        if self._filled == self._table.shape[1]:
            self._compress()
        self._table[:, self._filled] = (
            self._is_free * self._add_up(load) * self._shares / self._roots
        )
        self._filled += 1

    def leading(self, count: int) -> Floats:
        """Return the loads of that many modes, as `Interiors` takes them."""
        self._compress()
        # A little noise fills the modes that the loads leave open.
        noise = np.random.default_rng(0).standard_normal((self._most, self._table.shape[2]))[:count]
        noise[:, : self._width] = 0
        trained = np.empty((len(self._table), self._table.shape[2], count))
        tables = self._table, self._roots, self._rows, self._at_nodes, self._is_free
        for modes, vectors, roots, row, at_nodes, is_free in zip(trained, *tables, strict=True):
            size = HALF_PRECISION * (np.abs(vectors[0]).max() or 1)
            loads = roots[:, None] * (vectors[:count] + size * is_free * noise).T
            polynomial = self._loads[row]
            loads -= polynomial @ np.linalg.solve(at_nodes.T @ polynomial, at_nodes.T @ loads)
            modes[:] = (
                np.linalg.norm(roots) * roots[:, None] * np.linalg.qr(loads / roots[:, None])[0]
            )
        return trained

    def _compress(self) -> None:
        """Take the polynomials out, and keep the leading singular vectors times their values."""
        kept = KEPT_SHARE * self._most
        for vectors, roots, is_free, row in zip(
            self._table, self._roots, self._is_free, self._rows, strict=True
        ):
            polynomials = self._loads[row] * (is_free / roots)[:, None]
            inverse = np.linalg.pinv(polynomials.T @ polynomials, hermitian=True)
            vectors -= (vectors @ polynomials @ inverse) @ polynomials.T
            mixtures = np.linalg.eigh(vectors @ vectors.T)[1][:, ::-1]
            vectors[:kept], vectors[kept:] = mixtures[:, :kept].T @ vectors, 0
        self._filled = kept
