"""The reduced model as matrices, for tools of control and model reduction."""

from collections.abc import Sequence
from typing import Any

import numpy.typing as npt
from scipy import sparse

from .._online.model import Model
from .._sources.readings import Readings
from .._support.checks import describe
from .._support.exceptions import AccuracyWarning
from .._support.parallel import check_same, shared_errors, total, total_matrix
from .._support.progress import warn
from .._support.typing import Value
from .coarse_engine import CoarseEngine
from .coefficient import freeze_both
from .profiles import split_source
from .reduction import Reduction
from .trust import find_flaw


def create_state_space(
    model: Model,
    inputs: Sequence[Value],
    points: npt.ArrayLike | None,
    functionals: Any,
    capacity: Value,
) -> tuple[sparse.csr_array, ...]:
    """Return (A, B, C, E), whole on every rank. Collective."""
    meshes, comm = model.operator.meshes, model.operator.comm
    with shared_errors(comm):
        if not isinstance(inputs, list | tuple) or not inputs:
            kind = ValueError if isinstance(inputs, list | tuple) else TypeError
            raise kind(f"inputs must be a list of one source or more, got {describe(inputs)}")
    check_same(comm, **{"the number of inputs": len(inputs)})
    readings = Readings(meshes, points, functionals)
    coefficients = freeze_both(model.operator, capacity, 0)
    engine = CoarseEngine(Reduction(model, *coefficients), coefficients)
    if flaw := find_flaw(engine):
        remedy = "Give each inflow a Dirichlet or Robin condition, or take create_stepper"
        warn(comm, AccuracyWarning(f"{flaw}, so these matrices cannot be trusted. {remedy}"))
    engine.add_constants()
    reduction, reducer, known = engine.reduction, engine.reducer, {}
    for number, f in enumerate(inputs):
        name = f"inputs[{number}]"
        known[name] = reducer.admit_source(name, split_source(name, f, meshes), are_fixed=True)
    forcings = [reducer.combine(name, each) for name, each in known.items()]
    loads = total(
        comm, [each.load + reduction.stiffness.galerkin @ each.steady for each in forcings]
    ).T
    mass, stiffness = (
        total_matrix(comm, each.galerkin) for each in (reduction.mass, reduction.stiffness)
    )
    outputs = total(comm, engine.reduce(readings.rows))
    return tuple(sparse.csr_array(each) for each in (-stiffness, loads, outputs, mass))
