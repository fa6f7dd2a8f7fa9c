"""How much error a residual causes, by model problems with each cell's mean coefficients."""

import numpy as np

from .._meshes.polynomials import count_polynomials
from .._responses.cell_scales import TINY
from .._responses.flux_weights import FluxWeights
from .._support.typing import Floats

# For sources of degree p, f − Πf is taken as a wave of the number (p + 2)/H times this. It
# is fitted to true errors; benchmarks/estimator.py checks it.
SOURCE_WAVE_NUMBER = 2.2


class Sensitivity:
    """The error estimate's factors from squared residuals to squared errors. Collective.

    Attributes:
        diameter: That of the domain.
        contrast: The largest mean diffusion of a cell, over the least harmonic mean.
        fluxes: The factors for fluxes on the skeleton.
        local: ‖∇e‖²/‖g‖² on each cell, for the response e to a source g with no moments.
        response_time: How long such a source takes to build up its response, at unit capacity.
        lifetime: How long that response lasts once the source is gone.
    """

    def __init__(self, weights: FluxWeights, degree: int, modes: int = 0) -> None:
        self.fluxes, scales = weights, weights.scales
        operator, self.diameter = scales.operator, scales.diameter
        coefficients, dim = operator.coefficients, operator.template.dim
        means = coefficients.cell_means("diffusion", coefficients.smallest_diffusion)
        least = max(operator.harmonic_diffusion.min(), TINY)
        self.contrast = float(operator.gather(means).max() / least)

        speed, reaction = operator.mean_speed, operator.mean_reaction
        # Trained sources count as the polynomials that would be as many.
        enrichment = (1 + modes / count_polynomials(dim, degree)) ** (1 / dim)
        wave_number = SOURCE_WAVE_NUMBER * (degree + 2) * enrichment
        waves, diffusion = wave_number / scales.heights, scales.normal_diffusion
        rates = np.hypot((diffusion * waves).min(axis=1), speed) + reaction / waves.max(axis=1)
        self.local: Floats = 1 / rates**2
        decay = np.maximum(reaction + (diffusion * waves**2).min(axis=1), TINY)
        self.response_time: Floats = 1 / (decay + (scales.normal_speed * waves).max(axis=1))
        self.lifetime: Floats = 1 / (decay + speed / self.diameter)
