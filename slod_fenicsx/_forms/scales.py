"""An operator's rates of transport on each cluster, from its action on plane waves."""

import numpy as np

from .._equation.cell_scales import TINY
from .._equation.operator import Operator
from .._support.typing import Floats


class WaveScales:
    """`Scales` describes the members. All calls are collective.

    For u = exp(ikx) along an axis, ūᵀAu / ūᵀMu is κk² + c + ibk. Only the rows inside a cluster
    count, so that no terms on its boundary do.

    Args:
        operator: The operator.
        norms: The sum of the magnitudes in each own cluster's element matrices.
    """

    def __init__(self, operator: Operator, norms: Floats) -> None:
        self._operator, self._coarse = operator, (coarse := operator.cells)
        self.conductivities = np.ones(coarse.num_cells)
        self.row_densities = norms / coarse.volumes[coarse.own] / coarse.components

    @property
    def crossing_rates(self) -> Floats:
        """See `Scales.crossing_rates`."""
        return np.abs(self._symbols(2 / self._coarse.sides)).max(axis=0) + TINY

    @property
    def domain_rates(self) -> Floats:
        """See `Scales.domain_rates`."""
        numbers = np.full(self._coarse.num_cells, 1 / self._coarse.diameter)
        return np.abs(self._symbols(numbers)).max(axis=0) + TINY

    def find_lines(self, longest: int) -> None:
        """See `Scales.find_lines`. Clusters are about as long as wide, and form none."""

    def times(self, waves: float) -> tuple[Floats, Floats]:
        """See `Scales.times`."""
        # A wave that the fine nodes do not resolve would tell nothing.
        resolved = min(waves, self._coarse.resolution / 2)
        symbols, more = self._symbols(resolved / self._coarse.sides), waves / resolved
        decay = np.maximum(more**2 * np.abs(symbols.real).min(axis=0), TINY)
        speeds = np.abs(symbols.imag).max(axis=0) * self._coarse.sides / resolved
        rising = decay + speeds * waves / self._coarse.sides
        return 1 / rising, 1 / (decay + speeds / self._coarse.diameter)

    def _symbols(self, numbers: Floats) -> np.ndarray:
        """Return that quotient for a wave number on each cluster, shape (dim, clusters)."""
        coarse, quotients = self._coarse, []
        x = coarse.coordinates(coarse.own) - coarse.midpoints[coarse.own, None]
        matrices = self._operator.stiffness(), self._operator.mass()
        for axis in range(coarse.dim):
            wave = np.exp(1j * numbers[coarse.own, None] * x[..., axis])
            products = (each.apply(wave.real) + 1j * each.apply(wave.imag) for each in matrices)
            stiff, heavy = (
                (wave.conj() * each)[:, coarse.width :].sum(axis=1) for each in products
            )
            quotients.append(coarse.gather(stiff / np.where(heavy == 0, np.inf, np.abs(heavy))))
        return np.array(quotients)
