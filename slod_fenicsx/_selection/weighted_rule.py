"""The paper's Algorithm 1: each patch picks one source, blind to the other patches."""

import numpy as np
from scipy import linalg

from .._interface.patches import Patch
from .._support.typing import Floats, Ints
from .base import CellwiseRule, Sources, decompose, relative_norms

# The paper takes all eigenvalues below this fraction of the largest as equally good.
NEGLIGIBLE_EIGENVALUE = 1e-10

# A unit source whose squared weighted norm is below this lies on cells of weight 0.
NEGLIGIBLE_WEIGHT = 1e-6


class WeightedRule(CellwiseRule):
    """Of a patch's best sources, takes the one that sits on its centre and just downstream.

    Args:
        midpoints: Of all coarse cells.
        sizes: The side length H of each.
        velocities: The mean velocity on each.
        p: The larger it is, the more eigenvectors count as good.
        p_w: The exponent of the weights.
    """

    def __init__(
        self, midpoints: Floats, sizes: Floats, velocities: Floats, p: float, p_w: float
    ) -> None:
        self._midpoints, self._sizes, self._velocities = midpoints, sizes, velocities
        self._p, self._p_w = p, p_w

    def weights(self, patch: Patch) -> Floats:
        """Return the weight of each of the patch's cells."""
        weights = self._distances(patch, patch.cells, steps=1) ** self._p_w
        weights[patch.centre] = 0
        return weights

    def nominate(self, patch: Patch, fluxes: Floats) -> Sources:
        """Return the unit source of least weighted norm in the span of the good eigenvectors."""
        spectrum = decompose(fluxes)
        eigenvalues = relative_norms(spectrum) ** 2
        threshold = max(eigenvalues[0] ** (1 / self._p), eigenvalues[0], NEGLIGIBLE_EIGENVALUE)
        good = eigenvalues <= threshold
        vectors = spectrum.vectors[good]
        squares, mixtures = linalg.eigh((vectors * self.weights(patch)) @ vectors.T)
        if squares[0] < NEGLIGIBLE_WEIGHT and self._is_near_outflow(patch):
            # The cell straight downstream has no weight either. Its own patch has nowhere further
            # to go and may pick this very source, as in 1D it does. Favour the centre alone.
            off_centre = np.arange(len(patch.cells)) != patch.centre
            _, mixtures = linalg.eigh((vectors * off_centre) @ vectors.T)
        mixture = mixtures[:, :1].T
        norms = np.linalg.norm(mixture * spectrum.norms[good], axis=1)
        return Sources(mixture @ vectors, norms, spectrum.largest)

    def _is_near_outflow(self, patch: Patch) -> bool:
        return bool(self._distances(patch, slice(None), steps=2).min() > 0.5)

    def _distances(self, patch: Patch, cells: Ints | slice, steps: int) -> Floats:
        """Return how far cells are, in units of H, from the point ``steps`` H downstream."""
        centre = patch.cells[patch.centre]
        offsets = (self._midpoints[cells] - self._midpoints[centre]) / self._sizes[centre]
        velocity = self._velocities[centre]
        direction = velocity / (np.linalg.norm(velocity) or 1)
        return np.abs(offsets - steps * direction).max(axis=1)
