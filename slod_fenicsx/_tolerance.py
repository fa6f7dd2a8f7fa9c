"""Choosing the layers for a tolerance."""

import math
from collections.abc import Callable

import numpy as np

from ._online.error_estimate import localization_errors
from ._online.model import Lifted, Model
from ._space import Space
from ._support.exceptions import SingularBasisError, ToleranceError
from ._support.parallel import total
from ._support.progress import log
from ._support.typing import Floats

# The true error can be this many times the estimate.
SAFETY_FACTOR = 3

# The search ends at these layers, by dimension; patches grow too costly beyond them.
MOST_LAYERS = {1: 3, 2: 6, 3: 4}

# Below this error, a layer that does not halve it shows that only rounding is left.
ROUNDING_LEVEL = 1e-8

# Steps of the power method that seeks the worst source.
POWER_STEPS = 3


def meet_tolerance(build: Callable[[int], Space], first: int, tolerance: float) -> Space:
    """Build spaces of more and more layers until one meets the tolerance. Collective."""
    best, reached, layers = None, math.inf, first
    while True:
        try:
            space = build(layers)
        except SingularBasisError:
            if best is None:
                raise
            break
        operator = space._model.operator
        error = SAFETY_FACTOR * worst_error(space._model)
        log(operator.comm, "layers=%d: the error is at most about %.1e", layers, error)
        if error <= tolerance:
            return space
        stalled = reached / 2 < error < ROUNDING_LEVEL
        if best is None or error < reached:
            best, reached = space, error
        if stalled or space.sigma == 0 or layers >= MOST_LAYERS[operator.template.dim]:
            break
        layers += 1

    failure = ToleranceError(
        f"tolerance={tolerance:g} was not met with up to {layers} layers; the least estimated "
        f"error is {reached:.1e}, with layers={best.layers}. Ask for a larger tolerance or add "
        "refinements, or use that space, which is this exception's .space"
    )
    failure.reached, failure.space = reached, best
    raise failure


def worst_error(model: Model) -> float:
    """Return the largest relative error that a search among cellwise sources finds. Collective."""
    topology = model.operator.topology

    def judge(source: Floats, lifted: Lifted | None = None) -> tuple[float, Floats]:
        parts, flux = localization_errors(model, source, lifted)
        return math.sqrt(total(topology.comm, parts @ parts)), flux

    errors = [judge(np.ones(len(topology.own)))[0]]
    if model.lifted:
        errors.append(judge(np.zeros(len(topology.own)), model.lifted)[0])
    source = np.random.default_rng(0).standard_normal(topology.num_cells)[topology.own]
    for _ in range(1 + POWER_STEPS):
        error, flux = judge(source)
        errors.append(error)
        source = _steepest_source(model, flux)
    return max(errors)


def _steepest_source(model: Model, flux: Floats) -> Floats:
    """Apply the adjoint of the map from sources to weighted fluxes, and normalize."""
    operator, estimator, topology = model.operator, model.estimator, model.operator.topology
    shares = model.basis.test(estimator.weights * flux, model.basis.fluxes)
    adjoint = model.system.solve_galerkin(shares[:, None], transpose=True)[:, 0]
    source = model.system.loads @ adjoint / topology.volumes[topology.own]
    return source / (math.sqrt(total(operator.comm, source @ source)) or 1)
