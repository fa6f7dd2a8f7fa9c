"""The error of a run against the fine stepper, from each step's residual r = F − M u′ − A u.

The error solves M e′ + A e = r. Its *near* part is the response within the coarse cells. That
follows s e′ = r − s e/τ, where τ is the time in which flow and diffusion cross what the sources
miss, and is kept as random projections. Some of it travels on with the solution. Its *far* part is
the response to the moments Πr, which the Galerkin model itself gives. That is most of the error in
a rough flow.
"""

import math
from typing import NamedTuple

import numpy as np

from .._accuracy.verdict import DOUBT, WARNING_LEVEL
from .._online.measurement import PRECISION
from .._support.parallel import total
from .._support.typing import Floats
from .forcing import Forcing
from .reduction import Reduction
from .schemes import pad

# In each time τ, the first share of ‖e‖² for the near error e leaves its cell with the flow, and
# then decays slowly. Where diffusion dominates, e is smaller than modelled by the second share.
# Both are fitted to true errors.
CARRIED_SHARE, DIFFUSED_SHARE = 0.15, 0.6

# The error is relative to at least this fraction of the largest norm that the solution has had.
FADED = 0.1

# While the error is small and changes slowly, the far part takes one solve for this many steps.
STRIDE = 4


class RunErrors(NamedTuple):
    """What the estimate remembers.

    Attributes:
        near: The projections of the near error.
        far: The far error, as a state.
        pending: The integrals of Π(F − A u*), u* − u and u′ since that was last updated, as rows.
        elapsed: The time since then.
        carried: The square of the near error that travels on.
        peak: The largest norm of the solution so far.
        relative: The estimate.
        causes: The sizes of three parts of the last residual: the source that the cells miss, the
            basis' fluxes, and the rest.
    """

    near: Floats
    far: Floats
    pending: Floats
    elapsed: float
    carried: float
    peak: float
    relative: float
    causes: Floats


class Estimator:
    """Advances the `RunErrors` of a reduction. All calls are collective."""

    def __init__(self, reduction: Reduction) -> None:
        self._reduction, self._lifetime = reduction, reduction.lifetime

    def start(self, size: float) -> RunErrors:
        """Return the errors of an initial value of this norm, which the basis holds exactly."""
        near = np.zeros(self._reduction.probes.count)
        return RunErrors(near, np.zeros(0), np.zeros((3, 0)), 0.0, 0.0, size, 0.0, np.zeros(3))

    def advance(
        self,
        old: RunErrors,
        forcing: Forcing,
        state: Floats,
        rate: Floats,
        background: float,
        dt: float,
        weight: float,
        steps: int,
    ) -> RunErrors:
        """Return the errors after a step, given its new state, its ∂ₜu and the scheme's weight."""
        reduction, tau = self._reduction, self._reduction.response_time
        mass, stiffness, distance = reduction.mass, reduction.stiffness, forcing.steady - state
        residual = forcing.sketch + stiffness.sketch @ distance - mass.sketch @ rate
        share = 1 - DIFFUSED_SHARE * min(1, tau / self._lifetime)
        near = (old.near + share * dt * reduction.gain * residual) / (1 + dt / tau)
        decay = 1 + dt / self._lifetime
        carried = (old.carried / decay + CARRIED_SHARE * dt / tau * (near @ near)) / decay
        size = reduction.norm(state, background)
        # What the interpolation misses of the coefficients is in no residual, and travels on too.
        carried = max(carried, (reduction.model.expansion.misfit * size) ** 2)
        peak = max(old.peak, size)
        # A solution that is constant has only rounding for a size, and for an error.
        scale = (
            max(
                size,
                FADED * peak,
                1e-8 * abs(background) * np.linalg.norm(reduction.ground.size_of_one),
            )
            or 1
        )

        moments = pad(total(reduction.model.operator.comm, forcing.moments), reduction.size)
        pending = dt * np.array([moments, distance, rate])
        pending[:, : old.pending.shape[1]] += old.pending
        far, elapsed = pad(old.far, reduction.size), old.elapsed + dt
        near_error = math.sqrt(near @ near + carried) / scale
        is_small = max(old.relative, near_error) < WARNING_LEVEL / DOUBT**2
        # After a step that outlasts it, the far part follows the residual at once.
        is_settled = np.linalg.norm(near - old.near) < PRECISION * np.linalg.norm(near)
        is_slow = dt < self._lifetime or is_settled
        may_wait = is_small and is_slow and not reduction.model.expansion.has_parameters
        if not may_wait or steps % STRIDE == 0:
            far = self._advance_far(far, pending, elapsed, weight)
            pending = 0 * pending
            elapsed = 0.0
        relative = math.sqrt(near @ near + carried + reduction.norm(far) ** 2) / scale
        fluxes = reduction.ground.fluxes @ state[: len(reduction.scales)]
        causes = np.linalg.norm(
            [forcing.missed, fluxes, residual - forcing.missed + fluxes], axis=1
        )
        return RunErrors(near, far, pending, elapsed, carried, peak, float(relative), causes)

    def _advance_far(self, far: Floats, pending: Floats, elapsed: float, weight: float) -> Floats:
        """Take a step of the θ-scheme, with θ = 1/(weight · elapsed) so that factors are shared."""
        reduction = self._reduction
        if elapsed > self._lifetime:  # Only θ = 1 damps enough for so long a step.
            weight = 1 / elapsed
        elif not 0.8 <= weight * elapsed <= 1.6:
            weight = 2.0 ** math.floor(math.log2(1.6 / elapsed))
        (given, distance, rate), model = pending, reduction.model
        shares = reduction.stiffness.moments @ distance - reduction.mass.moments @ rate
        moments = (given[: len(shares)] + total(model.operator.comm, shares))[
            model.moments.own_rows
        ]
        load = reduction.test_sources(moments) - elapsed * (reduction.stiffness.galerkin @ far)
        return far + reduction.solve_step(weight, weight * load)
