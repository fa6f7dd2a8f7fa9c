"""The functions that a narrow load, boundary values or a narrow initial value add to the basis.

The lift ψ of a load is its steady response, and the lift of Mψ is the response to a rate of change.
Just after a switch the solution is thinner than either. A few sweeps of Jacobi's iteration, which
spread a load as time would, supply those functions.
"""

from collections.abc import Iterator

import numpy as np

from .._coarse.lift import Lift
from .._support.parallel import total
from .._support.rounding import HALF_PRECISION
from .._support.typing import Floats
from .reduction import Reduction

# The sweeps whose iterates are kept. They stop once these are as wide as the polynomials resolve.
SWEEPS = (1, 3, 9, 27, 81)

# Beyond this many extra functions, only Dirichlet values bring one, as they must.
MOST_EXTRAS = 160

# A load F is narrow if ‖F − BΠF‖ is above this fraction of ‖F‖, in L².
NARROW = 0.03

# A lift covers the cells where ‖F − BΠF‖ is above this fraction of its largest value on a cell.
LOADED_FRACTION = 1e-3


def has_room(reduction: Reduction) -> bool:
    """Tell whether more functions may join; each makes the steps a little slower."""
    return len(reduction.extras.functions) < MOST_EXTRAS


def narrow_part(reduction: Reduction, load: Floats, least: float = NARROW) -> Floats | None:
    """Return a load F on the cells where F − BΠF is large; None if it is below ``least`` · F."""
    interiors, operator = reduction.model.interiors, reduction.model.operator
    missed = load - interiors.load_of(interiors.moments(load))
    missed[:, : operator.cells.width] *= ~operator.own_fixed
    masses = operator.cells.masses
    squares, whole = (
        operator.cells.gather((each**2 / masses).sum(axis=1)) for each in (missed, load)
    )
    if not squares.sum() > least**2 * whole.sum():
        return None
    return load * (squares[operator.cells.own] > LOADED_FRACTION**2 * squares.max())[:, None]


def add_load(reduction: Reduction, load: Floats, lift: Lift | None = None) -> None:
    """Append a load's lift ψ to the basis, the lift of Mψ, and Jacobi's iterates. Collective."""
    model = reduction.model
    free = load.copy()
    free[:, : model.operator.cells.width] *= ~model.operator.own_fixed
    if not total(model.operator.comm, free.any()):
        return
    response = model.follow(lift or model.lifter.lift_load(load)).lift.values
    _add_rate_response(reduction, response / reduction.add(response)[1])
    for iterate in _jacobi_iterates(reduction, load, 0 * load):
        reduction.add(iterate)


def add_values(reduction: Reduction, values: Floats, lift: Lift) -> tuple[int, float]:
    """Do the same for Dirichlet values; return the index and coefficient of ψ. Collective."""
    is_roomy, response = has_room(reduction), reduction.model.follow(lift).lift.values
    place, norm = reduction.add(response, is_given=True)
    if is_roomy:
        _add_rate_response(reduction, response / norm)
        for iterate in _jacobi_iterates(reduction, 0 * values, values):
            reduction.add(iterate - response)  # This difference has no Dirichlet values.
    return place, norm


def add_evolution(reduction: Reduction, initial: Floats) -> None:
    """Do the same for the load Mu₀ of a narrow initial value. Collective."""
    if (load := narrow_part(reduction, reduction.apply_mass(initial))) is not None:
        add_load(reduction, load)


def _add_rate_response(reduction: Reduction, values: Floats) -> None:
    """Append the lift of Mψ − BΠMψ, for the values of ψ."""
    model = reduction.model
    if (load := narrow_part(reduction, reduction.apply_mass(values), HALF_PRECISION)) is not None:
        missed = load - model.interiors.load_of(model.interiors.moments(load))
        reduction.add(model.follow(model.lifter.lift_load(missed)).lift.values)


def _jacobi_iterates(reduction: Reduction, load: Floats, values: Floats) -> Iterator[Floats]:
    """Yield a few of Jacobi's iterates for Au = load, from these values on."""
    operator = reduction.model.operator
    add_up, width = operator.cells.add_up, operator.cells.width
    norms = add_up(reduction.row_norms())
    steps = (norms > 0) / np.where(norms > 0, norms, 1)
    steps[:, :width] *= ~operator.own_fixed
    # A sweep spreads a load by about half a node's spacing, and n sweeps by √n times as much.
    last = max(count for count in SWEEPS if count <= max(9, operator.cells.resolution**2 / 8))
    for sweep in range(1, last + 1):
        values = values + steps * add_up(load - reduction.apply_stiffness(values))
        if sweep in SWEEPS:
            yield values
