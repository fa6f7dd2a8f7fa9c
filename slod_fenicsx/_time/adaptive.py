"""Choosing the steps for a tolerance.

Every step is the whole span over a power of two, so few factorizations serve all of them. The
scheme's error is followed as it builds up and decays: each step adds its local error to it, and
moves it on by the homogeneous equation.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

from .._support.typing import Floats
from .engine import Engine, Moment
from .estimate import FADED
from .schemes import ORDERS, pad

# The steps are from 2⁻³ to 2⁻⁴⁰ of the span.
FIRST_LEVEL, LAST_LEVEL = 3, 40

# A step longer than dt is halved if the data, at up to this many times within it, are further from
# a straight line than the second fraction of their size. Else it could pass over a pulse.
DATA_SAMPLES, DATA_BEND = 32, 0.1

# Returns the moment after a step of a length, which ends at a time.
Attempt = Callable[[Moment, float, float], Moment]


def adapt_steps(
    engine: Engine,
    scheme: str,
    attempt: Attempt,
    data_at: Callable[[float], Floats],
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
        data_at: Returns the factors of the source and of the boundary values at a time.
        start: The present moment.
        end: The time to reach.
        dt: The user's step, which is the first guess and resolves the data.
        tolerance: The relative L² error to aim for.
    """
    span, whole, growth = end - start.time, 2**LAST_LEVEL, 2 ** (ORDERS[scheme] + 1)
    guess = start.history.lengths[0] if start.history.lengths else dt
    level = int(np.clip(round(math.log2(span / guess)), FIRST_LEVEL, LAST_LEVEL))
    size = _foresee_size(engine, attempt, start, end)
    # Data that are negligible beside their peaks, as in a pulse's tail, may bend as they like.
    times = np.linspace(start.time, end, DATA_SAMPLES + 1).tolist()
    peaks = FADED * np.abs([data_at(time) for time in times]).max(axis=0)
    moment, done, count, at_level, error, last_local = start, 0, 0, 0, np.zeros(0), math.inf
    while done < whole:
        ticks, length = whole >> level, span / 2**level
        time = end if done + ticks == whole else start.time + span * (done + ticks) / whole
        if length > 2 * dt and _has_bend(data_at, peaks, moment.time, time, dt):
            level, at_level = level + 1, 0
            continue
        trial, local = _try_step(scheme, attempt, moment, length, time)
        weight = moment.history.derivative(scheme, length, engine.size)[0]
        before = pad(error, engine.size)
        carried = before + local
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
        moment, error, last_local = trial, carried, math.inf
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


def _foresee_size(engine: Engine, attempt: Attempt, start: Moment, end: float) -> float:
    """Return the size that the solution will have, from a run with the longest steps."""
    moment, count, peak = start, 2**FIRST_LEVEL, engine.norm(start.state, engine.background)
    for time in np.linspace(start.time, end, count + 1)[1:].tolist():
        moment = attempt(moment, (end - start.time) / count, time)
        peak = max(peak, last := engine.norm(moment.state, engine.background))
    return max(last, FADED * peak)


def _has_bend(
    data_at: Callable[[float], Floats], peaks: Floats, start: float, end: float, dt: float
) -> bool:
    shares = np.linspace(0, 1, 1 + min(DATA_SAMPLES, math.ceil((end - start) / dt)))
    data = np.array([data_at(start + share * (end - start)) for share in shares.tolist()])
    line = data[0] + shares[:, None] * (data[-1] - data[0])
    sizes = np.abs(data).max(axis=0)
    return bool((np.abs(data - line) > DATA_BEND * np.maximum(sizes, peaks)).any())
