"""Making a reduced model: learn a basis, interpolate its matrices, and measure the error."""

import bisect
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import numpy.typing as npt

from .._accuracy.verdict import DOUBT
from .._equation.coefficient import freeze_both
from .._online.model import Model
from .._parameters.parameters import Parameters, read_parameters
from .._sources.readings import Readings
from .._support.checks import check_integer, check_number, check_sources
from .._support.parallel import check_same, shared_errors
from .._support.progress import log
from .._support.rounding import NEGLIGIBLE
from .._support.typing import Floats, Value
from .._time.learned_engine import LEAST_TOLERANCE
from .family import HIGHEST_DEGREE, Family, create_family
from .gauge import Gauge
from .model import ReducedModel
from .sampler import Sampler
from .search import Sample, Search
from .system import System, balanced_modes

# Compression and interpolation may each take this share of the tolerance; the latter, these nodes.
SPARE_SHARE, MOST_NODES = 0.05, 200

# The most steps of a run.
MOST_STEPS = 10**5


def reduce_model(
    model: Model,
    inputs: Sequence[Any],
    outputs: tuple[npt.ArrayLike | None, Sequence[Any]],
    parameters: Mapping[Any, Any] | None,
    capacity: Value,
    timing: tuple[float | None, int | None],
    tolerance: float,
) -> ReducedModel:
    """Check the arguments of ``space.reduce``, and do its work. Collective."""
    comm, (dt, steps) = model.operator.comm, timing
    with shared_errors(comm):
        check_sources("inputs", inputs)
        check_number("tolerance", tolerance, 100 * LEAST_TOLERANCE)
        if (dt is None) != (steps is None):
            raise ValueError(f"dt and steps must be given together, got dt={dt} and steps={steps}")
        if steps is not None:
            check_number("dt", dt, 0, strict=True)
            check_integer("steps", steps)
            if steps > MOST_STEPS:
                raise ValueError(f"steps must be at most {MOST_STEPS:,}, got {steps:,}")
    check_same(
        comm, dt=dt, steps=steps, tolerance=tolerance, **{"the number of inputs": len(inputs)}
    )
    readings = Readings(model.operator.meshes, *outputs)
    coefficients = freeze_both(model.operator, capacity, 0)
    given = {} if parameters is None else parameters
    box = read_parameters(model.equation, given, None, [coefficients[0].field])
    sampler = Sampler(model, inputs, readings, coefficients, box)
    gauge = Gauge(dt and float(dt), int(steps or 1), tolerance, sampler.sizes)
    return _Reducer(sampler, box, gauge).finish()


class _Reducer:
    """The work of one call. All is collective."""

    def __init__(self, sampler: Sampler, parameters: Parameters, gauge: Gauge) -> None:
        self._sampler, self._parameters, self._gauge = sampler, parameters, gauge
        self._count = parameters.box.shape[1]
        self._centre = parameters.from_unit(np.full(self._count, 0.5))

    def finish(self) -> ReducedModel:
        """Return the model, or raise a `ToleranceError`."""
        gauge, search = self._gauge, Search(self._sampler, self._parameters, self._gauge)
        search.finish()
        samples = search.held_back + search.joined
        family, error = self._interpolate(self._compress(search), samples)
        if not error <= gauge.tolerance:
            raise gauge.failure(
                error,
                f"{len(family.degrees)} samples do not interpolate the problem in its parameters. "
                "Take narrower ranges; SUPG's parameter has a kink, which a finer mesh avoids",
            )
        is_settled, steps = gauge.dt is None, float(gauge.steps)
        if gauge.dt and search.has_steady:
            is_settled = all(gauge.settles(family.at(mu), exact) for mu, exact in samples)
            if is_settled and all(gauge.comes_to_rest(each.exact) for each in samples):
                steps = math.inf
        reduced = ReducedModel(family, error, gauge.dt, steps, is_settled=is_settled)
        run = self._sampler.run
        log(run.operator.comm, "%r took %d solves", reduced, run.solves)
        return reduced

    def _compress(self, search: Search) -> Callable[[Floats], System]:
        """Return the systems in the fewest combinations of the functions that do as well."""
        gauge, project = self._gauge, self._sampler.project
        if gauge.dt is None or not search.joined:  # Solutions hardly depend on each other.
            return project
        systems = [project(each.mu) for each in search.joined]
        timings = [(gauge.steps, gauge.dt)] + [(1, None)] * search.has_steady
        gramians = np.sum([each.gramians(*timing) for each in systems for timing in timings], 0)
        modes, goal = balanced_modes(gramians, systems[0].mass), SPARE_SHARE * gauge.tolerance

        def is_enough(order: int) -> bool:
            return all(
                gauge.gap(each.restricted(modes[:, :order]), each, is_steady=dt is None) <= goal
                for each in systems
                for _, dt in timings
            )

        # Between the samples a few more modes matter, which a quarter more allows for.
        order = bisect.bisect_left(range(len(modes)), True, key=is_enough) * 5 // 4 + 2
        return lambda mu: project(mu).restricted(modes[:, :order])

    def _interpolate(
        self, project: Callable[[Floats], System], samples: list[Sample]
    ) -> tuple[Family, float]:
        """Add nodes beyond those at which the family was wrong. Return it, and its error."""
        box, like, gauge = self._parameters.box, project(self._centre), self._gauge
        family = create_family(box, self._find_logarithmic(project, like), like)
        steps = np.eye(self._count, dtype=int)[box[1] > box[0]]
        errors: dict[tuple[int, ...], float] = {}

        def visit(node: tuple[int, ...]) -> None:
            nonlocal family
            if node in errors or min(node, default=0) < 0 or max(node, default=0) > HIGHEST_DEGREE:
                return
            for step in steps:
                visit(tuple((node - step).tolist()))
            system = project(mu := family.node(node))
            errors[node] = gauge.gap(family.at(mu), system) if errors else math.inf
            family = family.with_node(node, system)

        visit(self._count * (0,))
        goal, passed = SPARE_SHARE * gauge.tolerance, set[tuple[int, ...]]()
        while True:
            edge = {node: error for node, error in errors.items() if node not in passed}
            is_final = not edge or len(errors) >= MOST_NODES
            if is_final or max(edge.values()) <= goal:
                error = max(gauge.gap(family.at(mu), exact) for mu, exact in samples)
                if is_final or error <= (1 / DOUBT + 4 * SPARE_SHARE) * gauge.tolerance:
                    return family.compressed(), error
            passed.add(worst := max(edge, key=edge.__getitem__))
            for step in steps:
                visit(tuple((worst + step).tolist()))

    def _find_logarithmic(self, project: Callable[[Floats], System], centre: System) -> Any:
        """Tell which parameters to interpolate by their logarithms: wide ones, unless affine."""
        found, mu = self._parameters.is_logarithmic.copy(), self._centre
        for axis in np.flatnonzero(found):
            ends, is_axis = self._parameters.box[:, axis], np.arange(self._count) == axis
            low, high = (project(np.where(is_axis, each, mu)) for each in ends)
            share = (mu[axis] - ends[0]) / (ends[1] - ends[0])
            line = System(*(a + share * (b - a) for a, b in zip(low, high, strict=True)))
            found[axis] = not self._gauge.gap(line, centre) < NEGLIGIBLE
        return found
