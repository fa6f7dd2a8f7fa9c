"""How far to trust a solution."""

import math
from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem

from ._fields import Field
from ._online import Model
from ._parallel import total
from ._typing import Floats


@dataclass(frozen=True)
class ErrorEstimate:
    """The two errors of a SLOD solution, against the fine one.

    Attributes:
        localization: The estimated relative H¹ error that comes of cutting off the basis and the
            lift at their patches. More layers reduce it.
        oscillation: ‖f − Π_H f‖/‖f‖, the part of the source that cell means miss. A finer coarse
            mesh reduces it.
        indicator: Each coarse cell's part of ``localization``; the squares add up to its square.
    """

    localization: float
    oscillation: float
    indicator: fem.Function


def estimate_error(model: Model, source: Field) -> ErrorEstimate:
    """Estimate the errors for a source. Collective."""
    means, load = model.project_source(source)
    coefficients = model.solve_cellwise(means[:, None])[:, 0]
    parts = relative_errors(model, model.blocks(coefficients), model.flux(coefficients))
    return ErrorEstimate(
        localization=math.sqrt(total(model.operator.comm, parts @ parts)),
        oscillation=0.0 if load is None else _oscillation(model, source, means),
        indicator=model.operator.meshes._cellwise_function(parts, "indicator"),
    )


def relative_errors(model: Model, blocks: Floats, flux: Floats) -> Floats:
    """Return each own cell's part of the error that a flux causes, relative to its solution."""
    seminorm = model.estimator.seminorm(model.operator.meshes._join(blocks, "solution"))
    return np.sqrt(model.estimator.squared_errors(flux)) / (seminorm or 1)


def _oscillation(model: Model, source: Field, means: Floats) -> float:
    meshes = model.operator.meshes
    f, dx = model.problem._source(source, model.operator, squared=True)
    mean = meshes._create_function(meshes.fine, meshes._element("DG", 0))
    mean.x.array[mean.function_space.dofmap.list[meshes._children, 0]] = means[:, None]
    rest = fem.assemble_scalar(meshes._bind(ufl.inner(f - mean, f - mean) * dx))
    volumes = meshes._topology.volumes[meshes._topology.own]
    rest, projected = total(meshes._comm, [rest, volumes @ means**2])
    return math.sqrt(rest / (rest + projected)) if rest > 0 else 0.0
