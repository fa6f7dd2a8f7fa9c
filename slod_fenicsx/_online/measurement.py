"""Meeting a tolerance and measuring an error, both by the two-level iteration."""

import math

import numpy as np

from .._iteration.two_level import MOST_STEPS, Iterate, RightSide
from .._sources.sources import Load
from .._support.exceptions import ToleranceError
from .._support.parallel import total
from .._support.typing import Floats
from .model import Model

# An error is measured against an iterate whose own error is at most this fraction of it.
PRECISION = 0.1

# A solution that varies by less than this fraction of its boundary values' offset is a constant.
LEAST_VARIATION = 1e-4

# Steps of a power iteration for the worst source or the slowest mode; only its size is wanted.
POWER_STEPS = 3

SINGULAR = (
    "the fine system is singular to working precision, or too nearly so for the iteration in this "
    "space. Give a closed domain a reaction or an outlet and an inflow a Dirichlet condition, "
    "check a negative reaction or Robin coefficient, or build the space with a higher degree"
)


def meet_tolerance(model: Model, load: Load, tolerance: float) -> Floats:
    """Return the blocks of the solution for a load and the boundary data. Collective."""
    lifted, width = model.lifted, model.operator.template.num_skeleton
    moments = load.moments + (0 if load.blocks is None else model.interiors.moments(load.blocks))
    coefficients = model.solve_columns(moments.reshape(-1, 1))[0]
    start = model.basis.combine(coefficients[:, 0])[:, :width]
    start += lifted.lift.values[:, :width] if lifted else 0
    size = model.monitor.sizes(coefficients, lifted.sketch if lifted else 0)[0]
    right = _condense(model, load)
    iterate = model.iteration.solve(right, start, tolerance, size)
    if not iterate.error <= tolerance:
        failure = ToleranceError(f"tolerance={tolerance:g} was not met: {_explain(model, iterate)}")
        failure.reached = iterate.error
        raise failure
    return iterate.blocks


def improve(model: Model, load: Load, start: Floats, tolerance: float) -> Iterate:
    """Iterate from the blocks of a solution towards a tolerance. Collective."""
    right = _condense(model, load)
    return model.iteration.solve(right, start, tolerance, model.monitor.size_of(start)[0])


def measure_error(model: Model, load: Load, blocks: Floats) -> Floats:
    """Return each own cell's part of the squared relative H¹ error of a solution. Collective.

    The error is its distance from a far better iterate. It is infinite if there is none.
    """
    iteration, norm, comm = model.iteration, model.norm, model.operator.comm
    right = _condense(model, load)
    offset = model.lifter.find_offset(load.data) if load.data else 0
    best, tolerance = blocks, PRECISION**3
    while True:
        iterate = iteration.solve(right, best, tolerance, model.monitor.size_of(best)[0])
        best = iterate.blocks
        gap, size = (model.monitor.size_of(each)[1] for each in (best - blocks, best - offset))
        size = max(size, least := LEAST_VARIATION * model.monitor.size_of(best)[1])
        wanted = PRECISION * gap / (size or 1)
        if iterate.is_final or iterate.error <= wanted:
            break
        # An iterate that has hardly moved says only that the error is below the last tolerance.
        tolerance = max(min(wanted, iterate.error) / 2, PRECISION**2 * iterate.error)
    if not iterate.error < 1:
        return np.full(len(blocks), math.inf)
    errors = norm.squared_sizes(best - blocks, model.interiors.means(best - blocks))
    sizes = norm.squared_sizes(best, model.interiors.means(best) - offset)
    errors /= max(float(total(comm, sizes.sum())), least**2) or 1
    # No error can be measured below what rounding leaves of the iterate's own.
    least_square = iterate.error**2 if iterate.error > 2 * wanted else 0
    lacking = max(0.0, least_square - float(total(comm, errors.sum())))
    return errors + lacking / model.operator.topology.num_cells


def _condense(model: Model, load: Load) -> RightSide:
    return model.iteration.condense(load.moments, load.blocks, load.data or model.no_data)


def _explain(model: Model, iterate: Iterate) -> str:
    if math.isinf(iterate.error):
        return SINGULAR
    if iterate.steps < MOST_STEPS:
        return f"rounding allows an error of about {iterate.error:.1e}. Ask for a larger tolerance"
    return (
        f"{iterate.steps} steps of the iteration left an error of up to {iterate.error:.1e}. Build "
        f"the space with more than layers={model.settings.layers}, so that it converges faster"
    )
