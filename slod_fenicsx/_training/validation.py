"""A trained space's true errors on samples that were held back, by the two-level iteration."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._equation.cell_matrices import CellMatrices
from .._equation.elements import Elements
from .._online.measurement import measure_error
from .._online.model import Model
from .._online.parametric import ParametricModel
from .._online.solution import solve_load
from .._sources.sources import Load
from .._support.parallel import total
from .._support.rounding import NEGLIGIBLE
from .._time.coarse_engine import CoarseEngine
from .._time.coefficient import Coefficient
from .._time.engine import Engine, Moment
from .._time.iterated_engine import IteratedEngine
from .._time.reduction import Reduction
from .._time.schemes import History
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
            mass = CellMatrices.of_mass(
                Elements(model.equation.current_operator(), model.interiors.polynomials)
            )
            loads = [
                Load(model.no_moments(), mass.apply(draw_source(model.operator, random)))
                for _ in range(SOURCES)
            ]
            loads += users_loads(model, sources)
            pairs = np.array([_steady_errors(model, load) for load in loads]) + NEGLIGIBLE
        worst = max(worst, pairs[:, 0].max())
        ratios[number] = np.exp(np.log(np.minimum(pairs[:, 0], 1) / pairs[:, 1]).mean())
    if ratios:
        found = {"units": units[list(ratios)], "ratios": np.array(list(ratios.values()))}
        model.calibration = model.calibration._replace(**found)
    model.forget_iteration()
    return worst


def _steady_errors(model: Model, load: Load) -> tuple[float, float]:
    solution = solve_load(model, load)
    parts = measure_error(model, load, solution.blocks)
    return math.sqrt(total(model.operator.comm, parts.sum())), solution.rough_error()


def check_in_time(model: Model, coefficients: tuple[Coefficient, Coefficient], dt: float) -> float:
    """Return the relative L² error of a run for a random source. Collective."""
    reduction = Reduction(model, *coefficients)
    coarse = CoarseEngine(reduction, coefficients)
    iterated = IteratedEngine(reduction, coefficients)
    coarse.add_constants()
    load = reduction.apply_mass(draw_source(model.operator, np.random.default_rng(1)))
    (step, count), forcing = plan_run(coarse, dt), coarse.reducer.reduce(model.no_moments(), load)
    count, step = min(count, 12), step * max(1, count / 12)  # Each iterated step is fine work.

    def run(engine: Engine, forcing_for: Callable[[float], Any], errors: Any) -> Moment:
        moment = Moment(0.0, 0, np.zeros(engine.size), History((), (), np.zeros(0)), errors)
        for number in range(1, count + 1):
            # A run from rest has a past of zeros, so BDF2's weight serves its first step too.
            weight, rest = 1.5 / step, moment.history.derivative("bdf2", step, engine.size)[1]
            change, errors = engine.advance(
                forcing_for(pulse(number, count, 1.5)), moment, weight, rest, step
            )
            history = moment.history.after("bdf2", step, change, weight * change + rest)
            moment = Moment(0.0, 0, moment.state + change, history, errors)
        return moment

    ours = run(coarse, forcing.times, coarse.estimator.start(0.0))
    best = run(
        iterated, lambda factor: (factor * load, np.zeros(model.operator.own_fixed.shape)), None
    )
    error = iterated.norm(best.state - coarse.blocks(ours.state).ravel()) / (
        iterated.norm(best.state) or 1
    )
    return error
