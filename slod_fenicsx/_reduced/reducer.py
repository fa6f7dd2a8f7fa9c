"""Making a reduced model: learn a basis, interpolate its matrices, and measure the error."""

import bisect
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import numpy.typing as npt
from scipy import linalg

from .._accuracy.verdict import DOUBT
from .._equation.coefficient import freeze_both
from .._online.model import Model
from .._parameters.parameters import Parameters, read_parameters
from .._sources.readings import Readings
from .._support.checks import check_integer, check_number, check_sources
from .._support.exceptions import ToleranceError
from .._support.parallel import check_same, shared_errors
from .._support.progress import log, progress_bar
from .._support.rounding import NEGLIGIBLE
from .._support.typing import Floats, Value
from .._time.learned_engine import LEAST_TOLERANCE
from .family import HIGHEST_DEGREE, Family, create_family
from .model import ReducedModel
from .sampler import Sampler
from .system import COMBINATIONS, System, balanced_modes

# The runs' first tolerance is this multiple of the outputs', as it bounds their errors loosely.
SLACK = 100

# The runs that check a basis have a tolerance this many times smaller than those that made it.
TIGHTER = 3

# An input or an output that does less than this share of the largest counts as doing that much.
FAINT = 0.2

# Compression and interpolation may each take this share of the tolerance; the latter, these nodes.
SPARE_SHARE, MOST_NODES = 0.05, 200

# The runs cover all corners in this many parameters, and random ones in any others.
MOST_VARIED = 3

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
    return _Reducer(sampler, box, dt and float(dt), int(steps or 1), tolerance).finish()


class _Reducer:
    """The work of one call. All is collective."""

    def __init__(
        self,
        sampler: Sampler,
        parameters: Parameters,
        dt: float | None,
        steps: int,
        tolerance: float,
    ) -> None:
        self._sampler, self._parameters = sampler, parameters
        self._dt, self._steps, self._tolerance = dt, steps, tolerance
        self._comm, self._random = sampler.engine.operator.comm, np.random.default_rng(0)
        self._count = count = parameters.box.shape[1]
        corners = np.array([*itertools.product((0.0, 1.0), repeat=min(count, MOST_VARIED))])
        others = self._random.integers(2, size=(len(corners), max(0, count - MOST_VARIED)))
        units = np.vstack([np.full(count, 0.5), np.hstack([corners, others])])[: 1 + 8 * count]
        self._trained = list(parameters.from_unit(units))
        # Whether the steady state is learned too, so that `solve` is served.
        self._has_steady = all(map(sampler.has_steady_state, self._trained))
        for mu in self._trained if dt is None and not self._has_steady else ():
            with parameters.at(mu):
                sampler.engine.equation.current_operator().check_steady()

    def finish(self) -> ReducedModel:
        """Return the model, or raise a `ToleranceError`."""
        samples, wanted = 0, 3 + 2 * self._count
        # Matrices that take many nodes to interpolate can hide an event between a few samples.
        while wanted > 2 * samples:
            count, held_back = self._find_basis(samples := wanted)
            exact = [self._sampler.project(mu) for mu in held_back]
            family, error = self._interpolate(self._compress(count), held_back, exact)
            if not error <= self._tolerance:
                raise self._failure(
                    error,
                    f"{len(family.degrees)} samples do not interpolate the problem in its "
                    "parameters. Take narrower ranges; SUPG's parameter has a kink, which a finer "
                    "mesh avoids",
                )
            wanted = min(len(family.degrees), HIGHEST_DEGREE)
        models, is_steady = [family.at(mu) for mu in held_back], self._dt is None
        is_settled = is_steady or (self._has_steady and all(map(self._settles, models, exact)))
        is_over = is_settled and not is_steady and all(map(self._comes_to_rest, exact))
        steps = math.inf if is_over else self._steps
        reduced = ReducedModel(family, error, self._dt, steps, is_settled=is_settled)
        log(self._comm, "%r took %d solves", reduced, self._sampler.engine.solves)
        return reduced

    def _find_basis(self, samples: int) -> tuple[int, list[Floats]]:
        """Return how many functions are enough, and the new parameters at which that was seen.

        There the runs go on learning, and their larger basis stands for the fine model.
        """
        sampler, level = self._sampler, min(1, SLACK * self._tolerance)
        while True:
            self._learn(self._trained, level)
            count, held_back = sampler.engine.size, self._draw(samples)
            checked = self._outgrow(held_back, level)
            error = max(
                self._gap(sampler.project(mu, count), sampler.project(mu)) for mu in held_back
            )
            log(self._comm, "%d functions leave an error of %.1e", count, error)
            if error <= self._tolerance / DOUBT:
                return count, held_back
            if level <= LEAST_TOLERANCE:
                raise self._failure(
                    error,
                    "rounding decides the outputs, or the problem is nearly singular. Check that "
                    "the inputs reach the outputs, within the steps of a run",
                )
            self._trained += held_back
            gain = min(1, TIGHTER * self._tolerance / DOUBT / error) ** 0.5 if self._dt else 1
            level = max(checked * gain, LEAST_TOLERANCE)

    def _outgrow(self, points: list[Floats], level: float) -> float:
        """Learn at new parameters until the basis is far better. Return a tolerance that gains.

        A basis that has hardly grown would agree with itself. Steady solutions join it exactly.
        """
        engine, level = self._sampler.engine, level / TIGHTER
        enough = 1.25 * engine.size + 2
        self._learn(points, max(LEAST_TOLERANCE, level * bool(self._dt)))
        while self._dt and engine.size < enough and level > LEAST_TOLERANCE:
            self._learn(points, level := level / TIGHTER)
        return level

    def _compress(self, count: int) -> Callable[[Floats], System]:
        """Return the systems in the fewest combinations of the first functions that do as well."""
        systems = [self._sampler.project(mu, count) for mu in self._trained]
        if self._dt is None:  # Its functions are solutions, and hardly depend on each other.
            return lambda mu: self._sampler.project(mu, count)
        timings = [(self._steps, self._dt)] + [(1, None)] * self._has_steady
        gramians = np.sum([each.gramians(*timing) for each in systems for timing in timings], 0)
        modes, goal = balanced_modes(gramians, systems[0].mass), SPARE_SHARE * self._tolerance

        def is_enough(order: int) -> bool:
            return all(
                self._gap(each.restricted(modes[:, :order]), each, is_steady=dt is None) <= goal
                for each in systems
                for _, dt in timings
            )

        # Between the samples a few more modes matter, which a quarter more allows for.
        least = bisect.bisect_left(range(len(modes)), True, key=is_enough)
        return lambda mu: self._sampler.project(mu, count).restricted(
            modes[:, : least * 5 // 4 + 2]
        )

    def _learn(self, points: list[Floats], level: float) -> None:
        for mu in progress_bar(self._comm, "Reducing", "sample", points):
            if self._dt is None:
                self._sampler.learn_steady(mu, level)
                continue
            self._sampler.learn_runs(mu, level, self._dt, self._steps)
            self._has_steady = self._has_steady and self._sampler.try_steady(mu, level)

    def _draw(self, samples: int) -> list[Floats]:
        """Return new parameters. They gather towards the ends of the ranges, as errors do."""
        if not self._count:
            return self._trained[:1]
        strata = np.transpose([self._random.permutation(samples) for _ in range(self._count)])
        units = np.sin(np.pi / 2 * (strata + self._random.random(strata.shape)) / samples) ** 2
        return list(self._parameters.from_unit(units))

    def _interpolate(
        self, project: Callable[[Floats], System], held_back: list[Floats], exact: list[System]
    ) -> tuple[Family, float]:
        """Add nodes beyond those at which the family was wrong. Return it, and its error."""
        box, like = self._parameters.box, project(self._trained[0])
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
            errors[node] = self._gap(family.at(mu), system) if errors else math.inf
            family = family.with_node(node, system)

        visit(self._count * (0,))
        goal, passed = SPARE_SHARE * self._tolerance, set[tuple[int, ...]]()
        while True:
            edge = {node: error for node, error in errors.items() if node not in passed}
            is_final = not edge or len(errors) >= MOST_NODES
            if is_final or max(edge.values()) <= goal:
                error = max(
                    self._gap(family.at(mu), each)
                    for mu, each in zip(held_back, exact, strict=True)
                )
                if is_final or error <= (1 / DOUBT + 4 * SPARE_SHARE) * self._tolerance:
                    return family.compressed(), error
            passed.add(worst := max(edge, key=edge.__getitem__))
            for step in steps:
                visit(tuple((worst + step).tolist()))

    def _find_logarithmic(self, project: Callable[[Floats], System], centre: System) -> Any:
        """Tell which parameters to interpolate by their logarithms: wide ones, unless affine."""
        found, mu = self._parameters.is_logarithmic.copy(), self._trained[0]
        for axis in np.flatnonzero(found):
            ends, is_axis = self._parameters.box[:, axis], np.arange(self._count) == axis
            low, high = (project(np.where(is_axis, each, mu)) for each in ends)
            share = (mu[axis] - ends[0]) / (ends[1] - ends[0])
            line = System(*(a + share * (b - a) for a, b in zip(low, high, strict=True)))
            found[axis] = not self._gap(line, centre) < NEGLIGIBLE
        return found

    def _gap(self, system: System, exact: System, *, is_steady: bool = False) -> float:
        """Return the largest relative error by output or by input, after a pulse or a jump."""
        timing = (1, None) if is_steady else (self._steps, self._dt)
        with np.errstate(all="ignore"):
            try:
                pulses = np.array([each.respond(*timing) for each in (system, exact)])
            except np.linalg.LinAlgError:
                return math.inf
            pulses /= self._sampler.sizes
            pulses /= np.abs(pulses[1]).max() or 1
            gaps = []
            for (ours, theirs), axes in itertools.product(
                (pulses, pulses.cumsum(1)), ((0, 1), (0, 2))
            ):
                errors, sizes = (
                    np.sqrt(np.square(each).sum(axes)) for each in (ours - theirs, theirs)
                )
                gaps.append(
                    (errors / (np.maximum(sizes, FAINT * sizes.max()) if sizes.any() else 1)).max()
                )
        return float(np.nan_to_num(np.max(gaps), nan=math.inf, posinf=math.inf))

    def _settles(self, system: System, exact: System) -> bool:
        """Tell whether a system is stable, and has the right steady state."""
        is_stable = (
            not system.mass.size or (linalg.eigvals(system.stiffness, system.mass).real > 0).all()
        )
        return bool(is_stable) and self._gap(system, exact, is_steady=True) <= self._tolerance

    def _comes_to_rest(self, exact: System) -> bool:
        """Tell whether the outputs after a jump are steady all through a run's last quarter.

        Only then have the runs shown all that a longer one would.
        """
        outputs, inputs = self._sampler.sizes[:, :1], self._sampler.sizes[0, :, None]
        w = self._random.standard_normal((1, len(inputs), min(len(inputs), COMBINATIONS))) / inputs
        late = exact.run(w.repeat(self._steps, axis=0), self._dt)[0][3 * self._steps // 4 :]
        steady = exact.run(w, None)[0]
        gaps, sizes = (np.linalg.norm(each / outputs, axis=2) for each in (late - steady, steady))
        return bool((gaps <= self._tolerance * np.maximum(sizes, FAINT * sizes.max())).all())

    def _failure(self, error: float, cause: str) -> ToleranceError:
        failure = ToleranceError(
            f"tolerance={self._tolerance:g} was not met, and the error is {error:.1e}: {cause}"
        )
        failure.reached = error
        return failure
