"""How much an operator that is not dissipative may amplify a learning run's errors."""

import math
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from .._learning.terms import apply_sum, key_of
from .._support.recent import Recent
from .._support.rounding import ROUNDING
from .._support.typing import Floats
from .learned_run import LearningRun

# The most by which the tolerance is tightened for such an operator.
MOST_GROWTH = 1e5

# The most solves by which a run measures its growth.
MOST_SOLVES = 200

# Growth by more than the exponential of this counts as endless.
LARGEST_EXPONENT = 100


class Grown(NamedTuple):
    """What a run's errors may have become in the mode that grows fastest.

    Attributes:
        bound: That.
        spent: Their sum as they were made.
        elapsed: The time since the first.
    """

    bound: float = 0
    spent: float = 0
    elapsed: float = 0


class Growth:
    """Bounds from A's row sums and from its projection. All calls are collective.

    In the long run those are far too high if a flow washes out what grows. Before they cause a
    warning, the solution for u = 1 and no data is stepped: by the maximum principle, no other grows
    more in a scalar problem.
    """

    def __init__(self, run: LearningRun) -> None:
        self._run, self._coarse = run, run.operator.cells
        self._of_rows, self._of_basis = Recent[tuple[float, float]](), Recent[float]()
        self._probe: Floats | None = None
        self._time, self._solves, self._largest, self._measured = 0.0, 0, 1.0, math.inf

    def transient(self) -> float:
        """Return by how much an error may grow in two crossings of the domain."""
        in_norm = self._rates()[0]
        exponent = 2 * self._run.crossing_times().max() * in_norm if in_norm else 0
        return math.exp(min(exponent, math.log(MOST_GROWTH)))

    def lasting_rate(self) -> float:
        """Return the rate at which one may grow in the long run."""
        return min(self._rates()[1], self._measured)

    def advance(self, last: Grown, error: float, size: float, dt: float, limit: float) -> Grown:
        """Add a step's error to a solution of some size. Measure if the bound passes a limit."""
        if not self._rates()[1]:
            return last
        error, elapsed = error + ROUNDING * size * (last.spent == 0), last.elapsed + dt
        bound, spent = _grow(last.bound + error, self.lasting_rate() * dt), last.spent + error
        while bound > limit and self._measure(dt, elapsed):
            bound = min(bound, _grow(self._largest * spent, self._measured * elapsed))
        return Grown(bound, spent, elapsed)

    def _rates(self) -> tuple[float, float]:
        run = self._run
        model, stiffness = run.step_model(), run.matrices.stiffness
        in_norm, lasting = self._of_rows.get(
            key_of(stiffness), lambda: run.basis.row_growth(stiffness)
        )
        in_norm = max(in_norm, self._of_basis.get(run.version, model.fastest_growth))
        return in_norm / model.least_capacity, lasting / model.least_capacity

    def _measure(self, dt: float, elapsed: float) -> bool:
        """Take a step of Euler with that solution, unless it is ahead of the run; tell if so."""
        run, coarse = self._run, self._coarse
        if coarse.components > 1 or self._time >= elapsed or self._solves == MOST_SOLVES:
            return False
        # The step must be short beside the growth, or it would change the sign of a mode.
        shift = max(run.best_shift(1 / dt), 2 * self._rates()[1])
        run.prepare_solver(shift, is_exact=True)
        values = coarse.is_real.astype(np.float64) if self._probe is None else self._probe
        self._probe = shift * run.solve(apply_sum(run.matrices.mass, values.ravel()))[0]
        peak = coarse.comm.allreduce(np.abs(self._probe).max(initial=0), MPI.MAX)
        self._time, self._solves = self._time + 1 / shift, self._solves + 1
        self._largest = max(self._largest, peak)
        self._measured = min(self._measured, math.log(max(peak, 1)) / self._time)
        return True


def _grow(size: float, exponent: float) -> float:
    return size * math.exp(exponent) if exponent < LARGEST_EXPONENT and size < 1e200 else math.inf
