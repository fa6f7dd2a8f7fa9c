"""How far to trust a solution."""

import math
from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem

from .._equation.sources import as_integrand
from .._support.parallel import total
from .._support.typing import Floats
from .._values.user_value import Field
from .model import Lifted, Model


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
    parts, _ = localization_errors(model, means, model.lifted)
    return ErrorEstimate(
        localization=math.sqrt(total(model.operator.comm, parts @ parts)),
        oscillation=0.0 if load is None else _oscillation(model, source, means),
        indicator=model.operator.meshes.cellwise_function(parts, "indicator"),
    )


def localization_errors(
    model: Model, source: Floats, lifted: Lifted | None
) -> tuple[Floats, Floats]:
    """Solve for a cellwise source, with or without the boundary data, and judge the solution.

    Returns:
        Each own cell's part of the relative error, and the flux J on its skeleton.
    """
    basis, system, estimator = model.basis, model.system, model.estimator

    def solve(values: Floats, taken: Floats | float = 0) -> Floats:
        return system.solve_galerkin(system.loads.T @ values[:, None] - taken)[:, 0]

    coefficients = solve(source, lifted.load if lifted else 0)
    blocks, flux = basis.combine(coefficients), basis.combine_fluxes(coefficients)
    missed = source - system.sources @ coefficients
    if lifted:
        blocks += lifted.lift.values
        flux += lifted.lift.flux
        missed -= lifted.lift.source
    flux = model.operator.meshes.blocks.add_up(flux)
    far = basis.combine(solve(missed - estimator.cell_means(flux)))
    errors = estimator.near_errors(flux) + estimator.squared_seminorms(far)
    means = system.means @ coefficients
    sizes = estimator.squared_seminorms(blocks) + (estimator.slopes * means) ** 2
    seminorm = total(model.operator.comm, sizes.sum())
    return np.sqrt(errors / (seminorm or 1)), flux


def _oscillation(model: Model, source: Field, means: Floats) -> float:
    meshes = model.operator.meshes
    f, dx = as_integrand(model.operator, source, squared=True)
    mean = meshes.create_function(meshes.fine, meshes.template.element("DG", 0))
    mean.x.array[mean.function_space.dofmap.list[meshes.children, 0]] = means[:, None]
    rest = fem.assemble_scalar(meshes.bind(ufl.inner(f - mean, f - mean) * dx))
    volumes = meshes.topology.volumes[meshes.topology.own]
    rest, projected = total(meshes.comm, [rest, volumes @ means**2])
    return math.sqrt(rest / (rest + projected)) if rest > 0 else 0.0
