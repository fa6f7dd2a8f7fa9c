"""A trained space's true errors on samples that were held back, by the two-level iteration."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._equation.coefficient import Coefficient
from .._online.measurement import measure_error
from .._online.model import Model
from .._online.parametric import ParametricModel
from .._online.solution import Solution
from .._sources.sources import Load
from .._support.rounding import NEGLIGIBLE
from .._time.engine import run_from_rest
from .._time.engines import DEFAULT_TOLERANCE, Engines
from .._time.learned_data import Datum, LearnedForcing
from .._time.learned_engine import Budget
from .samples import draw_source, plan_run, pulse, users_loads

# The sources that are tried at each value of the parameters.
SOURCES = 3


def check_steady(model: ParametricModel, sources: Sequence[Any], *, is_for_time: bool) -> float:
    """Return the largest relative H¹ error, and calibrate the model's estimate. Collective."""
    parameters, random = model.expansion.parameters, np.random.default_rng(1)
    count = parameters.box.shape[1]
    # Errors are largest near the corners. One that is hit exactly may be a special case.
    near = 0.02 + 0.08 * (np.arange(count) * 0.618 % 1)
    units = np.vstack([near, 1 - near[::-1], parameters.halton(1, skip=100)])
    ratios = {}
    worst = 0.0
    for number, unit in enumerate(units):
        with parameters.at(parameters.from_unit(unit)):
            try:
                model.refresh()
            except ValueError:
                if not is_for_time:
                    raise
                continue  # There is no steady state at these values.
            mass = model.equation.current_operator().mass()
            loads = [
                Load(model.no_moments(), mass.apply(draw_source(model.operator, random)))
                for _ in range(SOURCES)
            ]
            loads += users_loads(model, sources)
            solutions = (Solution(model, load) for load in loads)
            pairs = (
                np.array([(measure_error(each)[0], each.error) for each in solutions]) + NEGLIGIBLE
            )
        worst = max(worst, pairs[:, 0].max())
        ratios[number] = np.exp(np.log(np.minimum(pairs[:, 0], 1) / pairs[:, 1]).mean())
    if ratios:
        found = {"units": units[list(ratios)], "ratios": np.array(list(ratios.values()))}
        model.calibration = model.calibration._replace(**found)
    model.iterations.clear()
    return worst


def check_in_time(model: Model, coefficients: tuple[Coefficient, Coefficient], dt: float) -> float:
    """Return the relative L² error of a run for a random source. Collective."""
    engines = Engines(model)
    coarse, learned = engines.coarse(coefficients), engines.learned(coefficients, DEFAULT_TOLERANCE)
    coarse.add_constants()
    load = coarse.reduction.apply_mass(draw_source(model.operator, np.random.default_rng(1)))
    (step, count), forcing = plan_run(coarse, dt), coarse.reducer.reduce(model.no_moments(), load)
    count, step = min(count, 12), step * max(1, count / 12)  # Learning is fine work.
    factors, datum = pulse(count, 1.5), Datum(learned.learner, lambda: (load, None))
    loads = (LearnedForcing([(each, datum)], np.empty(0)) for each in factors)
    *_, ours = run_from_rest(coarse, "bdf2", map(forcing.times, factors), step)
    *_, best = run_from_rest(learned, "bdf2", loads, step, Budget())
    gap = learned.basis.length((learned.blocks(best.state) - coarse.blocks(ours.state)).ravel())
    return gap / (learned.norm(best.state) or 1)
