"""The reduced model as matrices, for tools of control and model reduction."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import numpy.typing as npt
from scipy import sparse

from .._equation.readings import Readings
from .._online.model import Model
from .._support.checks import describe
from .._support.parallel import check_same, shared_errors, total
from .._support.typing import Value
from .capacity import Capacity
from .forcing import Reducer
from .reduction import Reduction
from .shapes import split_source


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
    reduction = Reduction(model, Capacity(model.operator, capacity))
    reducer, names = Reducer(reduction), [f"inputs[{i}]" for i in range(len(inputs))]
    terms = [split_source(name, f, meshes) for name, f in zip(names, inputs, strict=True)]
    for name, each in zip(names, terms, strict=True):
        reducer.admit_source(name, each)
    mass, stiffness = (sum(comm.allgather(each)) for each in (reduction.mass, reduction.stiffness))
    loads = np.empty((reduction.size, len(inputs)))
    for load, name, each in zip(loads.T, names, terms, strict=True):
        forcing = reducer.combine(name, each)
        load[:] = stiffness @ forcing.steady
        load[model.basis.size :] += forcing.residual[reduction.probes.count :]
    outputs = total(comm, reduction.test_readings(readings))
    return tuple(sparse.csr_array(each) for each in (-stiffness, loads, outputs, mass))
