"""Choosing the layers, and the degree, for a tolerance."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from ._accuracy.verdict import MARGIN
from ._basis.rules import MOST_SOURCES
from ._basis.settings import Settings
from ._equation.boundary_terms import BoundaryData
from ._interface.patches import Patches
from ._meshes.cells import Cells
from ._meshes.meshes import Meshes
from ._online.measurement import POWER_STEPS, measure_error
from ._online.model import Model
from ._online.solution import Solution, split_error
from ._responses.solver import check_patch_size
from ._sources.sources import Load, Source
from ._space import Space, model_of
from ._support.exceptions import SingularBasisError, ToleranceError, not_met
from ._support.parallel import total
from ._support.progress import log
from ._support.rounding import NEGLIGIBLE
from ._support.typing import Floats

Build = Callable[[Settings], Space]

# The search ends at these layers, by dimension; patches grow too costly beyond them.
MOST_LAYERS = {1: 3, 2: 6, 3: 4}

# With a free degree it ends at this one, as a patch's cost grows faster than its error falls.
HIGHEST_DEGREE = 4


class _Search:
    """Builds spaces, and keeps the best. All calls are collective."""

    def __init__(self, build: Build, tolerance: float) -> None:
        self._build, self._tolerance = build, tolerance
        self.best: Space | None = None
        self.reached, self.is_stalled = math.inf, False

    def build(self, settings: Settings) -> Space | None:
        """Return a space; or None if its basis is singular, and there is another to offer."""
        try:
            return self._build(settings)
        except SingularBasisError:
            if self.best is None:
                raise
            return None

    def accepts(self, space: Space, estimate: float) -> bool:
        """Note a space's estimated error, and tell whether it meets the tolerance."""
        error, comm = MARGIN * estimate, model_of(space).operator.comm
        log(comm, "%r: the error is at most about %.1e", space, error)
        # Only rounding is left if so small an error has not halved.
        self.is_stalled = self.reached / 2 < error < NEGLIGIBLE
        if self.best is None or error < self.reached:
            self.best, self.reached = space, error
        return error <= self._tolerance

    def fail(self, remedy: str) -> ToleranceError:
        """Return the error to raise."""
        assert self.best is not None
        cause = (
            f"; the least estimated error is {self.reached:.1e}, with degree={self.best.degree} "
            f"and layers={self.best.layers}. {remedy}, or use that space, which is this "
            "exception's .space"
        )
        return not_met(self._tolerance, cause, self.reached, self.best)


def choose_layers(build: Build, settings: Settings, tolerance: float) -> Space:
    """Add layers until the localization error meets the tolerance for any source. Collective."""
    search = _Search(build, tolerance)
    while space := search.build(settings):
        model = model_of(space)
        if search.accepts(space, _worst_error(model, tolerance)):
            return space
        is_last = settings.layers >= MOST_LAYERS[model.operator.cells.dim]
        settings = dataclasses.replace(settings, layers=settings.layers + 1)
        if search.is_stalled or space.sigma == 0 or is_last:
            break
        if not _fits(model.operator.cells, settings):
            break
    raise search.fail(
        "Pass your sources as sources=[...], so that the degree can rise too; or ask for a larger "
        "tolerance"
    )


def choose_degree_and_layers(
    build: Build, first: Settings, tolerance: float, sources: list[Source], meshes: Meshes
) -> Space:
    """Try spaces from the cheapest on, until the total errors meet the tolerance. Collective."""
    search, waiting = _Search(build, tolerance), _by_cost(first, meshes)
    missed = 0.0
    while waiting and not search.is_stalled:
        settings = waiting.pop(0)
        if (search.best and not _fits(meshes.cells, settings)) or not (
            space := search.build(settings)
        ):
            continue
        model = model_of(space)
        loads = [model.read(each) for each in sources]
        nothing = Load(model.no_moments(), data=model.data)
        errors = np.array([_judge(model, f, tolerance)[0] for f in [nothing, *loads]])
        if search.accepts(space, np.linalg.norm(errors, axis=1).max()):
            return space
        # Layers do nothing for the source's error; but it is relative to a size that must be right.
        missed = MARGIN * errors[errors[:, 0] < 0.5, 1].max(initial=0)
        if missed > tolerance or space.sigma == 0:
            waiting = [each for each in waiting if each.degree > settings.degree]
    if missed > tolerance:
        raise search.fail(
            "The polynomials miss too much of a source: leave it out here and pass it to "
            "solve(f, tolerance=...), take a finer coarse mesh"
        )
    raise search.fail("Ask for a larger tolerance, add refinements for a higher degree")


def _by_cost(first: Settings, meshes: Meshes) -> list[Settings]:
    """Return the settings from ``first`` on. A patch's cost grows with its cells and sources."""
    coarse = meshes.cells
    highest = min(HIGHEST_DEGREE, meshes.highest_degree) if first.selection == "global" else 0
    costs = {(first.degree, first.layers): 0}
    for layers in range(first.layers, max(first.layers, MOST_LAYERS[coarse.dim]) + 1):
        cells = Patches(coarse, layers).typical_size()
        for degree in range(first.degree, max(first.degree, highest) + 1):
            count = coarse.count_polynomials(degree)
            if cells * count <= MOST_SOURCES:
                costs.setdefault((degree, layers), cells**2 * (count + 2))
    order = sorted(costs, key=costs.__getitem__)
    return [dataclasses.replace(first, degree=degree, layers=layers) for degree, layers in order]


def _fits(coarse: Cells, settings: Settings) -> bool:
    try:
        check_patch_size(coarse, settings.layers, settings.degree, len(coarse.own))
    except ValueError:
        return False
    return True


def _judge(model: Model, load: Load, tolerance: float) -> tuple[Floats, Solution]:
    """Return a solution's localization and source errors, and that solution.

    If the estimate would pass, the error is measured too, and the larger counts.
    """
    errors = (solution := Solution(model, load)).errors
    if 0 < MARGIN * solution.error <= tolerance:
        errors = split_error(max(solution.error, measure_error(solution)[0]), errors)
    return errors, solution


def _worst_error(model: Model, tolerance: float) -> float:
    """Return the largest localization error that a search among polynomial sources finds."""
    zero, worst = model.no_moments(), 0.0

    def judge(moments: Floats, data: BoundaryData | None = None) -> Solution:
        nonlocal worst
        # Once the space has failed, there is no need to measure more.
        level = tolerance if MARGIN * worst <= tolerance else 0
        errors, solution = _judge(model, Load(moments, data=data), level)
        worst = max(worst, errors[0])
        return solution

    if model.lifted:
        judge(zero, model.data)
    judge(zero + np.eye(1, zero.shape[1]))
    moments = model.random_moments()
    for _ in range(1 + POWER_STEPS):
        moments = _steepest_source(model, judge(moments).flux())
    return worst


def _steepest_source(model: Model, flux: Floats) -> Floats:
    """Return TᵀWJ with unit L² norm, for the map T from sources to fluxes J and weights W."""
    coarse = model.operator.cells
    shares = model.basis.test(model.interiors.flux_weights * flux, model.basis.fluxes)
    gains = model.system.solve_adjoint(shares[:, None])[0].reshape(model.no_moments().shape)
    moments = gains / coarse.volumes[coarse.own, None]
    return moments / (math.sqrt(total(coarse.comm, (moments**2).sum())) or 1)
