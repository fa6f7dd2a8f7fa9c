"""How far to trust a solution, and what to do if not."""

import math
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from .._basis.settings import Settings
from .._equation.sources import Load, Source
from .._meshes.polynomials import highest_degree
from .._meshes.template import Template
from .._support.exceptions import AccuracyWarning, LocalizationWarning, ToleranceError
from .._support.parallel import concatenate, total
from .._support.progress import warn
from .._support.typing import Bools, Floats
from .._values.user_value import Field
from .model import Model
from .plumes import mark_largest, patch_budget
from .solution import Solution

# A solve warns if its estimated relative error is above this.
WARNING_LEVEL = 0.1

# An open inflow can amplify errors unseen, so warnings and tolerances then allow for this factor.
OPEN_INFLOW_MARGIN = 5

# A glance at the error can be too low by this factor.
GLANCE_MARGIN = 2

# The true error can be this many times the estimate.
SAFETY_FACTOR = 3


@dataclass(frozen=True)
class ErrorEstimate:
    """The estimated relative H¹ errors of a SLOD solution, against the fine one.

    Attributes:
        localization: The error that comes of cutting off the basis and the lifts at their patches.
            A higher degree or more layers reduce it.
        oscillation: ‖f − Πf‖/‖f‖, the part of the source that the polynomials miss.
        indicator: Each coarse cell's part of ``localization``; the squares add up to its square.
        source: The error that this part of the source causes. A higher degree, a finer coarse
            mesh, or a tolerance in ``solve`` reduces it.
    """

    localization: float
    oscillation: float
    indicator: fem.Function
    source: float = 0.0

    @property
    def total(self) -> float:
        """The error of the solution as a whole."""
        return math.hypot(self.localization, self.source)


def estimate_error(model: Model, source: Source) -> ErrorEstimate:
    """Estimate the errors for a source. Collective."""
    load = source.split(model.operator, model.interiors.polynomials)
    solution = Solution.for_load(model, load)
    localization, missed = solution.error_sums.tolist()
    parts = np.sqrt(solution.errors.localization)
    indicator = model.operator.meshes.cellwise_function(parts, "indicator")
    return ErrorEstimate(localization, _oscillation(source, load, solution), indicator, missed)


def check_solution(solution: Solution) -> None:
    """Warn if a solution is not to be trusted. Collective."""
    model = solution.model
    if not _is_doubtful(model, GLANCE_MARGIN * solution.glance()):
        return
    localization, source = solution.error_sums
    error = math.hypot(localization, source)
    if error <= WARNING_LEVEL:
        _check_inflow(model, error)
        return
    if localization > min(source, WARNING_LEVEL):
        check_localization(model, localization)
        return
    degree = model.settings.degree
    higher = higher_degree(model.settings, model.operator.template)
    message = (
        f"the estimated error is above {WARNING_LEVEL:.0%} (about {error:.1g}), because "
        f"polynomials of degree={degree} on the coarse cells miss much of f. Call solve(f, "
        f"tolerance=...), or build the space with {higher} or on a finer coarse mesh; more layers "
        "do not help"
    )
    warn(model.operator.comm, AccuracyWarning(message))


def check_localization(model: Model, error: float) -> None:
    """Warn if this estimated localization error is not to be trusted. Collective."""
    if error <= WARNING_LEVEL:
        _check_inflow(model, error)
        return
    message = (
        f"the estimated localization error is above {WARNING_LEVEL:.0%} (about {error:.1g}). "
        f"{_localization_remedy(model)}; estimate_error shows where it arises"
    )
    warn(model.operator.comm, LocalizationWarning(message))


def _check_inflow(model: Model, error: float) -> None:
    if _is_doubtful(model, error):
        message = (
            f"the estimated error is about {error:.1g}, but the true one can be many times that: "
            "the flow enters where no condition says what it carries, so the problem is nearly "
            "singular. Give the inflow a Dirichlet or Robin condition, or build the space with "
            + higher_degree(model.settings, model.operator.template)
        )
        warn(model.operator.comm, AccuracyWarning(message))


def _is_doubtful(model: Model, error: float) -> bool:
    # Most errors are too small to matter, which spares the search for an inflow.
    return error > WARNING_LEVEL / OPEN_INFLOW_MARGIN and error > WARNING_LEVEL / _margin(model)


def _margin(model: Model) -> int:
    return OPEN_INFLOW_MARGIN if model.operator.has_open_inflow else 1


def meet_tolerance(solution: Solution, tolerance: float) -> Solution:
    """Lift what the polynomials miss, and follow plumes, until a tolerance holds. Collective."""
    model, comm = solution.model, solution.model.operator.comm
    safety = _margin(model) * SAFETY_FACTOR
    goal, budget, least = tolerance / safety, patch_budget(model.norm), math.inf
    while (error := math.hypot(*solution.error_sums)) > goal:
        cells, is_first = _worst_cells(solution, goal / 2), least == math.inf
        least = min(least, error)
        if is_first or comm.allreduce(bool(cells.any()), MPI.LOR):
            solution = solution.with_lifted(cells, goal / 2)
        elif budget > 0:
            # The basis' own flux is largest around a narrow source too, and can be lifted as well.
            cells, count = mark_largest(model.norm, model.norm.near_errors(solution.errors.flux))
            solution, budget = solution.with_flux_lifted(cells), budget - (count or budget)
        else:
            failure = ToleranceError(
                f"tolerance={tolerance:g} was not met; with all that the polynomials miss of f "
                f"lifted, the error is at most about {safety * least:.1e}. "
                f"{_localization_remedy(model)}"
            )
            failure.reached = safety * least
            raise failure
    return solution


def _worst_cells(solution: Solution, allowed: float) -> Bools:
    """Mark the own cells without which the source's error would be below ``allowed``."""
    parts = solution.errors.source
    # A lifted cell still shares in its neighbours' plumes, but lifting it again gains nothing.
    parts = parts * (solution.missed is not None and solution.missed.any(axis=1))
    rising = np.sort(concatenate(solution.model.operator.comm, parts))
    budget = rising.sum() * (allowed / (solution.error_sums[1] or 1)) ** 2
    return parts > rising[np.cumsum(rising) <= budget].max(initial=0)


def _localization_remedy(model: Model) -> str:
    """A higher degree helps on any flow and mesh, where layers alone often do not."""
    settings = model.settings
    layers = f"more than layers={settings.layers}"
    higher = higher_degree(settings, model.operator.template)
    if settings.selection != "global":
        remedy = f"selection='global' and {higher}, or with {layers}"
    elif settings.layers == 1:
        remedy = f"{higher}, with {layers}, or with both" if settings.degree < 2 else layers
    else:
        remedy = higher
    return (
        f"Build the space with {remedy}, or let create_space(problem, tolerance=..., sources=[f]) "
        "choose"
    )


def higher_degree(settings: Settings, template: Template) -> str:
    """Name the next degree that is worth a try."""
    degree = max(2, settings.degree + 1)
    return f"degree={degree}" + (
        " and more refinements" if degree > highest_degree(template) else ""
    )


def _oscillation(source: Source, load: Load, solution: Solution) -> float:
    interiors, meshes = solution.model.interiors, solution.model.operator.meshes
    if load.spread is None and load.points is None:
        return 0.0
    if source.is_function:
        f, dx = source.as_integrand(interiors.operator)
        projection = interiors.polynomials.as_function(solution.moments, "projection")
        rest = f - Field("projection", projection, meshes).expression()
        squares = [fem.assemble_scalar(meshes.bind(each * each * dx)) for each in (rest, f)]
    else:
        # A point or a form has no L² norm but that of its nodal values on the fine mesh.
        whole = source.assemble(interiors.operator)
        missed: Floats = whole - interiors.load_of(interiors.moments(whole))
        squares = [(each**2 / interiors.masses[interiors.rows]).sum() for each in (missed, whole)]
    rest, whole_square = total(meshes.comm, squares)
    return math.sqrt(rest / whole_square) if rest > 0 else 0.0
