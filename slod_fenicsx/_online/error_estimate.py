"""How far to trust a solution, and what to do if not."""

import math
from dataclasses import dataclass

import numpy as np
from dolfinx import fem

from .._basis.settings import Settings
from .._meshes.polynomials import highest_degree
from .._meshes.template import Template
from .._sources.sources import Load, Source
from .._support.exceptions import AccuracyWarning, LocalizationWarning, SLODError
from .._support.parallel import total
from .._support.progress import warn
from .._support.typing import Floats
from .._values.user_value import Field
from .measurement import SINGULAR, measure_error
from .model import Model
from .parametric import ParametricSolution
from .solution import Solution, solve_load

# A solve warns if its estimated relative error is above this.
WARNING_LEVEL = 0.1

# The fitted estimate is trusted to be at most this many times too low, and too high. Between these
# multiples of the warning level, the error is measured.
DOUBT = 4


@dataclass(frozen=True)
class ErrorEstimate:
    """The estimated relative H¹ errors of a SLOD solution, against the fine one.

    Attributes:
        localization: The error that comes of cutting off the basis and the lifts at their patches.
            A higher degree or more layers reduce it.
        oscillation: ‖f − Πf‖/‖f‖, the part of the source that the polynomials miss.
        indicator: Each coarse cell's part of ``localization``; the squares add up to its square.
            With ``measured=True`` they add up to the square of ``total``.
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


def estimate_error(model: Model, source: Source, *, measured: bool) -> ErrorEstimate:
    """Estimate the errors for a source, or measure them. Collective."""
    load = model.read(source)
    solution = solve_load(model, load)
    sums = solution.error_sums
    if isinstance(solution, Solution) and model.is_coercive and not measured:
        parts = solution.errors.localization
    else:
        parts = measure_error(model, load, solution.blocks)
        sums = _scale_to(_root_of_sum(model, parts), sums)
        if not measured and 0 < sums[1] < math.inf:
            parts = parts * (sums[0] / math.hypot(*sums)) ** 2
    indicator = model.operator.meshes.cellwise_function(np.sqrt(parts), "indicator")
    return ErrorEstimate(
        float(sums[0]), _oscillation(model, source, load), indicator, float(sums[1])
    )


def check_solution(load: Load, solution: Solution | ParametricSolution) -> None:
    """Warn if the solution for a load and the boundary data is not to be trusted. Collective."""
    model = solution.model
    is_coercive = model.is_coercive
    # With parameters the estimate was scaled to true errors, and a measurement costs a build.
    doubt = DOUBT / 2 if model.expansion.has_parameters else DOUBT
    if is_coercive and solution.rough_error() < WARNING_LEVEL / doubt:
        return
    if is_coercive and math.hypot(*solution.error_sums) > WARNING_LEVEL * DOUBT:
        _report(model, *solution.error_sums)
    elif (error := _measure_or_warn(model, load, solution.blocks)) > WARNING_LEVEL:
        _report(model, *_scale_to(error, solution.error_sums))


def solve_checked(model: Model, moments: Floats) -> Floats:
    """Return the coefficients for columns of polynomial sources, and warn likewise. Collective.

    For a coercive operator this takes no work on the fine mesh. For another, it takes none as long
    as the monitor, times its `_underestimate`, shows small errors.
    """
    coefficients, errors = model.solve_columns(moments)
    error = float(errors.max(initial=0))
    if len(errors) and not model.is_coercive and not model.expansion.has_parameters:
        if max(error, np.finfo(float).eps) * _underestimate(model) < WARNING_LEVEL / DOUBT:
            return coefficients
        worst = errors.argmax()
        load = Load(moments[:, worst].reshape(model.no_moments().shape), data=model.data)
        error = _measure_or_warn(model, load, model.blocks(coefficients[:, worst], model.lifted))
    if error > WARNING_LEVEL:
        _report(model, error, 0)
    return coefficients


def _underestimate(model: Model) -> float:
    """Return the largest ratio of the measured error to the monitor's, for a few sources."""
    known, lifted = model.underestimate or (1.0, None)
    zero, trials = model.no_moments(), list[Load]()
    if model.underestimate is None:
        trials += map(Load, [zero + np.eye(1, zero.shape[1]), *model.random_moments(2)])
    if model.lifted is not None and model.lifted is not lifted:
        trials.append(Load(zero, data=model.data))
    for load in trials:
        solution = solve_load(model, load)
        error = _try_to_measure(model, load, solution.blocks)
        known = max(known, error / max(solution.rough_error(), np.finfo(float).eps))
    model.underestimate = known, model.lifted
    return known


def _try_to_measure(model: Model, load: Load, blocks: Floats) -> float:
    try:
        return _root_of_sum(model, measure_error(model, load, blocks))
    except SLODError:
        return math.inf


def _measure_or_warn(model: Model, load: Load, blocks: Floats) -> float:
    """Return the measured error. If memory does not allow that, warn and return 0."""
    try:
        return _try_to_measure(model, load, blocks)
    except ValueError as error:
        warn(
            model.operator.comm,
            AccuracyWarning(f"the error may be large, and could not be measured: {error}"),
        )
        return 0.0


def _root_of_sum(model: Model, parts: Floats) -> float:
    return math.sqrt(total(model.operator.comm, parts.sum()))


def _scale_to(error: float, sums: Floats) -> Floats:
    """Split a measured error into its two causes as the fitted estimate would."""
    whole = math.hypot(*sums)
    return (
        error * sums / whole if 0 < whole < math.inf and error < math.inf else np.array([error, 0])
    )


def _report(model: Model, localization: float, source: float) -> None:
    """Warn of an error above the warning level, with the remedy for its cause."""
    error, level = math.hypot(localization, source), f"{WARNING_LEVEL:.0%}"
    if math.isinf(error):
        warning: Warning = AccuracyWarning(f"the solution cannot be trusted: {SINGULAR}")
    elif model.expansion.has_parameters:
        warning = AccuracyWarning(
            f"the error is above {level} (about {error:.1g}) at these parameters. Call solve(f, "
            "tolerance=...); or train the space with more modes, for narrower ranges, or with f "
            "among its sources"
        )
    elif localization > min(source, WARNING_LEVEL):
        warning = LocalizationWarning(
            f"the localization error is above {level} (about {localization:.1g}). Call solve(f, "
            f"tolerance=...). {_localization_remedy(model)}; estimate_error shows where it arises"
        )
    else:
        warning = AccuracyWarning(
            f"the error is above {level} (about {error:.1g}), because polynomials of "
            f"degree={model.settings.degree} on the coarse cells miss much of f. Call solve(f, "
            f"tolerance=...), or build the space with "
            f"{higher_degree(model.settings, model.operator.template)} or on a finer coarse mesh; "
            "more layers do not help"
        )
    warn(model.operator.comm, warning)


def _localization_remedy(model: Model) -> str:
    """Name a better space. A higher degree helps on any flow, where layers often do not."""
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
        f"Or build the space with {remedy}, or let create_space(problem, tolerance=..., "
        "sources=[f]) choose"
    )


def higher_degree(settings: Settings, template: Template) -> str:
    """Name the next degree that is worth a try."""
    degree = max(2, settings.degree + 1)
    return f"degree={degree}" + (
        " and more refinements" if degree > highest_degree(template) else ""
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
        rest = f - Field("projection", projection, meshes).expression()
        squares = [fem.assemble_scalar(meshes.bind(each * each * dx)) for each in (rest, f)]
    else:
        # A point or a form has no L² norm but that of its nodal values on the fine mesh.
        whole = source.assemble(interiors.operator)
        missed: Floats = whole - interiors.load_of(interiors.moments(whole))
        squares = [(each**2 / interiors.lumped_masses).sum() for each in (missed, whole)]
    rest, whole_square = total(meshes.comm, squares)
    return math.sqrt(rest / whole_square) if rest > 0 else 0.0
