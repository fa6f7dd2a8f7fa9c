"""Training loads. A space holds any u for which Au is, on each cell, in the span of its sources.

For another operator, A + δA, the solution has Au = F − δAu; in time it has Au = F − Mu′. These are
the loads that the trained sources must hold. All solutions here come from SLOD spaces.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from .._equation.boundary_terms import BoundaryData
from .._equation.cell_matrices import CellMatrices
from .._equation.coefficient import Coefficient
from .._equation.operator import Operator
from .._online.model import Model
from .._online.solution import Solution
from .._sources.sources import Load, Source
from .._support.arrays import batches
from .._support.parallel import total
from .._support.typing import Floats
from .._time.coarse_engine import CoarseEngine
from .._time.engine import run_from_rest
from .._time.forcing import Forcing
from .._time.profiles import evaluate_profile, split_field, split_source

# A random source is a sum of this many Gaussians. Their widths are log-uniform, from half a coarse
# cell to this fraction of the domain.
GAUSSIANS, WIDEST = 4, 0.6

# The random sources at each value of the parameters, and in each round of training in time.
STEADY_SOURCES, PULSED_SOURCES = 8, 20

# The weight of the user's sources and of the boundary data, where a random source has 1.
OWN_WEIGHT = 3

# A training run lasts this many crossings of a coarse cell, and gives this many loads. It takes
# steps of about dt, but no more than the last number.
CROSSINGS, LOADS_OF_A_RUN, MOST_STEPS = 3, 6, 36


def draw_source(operator: Operator, random: np.random.Generator) -> Floats:
    """Return the blocks of a random source's nodal values. They do not depend on the partition."""
    coarse = operator.cells
    extent, gaussians = np.ptp(coarse.corners, axis=(0, 1)).max(), []
    for cell in random.integers(coarse.num_cells, size=GAUSSIANS):
        centre = random.dirichlet(np.ones(coarse.corners.shape[1])) @ coarse.corners[cell]
        bounds = np.sort(np.log([coarse.sides[cell] / 2, WIDEST * extent]))
        width = np.exp(random.uniform(*bounds))
        gaussians.append((centre, width, random.normal(size=coarse.components) / width))
    values = np.zeros(coarse.masses.shape)
    for batch in batches(np.arange(len(values)), 16 * values.shape[1]):
        axes = np.moveaxis(coarse.coordinates(coarse.own[batch]), -1, 0).copy()
        for centre, width, amplitude in gaussians:
            squares = sum((x - x0) ** 2 for x, x0 in zip(axes, centre, strict=True))
            # The floor keeps the tails from underflowing, which is slow.
            values[batch] += (
                coarse.ones[batch] @ amplitude * np.exp(np.maximum(squares / (-2 * width**2), -50))
            )
    return values


def crossing_time(operator: Operator, capacity: Coefficient) -> float:
    """Return the median time in which flow and diffusion cross a coarse cell. Collective."""
    return float(np.median(capacity.cell_means(operator) / operator.scales.crossing_rates))


def users_data(model: Model) -> Iterator[BoundaryData]:
    """Yield the present boundary data, and each of their profiles that is off. Collective."""
    boundary, meshes = model.equation.boundary, model.operator.meshes
    found = [boundary.evaluate()]
    for part in boundary.parts:
        terms = split_field(part.data, meshes)
        found += [evaluate_profile(boundary, part, p.value, meshes) for f, p in terms if not f]
    return (data for data in found if total(meshes.comm, any(each.any() for each in data)))


def users_sources(model: Model, sources: Sequence[Any]) -> Iterator[tuple[str, Any]]:
    """Yield each source with its name, and each profile of it that is off just now. Collective."""
    for number, f in enumerate(sources):
        yield (name := f"sources[{number}]"), f
        terms = split_source(name, f, model.operator.meshes)
        yield from ((name, profile.value) for factor, profile in terms if not factor)


def users_loads(model: Model, sources: Sequence[Any]) -> Iterator[Load]:
    """Yield a load for each of these sources, and for each of these data. Collective."""
    for name, f in users_sources(model, sources):
        yield model.read(Source(name, f, model.operator.meshes))._replace(data=None)
    yield from (Load(model.no_moments(), data=data) for data in users_data(model))


def steady_loads(
    plain: Model, reference: CellMatrices, sources: Sequence[Any], random: np.random.Generator
) -> Iterator[Floats]:
    """Yield F + (A − A_μ)u for the solutions u of a space at one μ, over ‖∇u‖. Collective."""
    own, mass = plain.operator.stiffness(), plain.operator.mass()
    zero = plain.no_moments()

    def load_for(load: Load, weight: float) -> Floats:
        u = Solution(plain, load).blocks
        given = 0 if load.spread is None else load.spread
        return (
            weight / (plain.seminorm.sizes(u)[1] or 1) * (given + reference.apply(u) - own.apply(u))
        )

    for _ in range(STEADY_SOURCES):
        yield load_for(Load(zero, mass.apply(draw_source(plain.operator, random))), 1)
    for load in users_loads(plain, sources):
        yield load_for(load, OWN_WEIGHT)


def loads_in_time(
    engine: CoarseEngine, dt: float, sources: Sequence[Any], random: np.random.Generator
) -> Iterator[Floats]:
    """Yield Mu′ over ‖u′‖, along runs of an engine that has not started. Collective."""
    model, reduction, reducer = engine.model, engine.reduction, engine.reducer
    step, count = plan_run(engine, dt)

    def run(forcing: Forcing, period: float, weight: float) -> Iterator[Floats]:
        for moment in run_from_rest(engine, "bdf2", map(forcing.times, pulse(count, period)), step):
            if moment.steps % (count // LOADS_OF_A_RUN) == 0:
                rate = moment.history.rate
                yield (
                    weight / (engine.norm(rate) or 1) * reduction.apply_mass(reduction.blocks(rate))
                )

    for _ in range(PULSED_SOURCES):
        load = reduction.apply_mass(draw_source(model.operator, random))
        yield from run(reducer.reduce(model.no_moments(), load), random.uniform(0.3, 1), 1)
    for name, f in users_sources(model, sources):
        known = reducer.admit_source(name, split_source(name, f, model.operator.meshes))
        yield from run(reducer.combine(name, known), 0.5, OWN_WEIGHT)
    for data in users_data(model):
        coordinates = [span.express(each) for span, each in zip(reducer.spans, data, strict=True)]
        yield from run(reducer.combine("f", [], coordinates), 0.5, OWN_WEIGHT)


def plan_run(engine: CoarseEngine, dt: float) -> tuple[float, int]:
    """Return the length and the number of the steps of a training run. Collective."""
    duration = CROSSINGS * crossing_time(engine.operator, engine.coefficients[0])
    count = LOADS_OF_A_RUN * int(
        np.clip(round(duration / dt / LOADS_OF_A_RUN), 1, MOST_STEPS // LOADS_OF_A_RUN)
    )
    return max(dt, duration / count), count


def pulse(count: int, period: float) -> list[float]:
    """Return a source's factor at the end of each step, for a period as a fraction of the run."""
    return (np.sin(np.pi * (np.arange(count) + 0.5) / (period * count)) ** 2).tolist()
