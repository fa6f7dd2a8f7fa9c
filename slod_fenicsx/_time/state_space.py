"""The reduced model as matrices, for tools of control and model reduction."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import numpy.typing as npt
from scipy import sparse

from .._accuracy.verdict import judge
from .._equation.coefficient import freeze_both
from .._sources.readings import Readings
from .._support.checks import check_sources
from .._support.exceptions import AccuracyWarning
from .._support.parallel import check_same, shared_errors, total, total_matrix
from .._support.typing import Value
from .coarse_engine import CoarseEngine
from .engine import run_from_rest
from .engines import Engines
from .enrichment import MOST_EXTRAS, has_room
from .estimate import STRIDE
from .forcing import Forcing
from .profiles import split_source
from .trust import find_flaw


def create_state_space(
    engines: Engines,
    inputs: Sequence[Value],
    points: npt.ArrayLike | None,
    functionals: Any,
    capacity: Value,
) -> tuple[sparse.csr_array, ...]:
    """Return (A, B, C, E), whole on every rank. Collective."""
    model = engines.model
    meshes, comm = model.operator.meshes, model.operator.comm
    with shared_errors(comm):
        check_sources("inputs", inputs)
    check_same(comm, **{"the number of inputs": len(inputs)})
    readings = Readings(meshes, points, functionals)
    coefficients = freeze_both(model.operator, capacity, 0)
    engine = engines.coarse(coefficients)
    if flaw := find_flaw(engine):
        remedy = "Give each inflow a Dirichlet or Robin condition, or take create_stepper"
        judge(
            comm,
            math.inf,
            lambda *_: AccuracyWarning(f"{flaw}, so these matrices cannot be trusted. {remedy}"),
        )
    engine.add_constants()
    reduction, reducer, known = engine.reduction, engine.reducer, {}
    for number, f in enumerate(inputs):
        name = f"inputs[{number}]"
        known[name] = reducer.admit_source(name, split_source(name, f, meshes), are_fixed=True)
    forcings = [reducer.combine(name, each) for name, each in known.items()]
    if not flaw:
        _check_inputs(engine, forcings)
    loads = total(
        comm, [each.load + reduction.stiffness.galerkin @ each.steady for each in forcings]
    ).T
    mass, stiffness = (
        total_matrix(comm, each.galerkin) for each in (reduction.mass, reduction.stiffness)
    )
    outputs = total(comm, engine.reduce(readings.rows))
    return tuple(sparse.csr_array(each) for each in (-stiffness, loads, outputs, mass))


def _check_inputs(engine: CoarseEngine, forcings: list[Forcing]) -> None:
    """Warn if an input's step response is inaccurate, some way towards its steady state."""
    start, dt = engine.estimator.start(0.0), engine.reduction.lifetime
    runs = (run_from_rest(engine, "euler", [forcing] * STRIDE, dt, start) for forcing in forcings)
    errors = [
        max((moment.errors for moment in run), key=lambda each: each.relative) for run in runs
    ]
    worst = int(np.argmax([each.relative for each in errors]))

    def explain(_: float, amount: str) -> Warning:
        cause, remedy = engine.explain(errors[worst])
        if not has_room(engine.reduction):
            cause = f"the basis has room for {MOST_EXTRAS} functions for narrow inputs, and is full"
            remedy = "make several models, each with fewer inputs"
        return AccuracyWarning(
            f"the response to inputs[{worst}] has an error {amount}: {cause}; {remedy}"
        )

    judge(engine.operator.comm, errors[worst].relative, explain)
