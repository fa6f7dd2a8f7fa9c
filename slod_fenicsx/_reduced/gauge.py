"""How far one small system's outputs are from another's. No call is collective."""

import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy import linalg

from .._support.exceptions import ToleranceError, not_met
from .._support.typing import Floats
from .system import COMBINATIONS, System

# An input or an output that does less than this share of the largest counts as doing that much.
FAINT = 0.2


class Gauge(NamedTuple):
    """What a reduced model must serve.

    Attributes:
        dt: The step of its runs, or None if it is steady.
        steps: Their number.
        tolerance: The outputs' relative error.
        sizes: `Sampler.sizes`.
    """

    dt: float | None
    steps: int
    tolerance: float
    sizes: Floats

    @np.errstate(all="ignore")
    def gap(self, system: System, exact: System, *, is_steady: bool = False) -> float:
        """Return the largest relative error by output or by input, after a pulse or a jump."""
        timing, gaps = (1, None) if is_steady else (self.steps, self.dt), []
        try:
            pulses = np.array([each.respond(*timing) for each in (system, exact)]) / self.sizes
        except np.linalg.LinAlgError:
            return math.inf
        pulses /= np.abs(pulses[1]).max() or 1
        for (ours, theirs), axes in itertools.product((pulses, pulses.cumsum(1)), ((0, 1), (0, 2))):
            errors, sizes = (np.sqrt(np.square(each).sum(axes)) for each in (ours - theirs, theirs))
            gaps.append(errors / (np.maximum(sizes, FAINT * sizes.max()) if sizes.any() else 1))
        return float(np.nan_to_num(np.hstack(gaps).max(), nan=math.inf, posinf=math.inf))

    def settles(self, system: System, exact: System) -> bool:
        """Tell whether a system is stable, and has the right steady state."""
        rates = linalg.eigvals(system.stiffness, system.mass) if system.mass.size else np.ones(1)
        is_stable = bool((rates.real > 0).all())
        return is_stable and self.gap(system, exact, is_steady=True) <= self.tolerance

    def comes_to_rest(self, exact: System) -> bool:
        """Tell whether the outputs after a jump are steady all through a run's last quarter.

        Only then have the runs shown all that a longer one would.
        """
        outputs, inputs = self.sizes[:, :1], self.sizes[0, :, None]
        shape = 1, len(inputs), min(len(inputs), COMBINATIONS)
        w = np.random.default_rng(0).standard_normal(shape) / inputs
        late = exact.run(w.repeat(self.steps, axis=0), self.dt)[0][3 * self.steps // 4 :]
        steady = exact.run(w, None)[0]
        gaps, sizes = (np.linalg.norm(each / outputs, axis=2) for each in (late - steady, steady))
        return bool((gaps <= self.tolerance * np.maximum(sizes, FAINT * sizes.max())).all())

    def failure(self, error: float, cause: str) -> ToleranceError:
        """Return the exception for an error that stays above the tolerance."""
        return not_met(self.tolerance, f", and the error is {error:.1e}: {cause}", error)
