"""Whether a Galerkin model can be trusted in time.

For a dissipative operator it can: no mode grows, and a small residual means a small error. For
another, the model is tried on a few functions, against the two-level iteration.
"""

import math

import numpy as np

from .._accuracy.verdict import DOUBT, WARNING_LEVEL
from .._online.measurement import POWER_STEPS, PRECISION
from .._online.solution import Solution
from .._sources.sources import Load
from .._support.exceptions import SLODError
from .._support.parallel import total
from .coarse_engine import CoarseEngine

# The search for a growing mode takes this many steps, each about a crossing of a coarse cell.
GROWTH_STEPS = 120


def find_flaw(engine: CoarseEngine) -> str:
    """Say why an engine that has not started cannot be trusted, or return "". Collective."""
    # Rounding may leave a singular operator's model definite, with functions of any size.
    if engine.model.is_singular:
        return "The steady problem is singular, or too nearly so for this space"
    if engine.reduction.is_dissipative:
        return ""
    cause = (
        "The operator is not coercive (an inflow has no given value, the reaction is negative, "
        "or the flow compresses u), and its coarse model "
    )
    reduction, expansion = engine.reduction, engine.model.expansion

    def test() -> str:
        try:
            for corner in expansion.corners():
                with corner:
                    reduction.refresh()
                    if _has_growing_mode(engine):
                        return cause + "has a growing mode"
            with expansion.centre():
                error = _error_of_slow_modes(engine)
        except SLODError:
            return cause + "is singular"
        finally:
            reduction.refresh()
        is_close = error < WARNING_LEVEL / DOUBT**4
        return "" if is_close else cause + f"is off by {error:.0e} in its slow modes"

    return reduction.ground.memory.get(("flaw", reduction.decay), test)


def _has_growing_mode(engine: CoarseEngine) -> bool:
    """Run Crank–Nicolson, whose modes grow just if the model's do, from a random state."""
    reduction = engine.reduction
    weight, norms = 1 / (4 * reduction.response_time), []
    state = np.random.default_rng(0).standard_normal(reduction.size)
    state -= engine.relax(state, weight)  # A step of Euler damps the modes that would only ring.
    for _ in range(GROWTH_STEPS):
        state = state - 2 * engine.relax(state, weight)
        norms.append(engine.norm(state))
        if not norms[-1] < norms[0] / np.finfo(float).eps:
            return True
    return max(norms[GROWTH_STEPS // 2 :]) > 2 * max(norms[GROWTH_STEPS // 4 : GROWTH_STEPS // 2])


def _error_of_slow_modes(engine: CoarseEngine) -> float:
    """Return the largest relative L² error of the space's A⁻¹Mu, along an inverse iteration."""
    model, comm = engine.model, engine.operator.comm
    masses, worst = model.operator.cells.masses, 0.0
    values = Solution(model, Load(model.random_moments())).blocks
    for _ in range(POWER_STEPS):
        load = Load(model.no_moments(), engine.reduction.apply_mass(values))
        values = Solution(model, load).blocks
        right, size = model.iteration.condense(load), model.seminorm.sizes(values)[0]
        best = model.iteration.solve(right, values, PRECISION**4, size)
        error, size = np.sqrt(
            total(comm, [np.vdot(masses, each**2) for each in (best.blocks - values, best.blocks)])
        )
        if not (best.error < PRECISION**2 and size > 0):
            return math.inf
        # Take out the mean, as a constant is mostly the slowest mode, and hides the others.
        mean = total(comm, np.vdot(masses, values)) / total(comm, masses.sum())
        worst, values = max(worst, error / size), (values - mean) / size
    return worst
