"""How far to trust a solution, and what to do if not."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem

from .._accuracy.verdict import WARNING_LEVEL, judge
from .._iteration.two_level import SINGULAR
from .._sources.sources import Load, Source
from .._support.arrays import batches
from .._support.exceptions import AccuracyWarning, LocalizationWarning, SLODError
from .._support.parallel import total
from .._support.rounding import HALF_PRECISION
from .._support.typing import Floats
from .._values.user_value import Field
from .measurement import PRECISION, measure_error
from .model import Answers, Model
from .solution import Solution, split_error


@dataclass(frozen=True)
class ErrorEstimate:
    """The estimated relative H¹ errors of a SLOD solution, against the fine one.

    Attributes:
        localization: The error that comes of cutting off the basis and the lifts at their patches.
            A higher degree or more layers reduce it.
        oscillation: ‖f − Πf‖/‖f‖, the part of the source that the polynomials miss.
        indicator: Each coarse cell's part of ``localization``; the squares add up to its square.
            With ``measured=True`` they add up to the square of ``total``.
        source: The error that f − Πf causes. A higher degree, a finer coarse mesh,
            or a tolerance in ``solve`` reduces it.
    """

    localization: float
    oscillation: float
    indicator: fem.Function
    source: float = 0.0

    @property
    def total(self) -> float:
        """The error of the solution as a whole."""
        return math.hypot(self.localization, self.source)


def estimate_error(model: Model, source: Source, *, measured: bool) -> ErrorEstimate:
    """Estimate the errors for a source, or measure them. Collective."""
    solution, coarse = Solution(model, load := model.read(source)), model.operator.cells
    is_rough = measured or model.expansion.has_parameters
    if is_rough or 0 < solution.error < max(HALF_PRECISION, solution.rounding()):
        error, parts = measure_error(solution)
        errors = split_error(error, solution.errors)
        parts = parts if measured or not 0 < error < math.inf else parts * (errors[0] / error) ** 2
    else:
        # Here there is time for the solution's true norm.
        unit, offset = solution.size or 1, solution.lifted.lift.offset if solution.lifted else 0
        square = total(
            coarse.comm, model.seminorm.squares(solution.blocks / unit, offset / unit).sum()
        )
        errors = solution.errors / math.sqrt(square or 1)
        parts = model.interiors.flux_errors(solution.flux() / unit) + np.finfo(float).tiny
        parts = errors[0] ** 2 * (parts / total(coarse.comm, parts.sum()))
    indicator = model.operator.meshes.cellwise_function(np.sqrt(parts), "indicator")
    return ErrorEstimate(
        float(errors[0]), _oscillation(model, source, load), indicator, float(errors[1])
    )


def solve_and_judge(model: Model, load: Load, method: str = "slod_galerkin") -> Solution:
    """Return the solution for a load, and warn if it is not to be trusted. Collective."""
    solution = Solution(model, load, method, PRECISION * WARNING_LEVEL)
    explain, comm = functools.partial(_explain, model, solution.errors), model.operator.comm
    measure = functools.partial(_measure, solution)
    judge(comm, solution.error, explain, measure=measure, suspicion=solution.suspicion)
    return solution


def judge_projection(model: Model, load: Load, moments: Floats) -> None:
    """Warn if a load's solution is far from that of some moments. Collective."""
    whole, part = (Solution(model, each).blocks for each in (load, Load(moments, data=load.data)))
    gap, size = (model.seminorm.sizes(each)[1] for each in (whole - part, whole))

    def explain(_: float, amount: str) -> Warning:
        return AccuracyWarning(
            f"the polynomial part of f gives a solution with an error {amount}, as f acts on "
            "points or on facets. Pass f itself to solve, or to prepared outputs"
        )

    judge(model.operator.comm, gap / (size or 1), explain)


def answer_columns(
    model: Model, values: Floats, answer: Callable[[Floats], Answers], rows: int
) -> Floats:
    """Return ``rows`` numbers for each column of polynomial sources, and warn likewise. Collective.

    Only a space with parameters measures an error, as its estimate is rough.
    """
    interiors, results = model.interiors, np.empty((rows, values.shape[1]))
    error = suspicion = -math.inf
    for some in batches(np.arange(values.shape[1]), model.basis.size // 4):
        columns = slice(some[0], some[-1] + 1)
        moments = interiors.polynomials.as_moments(values[:, columns], interiors.count)
        found = answer(moments)
        results[:, columns], column = found.values, found.errors.argmax()
        if not max(found.errors[column], found.suspicion) <= max(error, suspicion):
            worst, suspicion = moments[:, column], found.suspicion
        error = np.maximum(error, found.errors[column])

    def measure() -> float:
        return _measure(Solution(model, Load(worst.reshape(-1, interiors.count), data=model.data)))

    explain = functools.partial(_explain, model, np.array([1.0, 0]))
    judge(
        model.operator.comm,
        error,
        explain,
        measure=measure if model.expansion.has_parameters else None,
        suspicion=suspicion,
    )
    return results


def _measure(solution: Solution) -> float:
    """Return the measured error, or the estimate if memory does not allow that."""
    try:
        return measure_error(solution)[0]
    except SLODError:
        return math.inf
    except ValueError:
        return max(solution.error, solution.suspicion)


def _explain(model: Model, parts: Floats, error: float, amount: str) -> Warning:
    """Return the warning of a large error, with the remedy for its cause."""
    localization, source = split_error(error, parts)
    if not math.isfinite(error):
        flaw = "" if model.expansion.has_parameters else model.probes.flaw
        return AccuracyWarning(f"the solution cannot be trusted: {flaw or SINGULAR}")
    if model.expansion.has_parameters:
        return AccuracyWarning(
            f"the error is {amount} at these parameters. Call solve(f, tolerance=...); or train "
            "the space with more modes, for narrower ranges, or with f among its sources"
        )
    if localization > min(source, WARNING_LEVEL):
        return LocalizationWarning(
            f"the localization error is {amount}. Call solve(f, tolerance=...). "
            f"{_localization_remedy(model)}; estimate_error shows where it arises"
        )
    return AccuracyWarning(
        f"the error is {amount}, because polynomials of degree={model.settings.degree} on the "
        "coarse cells miss much of f. Call solve(f, tolerance=...), or build the space with "
        f"{higher_degree(model)} or on a finer coarse mesh; more layers do not help"
    )


def _localization_remedy(model: Model) -> str:
    """Name a better space. A higher degree helps on any flow, where layers often do not."""
    settings = model.settings
    layers = f"more than layers={settings.layers}"
    higher = higher_degree(model)
    if settings.selection != "global":
        remedy = f"selection='global' and {higher}, or with {layers}"
    elif settings.layers == 1:
        remedy = f"{higher}, with {layers}, or with both" if settings.degree < 2 else layers
    else:
        remedy = higher
    return (
        f"Or build the space with {remedy}, or let create_space(problem, tolerance=..., "
        "sources=[f]) choose"
    )


def higher_degree(model: Model) -> str:
    """Name the next degree that is worth a try."""
    degree = max(2, model.settings.degree + 1)
    return f"degree={degree}" + (
        " and more refinements" if degree > model.operator.meshes.highest_degree else ""
    )


def _oscillation(model: Model, source: Source, load: Load) -> float:
    interiors, meshes = model.interiors, model.operator.meshes
    if load.blocks is None:
        return 0.0
    if source.is_function:
        moments = load.moments + interiors.moments(load.blocks)
        f, dx = source.as_integrand(interiors.operator)
        projection = interiors.polynomials.as_function(
            moments[:, : interiors.polynomials.count], "projection"
        )
        rest = f - Field("projection", projection, meshes, [meshes.shape]).expression()
        squares = [
            fem.assemble_scalar(meshes.bind(ufl.inner(each, each) * dx)) for each in (rest, f)
        ]
    else:
        # A point or a form has no L² norm but that of its nodal values on the fine mesh.
        whole = source.assemble(interiors.operator)
        missed: Floats = whole - interiors.load_of(interiors.moments(whole))
        squares = [(each**2 / model.operator.cells.masses).sum() for each in (missed, whole)]
    rest, whole_square = total(meshes.comm, squares)
    return math.sqrt(rest / whole_square) if rest > 0 else 0.0
