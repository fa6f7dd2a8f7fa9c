"""The time schemes, for any sequence of steps.

Each writes ∂ₜu at the new time as weight · (new − present) + rest.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._support.typing import Floats

ORDERS = {"euler": 1, "bdf2": 2, "crank_nicolson": 2}

# A step dt takes past differences only over at least dt / LARGEST_RATIO. A quotient over a much
# shorter time is mostly rounding, or a jump in the data.
LARGEST_RATIO = 4

# The earlier steps that are kept: those of an error estimate, and a very short one between them.
KEPT_STEPS = max(ORDERS.values()) + 1


class History(NamedTuple):
    """What the schemes need of the past.

    Attributes:
        lengths: Those of the last steps, the newest first.
        changes: What these steps added to the state.
        rate: ∂ₜu at the present time.
        shortest: The shortest step that has entered this rate, whose errors Crank–Nicolson keeps.
    """

    lengths: tuple[float, ...]
    changes: tuple[Floats, ...]
    rate: Floats
    shortest: float = 0.0

    def derivative(self, scheme: str, dt: float, size: int) -> tuple[float, Floats]:
        """Return the weight and the rest for a step. With too little history, it is Euler's."""
        if self._is_trapezoidal(scheme, dt):
            return 2 / dt, -pad(self.rate, size)
        past = next(self._intervals(dt, size), None)
        if scheme == "euler" or past is None:
            return 1 / dt, np.zeros(size)
        share = dt / (dt + past[0])
        return (1 + share) / dt, -share / past[0] * past[1]

    def after(self, scheme: str, dt: float, change: Floats, rate: Floats) -> "History":
        """Return the history after a step."""
        lengths, changes = [dt, *self.lengths], [change, *self.changes]
        if len(lengths) > KEPT_STEPS and lengths[-1] > LARGEST_RATIO * sum(lengths[:-1]):
            # Very short steps merge, so that they do not push the last long one out.
            lengths[1:3] = [lengths[1] + lengths[2]]
            changes[1:3] = [pad(changes[1], len(change)) + pad(changes[2], len(change))]
        shortest = min(dt, self.shortest) if self._is_trapezoidal(scheme, dt) else dt
        return History(tuple(lengths[:KEPT_STEPS]), tuple(changes[:KEPT_STEPS]), rate, shortest)

    def local_error(self, scheme: str, dt: float, change: Floats) -> Floats | None:
        """Return what a step adds to the scheme's error; None if the history cannot tell.

        That is a multiple of the divided difference u[tₙ₊₁, tₙ, …] of one order above the scheme's.
        """
        steps = [(dt, change), *self._intervals(dt, len(change))][: ORDERS[scheme] + 1]
        # A difference over much longer steps would miss what has just begun.
        if len(steps) <= ORDERS[scheme] or steps[1][0] > 3 * dt:
            return None
        lengths, table = [length for length, _ in steps], [each / length for length, each in steps]
        for order in range(2, len(steps) + 1):
            table = [
                (table[i] - table[i + 1]) / sum(lengths[i : i + order])
                for i in range(len(table) - 1)
            ]
        if scheme == "euler":
            return dt**2 * table[0]
        if self._is_trapezoidal(scheme, dt):
            return dt**3 / 2 * table[0]
        return dt**2 * (dt + lengths[1]) * table[0]

    def _is_trapezoidal(self, scheme: str, dt: float) -> bool:
        return scheme == "crank_nicolson" and dt <= LARGEST_RATIO * self.shortest

    def _intervals(self, dt: float, size: int) -> Iterator[tuple[float, Floats]]:
        """Yield the lengths and changes of the past, with steps merged that are short beside dt."""
        length, change = 0.0, np.zeros(size)
        for more_length, more in zip(self.lengths, self.changes, strict=True):
            length, change = length + more_length, change + pad(more, size)
            if dt <= LARGEST_RATIO * length or math.isclose(dt, LARGEST_RATIO * length):
                yield length, change
                length, change = 0.0, np.zeros(size)


def pad(vector: Floats, size: int) -> Floats:
    """Return a vector with zeros for the entries that were added since it was made."""
    return vector if len(vector) == size else np.append(vector, np.zeros(size - len(vector)))
