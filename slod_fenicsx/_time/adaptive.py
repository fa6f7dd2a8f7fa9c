"""Choosing the steps for a tolerance.

Every step is the whole span over a power of two, so few factorizations serve all of them. The
scheme's error is followed as it builds up and decays: each step adds its local error to it, and
moves it on by the homogeneous equation.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

from .._support.rounding import HALF_PRECISION
from .._support.typing import Floats
from .engine import Engine, Moment
from .estimate import FADED
from .schemes import ORDERS, pad
from .signals import Signals

# The steps are from 2⁻³ to 2⁻⁴⁰ of the span.
FIRST_LEVEL, LAST_LEVEL = 3, 40

# The most steps of one call. They take an hour or more even in a small space.
MOST_STEPS = 10**7
# Returns the moment after a step of a length, which ends at a time.
Attempt = Callable[[Moment, float, float], Moment]


def adapt_steps(
    engine: Engine,
    scheme: str,
    attempt: Attempt,
    signals: Signals,
    start: Moment,
    end: float,
    dt: float,
    tolerance: float,
) -> Iterator[Moment]:
    """Yield the moment after each step that is accepted. Collective.

    Args:
        engine: The discretization in space.
        scheme: That in time.
        attempt: Takes a step.
        signals: How the data change, as recorded at each dt.
        start: The present moment.
        end: The time to reach.
        dt: The user's step, which is the first guess.
        tolerance: The relative L² error to aim for.
    """
    span, whole, growth = end - start.time, 2**LAST_LEVEL, 2 ** (ORDERS[scheme] + 1)
    guess = start.history.lengths[0] if start.history.lengths else dt
    level = int(np.clip(round(math.log2(span / guess)), FIRST_LEVEL, LAST_LEVEL))
    size, bend = _foresee(engine, attempt, signals, start, end)
    # A scheme of order p takes at least about (bend / tolerance)^(1/p) steps to follow a bend.
    if (needed := (bend / tolerance) ** (1 / ORDERS[scheme])) > MOST_STEPS:
        raise _too_tight(tolerance, scheme, f"about {needed:.0e} steps or more")
    moment, done, count, at_level, error, last_local = start, 0, 0, 0, np.zeros(0), math.inf
    while done < whole:
        ticks, length = whole >> level, span / 2**level
        time = end if done + ticks == whole else start.time + span * (done + ticks) / whole
        if count == MOST_STEPS:
            raise _too_tight(tolerance, scheme, f"more steps than those up to time {moment.time}")
        if level < LAST_LEVEL and not signals.are_straight(moment.time, time, tolerance):
            level, at_level = level + 1, 0
            continue
        trial, local = _try_step(scheme, attempt, moment, length, time)
        weight = moment.history.derivative(scheme, length, engine.size)[0]
        before = pad(error, engine.size)
        carried = before + pad(local, engine.size)
        carried -= weight * length * engine.relax(carried, weight)
        size = max(size, FADED * engine.norm(trial.state, engine.background))
        # Half the tolerance is spread evenly in time. The other half, Σ (n + 20)^−1.5 < 1/2, lets
        # the first steps after a jump pass.
        allowed = tolerance * size * (2.0**-level / 2 + (count + 20) ** -1.5)
        local_norm, total_norm = engine.norm(local), engine.norm(carried)
        is_good = local_norm <= allowed or total_norm <= tolerance * size / 2
        # No step is short enough for a jump in the boundary values.
        if not is_good and local_norm < 0.9 * last_local and level < LAST_LEVEL:
            level, at_level, last_local = level + 1, 0, local_norm
            continue
        # A doubled step multiplies the error by `growth`, once that has stopped building up.
        has_levelled = total_norm <= (1 + 0.25 / max(at_level, 1)) * engine.norm(before)
        is_settled = at_level >= growth and has_levelled
        has_room = growth * local_norm <= 2 * allowed or (
            is_settled and growth * total_norm <= tolerance * size
        )
        (moment, error), last_local = engine.make_room(trial, carried), math.inf
        done, count, at_level = done + ticks, count + 1, at_level + 1
        if has_room and at_level > 1 and level > FIRST_LEVEL and done % (2 * ticks) == 0:
            level, at_level = level - 1, 0
        yield moment


def _try_step(
    scheme: str, attempt: Attempt, moment: Moment, length: float, time: float
) -> tuple[Moment, Floats]:
    """Return the moment after a step, and about the error that the step adds."""
    trial = attempt(moment, length, time)
    local = moment.history.local_error(scheme, length, trial.history.changes[0])
    if local is None:
        halves = attempt(attempt(moment, length / 2, time - length / 2), length / 2, time)
        local = 2 * (pad(trial.state, len(halves.state)) - halves.state)
    return trial, local


def _foresee(
    engine: Engine, attempt: Attempt, signals: Signals, start: Moment, end: float
) -> tuple[float, float]:
    """Take the longest steps that miss no pulse.

    Returns:
        The size that the solution will have; and its largest second difference, over its peak.
    """
    moment, count = start, 2**FIRST_LEVEL
    peak, bend, span = engine.norm(start.state, engine.background), 0.0, end - start.time
    pending = [(1 - k / count, 1 / count) for k in range(count)]
    while pending:
        share, width = pending.pop()
        time = start.time + share * span
        if width > 2.0**-LAST_LEVEL and not signals.are_straight(moment.time, time, FADED):
            pending += [(share, width / 2), (share - width / 2, width / 2)]
            continue
        moment = attempt(moment, width * span, min(time, end))
        peak = max(peak, last := engine.norm(moment.state, engine.background))
        if moment.steps > start.steps + 1:
            length, before, *_ = moment.history.lengths
            change, earlier, *_ = moment.history.changes
            difference = change / length - pad(earlier, len(change)) / before
            bend = max(bend, min(length, before) * engine.norm(difference))
    # A solution that stays at its background has only rounding for a size, and for a bend.
    floor = HALF_PRECISION * engine.norm(moment.state)
    return max(last, FADED * peak), bend / (max(peak, floor) or 1)


def _too_tight(tolerance: float, scheme: str, steps: str) -> ValueError:
    return ValueError(
        f"tolerance={tolerance:g} takes {steps} with scheme={scheme!r}, and one call takes at most "
        f"{MOST_STEPS:.0e}. Ask for a larger tolerance{', or take bdf2' * (scheme == 'euler')}"
    )
