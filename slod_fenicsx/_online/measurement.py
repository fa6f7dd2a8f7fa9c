"""Meeting a tolerance and measuring an error, both by the two-level iteration."""

import math

import numpy as np

from .._accuracy.verdict import MARGIN
from .._iteration.two_level import MOST_STEPS, SINGULAR, Iterate
from .._sources.sources import Load
from .._support.exceptions import not_met
from .._support.parallel import total
from .._support.rounding import HALF_PRECISION
from .._support.typing import Floats
from .model import Model
from .solution import Solution

# An error is measured against an iterate whose own error is at most this fraction of it.
PRECISION = 0.1

# Steps of a power iteration for the worst source or the slowest mode; only its size is wanted.
POWER_STEPS = 3


def meet_tolerance(model: Model, load: Load, tolerance: float) -> Floats:
    """Return the blocks of the solution for a load and the present boundary data. Collective."""
    lifted, width, iteration = model.lifted, model.operator.cells.width, model.iteration
    moments = load.moments + (0 if load.blocks is None else model.interiors.moments(load.blocks))
    coefficients = model.solve_columns(moments.reshape(-1, 1)).values
    start = model.basis.combine(coefficients[:, 0])[:, :width]
    start += lifted.lift.values[:, :width] if lifted else 0
    size = model.size_of(coefficients, lifted)[0]
    iterate = iteration.solve(iteration.condense(load), start, tolerance, size)
    if not iterate.error <= tolerance:
        raise not_met(tolerance, f": {_explain(model, iterate)}", iterate.error)
    return iterate.blocks


def measure_error(solution: Solution) -> tuple[float, Floats]:
    """Return a solution's relative H¹ error, and each own cell's part of its square. Collective.

    The error is its distance from a far better iterate. It is infinite if there is none.
    """
    model, blocks, lifted = solution.model, solution.blocks, solution.lifted
    iteration, seminorm, comm = model.iteration, model.seminorm, model.operator.comm
    right, offset = iteration.condense(solution.load), lifted.lift.offset if lifted else 0
    best, tolerance = blocks, PRECISION**3
    while True:
        iterate = iteration.solve(right, best, tolerance, seminorm.sizes(best)[0])
        best = iterate.blocks
        gap, size = (seminorm.sizes(each)[1] for each in (best - blocks, best - offset))
        # A constant has only rounding for its variation, and for an error.
        size = max(size, least := HALF_PRECISION * seminorm.sizes(best)[1]) or 1
        wanted = PRECISION * gap / size
        if iterate.is_final or iterate.error <= wanted:
            break
        # An iterate that has hardly moved says only that the error is below the last tolerance.
        tolerance = max(min(wanted, iterate.error) / 2, PRECISION**2 * iterate.error)
    if not iterate.error < 1:
        return math.inf, np.full(len(blocks), math.inf)
    errors = seminorm.squares((best - blocks) / size)
    sizes = seminorm.squares(best / size, offset / size)
    errors /= max(float(total(comm, sizes.sum())), (least / size) ** 2) or 1
    # No error can be measured below what rounding leaves of the iterate's own.
    least_square = (iterate.error / MARGIN) ** 2 * (iterate.error > 2 * wanted)
    square = float(total(comm, errors.sum()))
    lacking = max(0.0, least_square - square)
    return math.sqrt(square + lacking), errors + lacking / model.operator.cells.num_cells


def _explain(model: Model, iterate: Iterate) -> str:
    if math.isinf(iterate.error):
        return model.iteration.probes.flaw or SINGULAR
    if iterate.steps < MOST_STEPS:
        return f"rounding allows an error of about {iterate.error:.1e}. Ask for a larger tolerance"
    return (
        f"{iterate.steps} steps of the iteration left an error of up to {iterate.error:.1e}. Build "
        f"the space with more than layers={model.settings.layers}, so that it converges faster"
    )
