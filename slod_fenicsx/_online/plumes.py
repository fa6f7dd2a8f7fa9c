"""Following a plume that is thinner than the polynomials, from patch to patch."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from .._coarse.lift import Lift, Lifter
from .._responses.interiors import Interiors
from .._support.typing import Floats

# A step takes the flux of the cells whose squared error is above this fraction of the largest.
MARKED_FRACTION = 0.03

# Once the lift's flux causes less than this fraction of the error, the basis causes the rest.
LEAST_SHARE = 0.3

# Around closed streamlines a plume has no end. The search then stops after as many patches as the
# basis took, or after this many on a small mesh.
LEAST_BUDGET = 256


def follow_plumes[T](
    lift: Lift,
    lifter: Lifter,
    interiors: Interiors,
    assess: Callable[[Lift], tuple[T, Floats]],
    goal: float,
) -> T:
    """Lift the largest flux that a lift leaves, again and again. Collective.

    Args:
        lift: The first lift.
        lifter: Makes the others.
        interiors: The coarse cells, which weigh the flux.
        assess: Gives a result for a lift, with three numbers of its solution: the seminorm, the
            error, and the weighted flux of the basis functions in it.
        goal: The relative error that the flux may cause.

    Returns:
        What ``assess`` gave for the lift of least error.
    """
    coarse, comm = interiors.operator.cells, interiors.operator.comm
    budget = max(LEAST_BUDGET, coarse.num_cells)
    best, (size, least, others) = assess(lift)
    error = least
    while budget > 0 and error > goal * size:
        flux = coarse.add_up(lift.flux)
        parts = interiors.flux_errors(flux / error)
        square = comm.allreduce(parts.sum())
        own = error * np.sqrt(square / (square + (others / error) ** 2 or 1))
        if own <= max(goal * size, LEAST_SHARE * error):
            break
        marked = parts > MARKED_FRACTION * comm.allreduce(parts.max(initial=0), MPI.MAX)
        budget -= comm.allreduce(int(marked.sum()))
        lift += lifter.lift_flux(flux, marked)
        result, (size, error, others) = assess(lift)
        if error < least:
            best, least = result, error
    return best
