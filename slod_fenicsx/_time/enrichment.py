"""The functions that a point source or boundary data bring to the basis.

Their lift ψ is the steady response. The lift of Mψ is that to a rate of change. Just after a switch
the response is thinner than either; a few sweeps of Jacobi's iteration, which spread the load as
time would, supply those shapes.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._coarse.lift import Lift
from .._online.model import Lifted
from .._support.typing import Floats
from .reduction import Reduction

# The sweeps after which a shape is taken. They stop once it is as wide as the polynomials resolve.
SWEEPS = (1, 3, 9, 27, 81)

# Beyond this many extra functions, only Dirichlet values bring one, as they must.
MOST_EXTRAS = 160

# The lift of Mψ takes the cells with more than this fraction of its largest missed part.
LOADED_FRACTION = 1e-3

# A missed part below this fraction of Mψ is not worth a lift.
NEGLIGIBLE_LOAD = 1e-7


class Joined(NamedTuple):
    """A lift in the basis, with its place in a state and its coefficient there; or None."""

    lifted: Lifted | None = None
    place: int = 0
    size: float = 0.0


def has_room(reduction: Reduction) -> bool:
    """Tell whether more functions may join; each makes the steps a little slower."""
    return reduction.num_extras < MOST_EXTRAS


def enrich(reduction: Reduction, lift: Lift, load: Floats, values: Floats | None = None) -> Joined:
    """Let a lift join the basis, and its kin if there is room. Collective.

    Args:
        reduction: The basis.
        lift: A lift of the load and the values.
        load: The blocks of a load.
        values: The blocks of any Dirichlet values, zero at the free nodes.
    """
    is_roomy, first = has_room(reduction), reduction.model.follow(lift)
    joined = Joined(first, *reduction.add(first.lift.values, is_given=values is not None))
    if is_roomy:
        _add_rate_lift(reduction, first.lift.values / joined.size)
        for shape in _early_shapes(reduction, load, 0 * load if values is None else values):
            # With Dirichlet values, it is their difference from the lift that is free to vary.
            reduction.add(shape if values is None else shape - first.lift.values)
    return joined


def _add_rate_lift(reduction: Reduction, values: Floats) -> None:
    model, interiors = reduction.model, reduction.model.interiors
    load, masses = reduction.matrices.apply(values)[0], interiors.masses[interiors.rows]
    missed = load - interiors.load_of(interiors.moments(load))
    sizes, whole = (np.sqrt((each**2 / masses).sum(axis=1)) for each in (missed, load))
    largest = model.operator.gather(sizes).max()
    if largest > NEGLIGIBLE_LOAD * model.operator.gather(whole).max():
        missed[sizes < LOADED_FRACTION * largest] = 0
        reduction.add(model.follow(model.lifter.lift_load(missed)).lift.values)


def _early_shapes(reduction: Reduction, load: Floats, values: Floats) -> Iterator[Floats]:
    operator = reduction.model.operator
    blocks, width = operator.meshes.blocks, operator.template.num_skeleton
    steps = reduction.row_sums[1].copy()
    steps[:, :width] = blocks.add_up(steps[:, :width])
    steps = 1 / steps
    steps[:, :width] *= ~operator.own_fixed
    # A sweep spreads a load by about half a fine cell, and n sweeps by √n times as much.
    last = max(count for count in SWEEPS if count <= max(9, operator.template.divisions**2 / 8))
    for sweep in range(1, last + 1):
        residual = load - reduction.matrices.apply(values)[1]
        residual[:, :width] = blocks.add_up(residual[:, :width])
        values = values + steps * residual
        if sweep in SWEEPS:
            yield values
