"""Training a space, for parameters, for time, or for both."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._accuracy.verdict import judge
from .._basis.settings import Settings
from .._building import build_model
from .._equation.coefficient import freeze_both
from .._equation.equation import Equation
from .._online.model import Model
from .._online.parametric import ParametricModel
from .._parameters.expansion import Expansion
from .._parameters.interpolation import Interpolation
from .._parameters.parameters import Parameters, read_parameters
from .._responses.interiors import Interiors
from .._sources.sources import Source
from .._support.checks import check_integer, check_number, check_type
from .._support.exceptions import AccuracyWarning
from .._support.memory import check_memory, release_memory
from .._support.parallel import check_same, shared_errors
from .._support.progress import Stopwatch, log, progress_bar
from .._support.typing import Value
from .._time.engines import Engines
from . import validation
from .modes import BATCH, KEPT_SHARE, Modes, count_room
from .samples import crossing_time, loads_in_time, steady_loads

# The values of the parameters that are solved at: this many for each one, up to the second number.
SAMPLES, MOST_SAMPLES = 10, 30

# In time, each round runs the space of the last one.
ROUNDS = 3

# With parameters, a time step is modelled by a reaction: these times s/T in turn, for the capacity
# s and a coarse cell's crossing time T.
REACTIONS = (0.5, 1.0, 0.0)

# With a tolerance, these numbers of modes are tried in turn.
MODES_TO_TRY = (3, 6, 10, 14, 20, 28)


class Request(NamedTuple):
    """The arguments of ``space.train``, checked."""

    parameters: Parameters | None
    dt: float | None
    capacity: Value
    sources: Sequence[Any]
    modes: list[int]
    tolerance: float | None


def read_request(
    model: Model,
    parameters: Any,
    dt: Any,
    capacity: Value,
    sources: Any,
    modes: Any,
    tolerance: Any,
) -> Request:
    """Check the arguments of ``space.train``, before any work. Collective."""
    meshes, settings = model.operator.meshes, model.settings
    room = count_room(meshes.cells, settings.degree)
    # A space that is trained again stays trained for what it was.
    earlier = model.expansion.parameters if isinstance(model, ParametricModel) else None
    dt = settings.dt if dt is None else dt
    with shared_errors(meshes.comm):
        for name, value in ("dt", dt), ("tolerance", tolerance):
            if value is not None:
                check_number(name, value, 0, strict=True)
        check_type("sources", sources, tuple if isinstance(sources, tuple) else list)
        check_integer("modes", modes)
        is_plain = parameters is None or (isinstance(parameters, dict) and not parameters)
        if is_plain and dt is None and earlier is None:
            raise ValueError(
                f"train needs parameters or dt, got parameters={parameters} and dt=None"
            )
        if (modes if tolerance is None else 1) > room:
            raise ValueError(
                f"modes={modes} is more than a coarse cell has room for: its nodes carry {room} "
                f"beside the polynomials of degree={settings.degree}. Take fewer modes, more "
                "refinements or a higher element_degree"
            )
    counts = {"the number of sources": len(sources), "whether there are parameters": is_plain}
    check_same(meshes.comm, dt=dt, modes=modes, tolerance=tolerance, **counts)
    box = earlier if is_plain else read_parameters(model.equation, parameters, earlier)
    freeze_both(model.operator, capacity, 0)
    for number, f in enumerate(sources):
        model.read(Source(f"sources[{number}]", f, meshes))
    tried = (
        [int(modes)] if tolerance is None else sorted({min(each, room) for each in MODES_TO_TRY})
    )
    doubles = ((KEPT_SHARE + 2) * tried[-1] + BATCH) * meshes.cells.masses.size
    check_memory(
        meshes.comm, 8 * doubles, f"modes={tried[-1]} takes many fine vectors", "take fewer"
    )
    return Request(box, dt, capacity, sources, tried, tolerance)


def train(model: Model, request: Request, timed: Stopwatch) -> tuple[Model, float]:
    """Return a trained model, and its largest error on samples that were held back. Collective."""
    equation, comm = model.equation, model.operator.comm
    settings = dataclasses.replace(model.settings, selection="global", dt=request.dt)
    trainer = _ForParameters if request.parameters else _ForTime
    build = trainer(equation, settings, request, timed)
    best: tuple[Model, float] | None = None
    for modes in request.modes:
        trained, error = build(modes)
        log(
            comm, "modes=%d: the largest error on samples that were held back is %.1e", modes, error
        )
        best = (trained, error) if best is None or error < best[1] else best
        if request.tolerance is None or error <= request.tolerance:
            break
    assert best is not None

    def explain(_: float, amount: str) -> Warning:
        return AccuracyWarning(
            f"the trained space's error on samples that were held back is {amount}. Train with "
            f"more than modes={request.modes[0]} or for narrower ranges, or build the space with a "
            "higher degree or on a finer coarse mesh"
        )

    if request.tolerance is None:
        judge(comm, best[1], explain)
    return best


class _ForTime:
    """Trains on the rates of change in runs of the space itself."""

    def __init__(
        self, equation: Equation, settings: Settings, request: Request, timed: Stopwatch
    ) -> None:
        expansion = Expansion(equation.current_operator())
        self._build: Callable[..., Model] = functools.partial(
            build_model, equation, expansion, settings, timed
        )
        self._request, self._timed = request, timed
        self._coefficients = freeze_both(expansion.reference, request.capacity, 0)

    def __call__(self, count: int) -> tuple[Model, float]:
        request, model, random = self._request, self._build(), np.random.default_rng(0)
        assert request.dt is not None
        for _ in progress_bar(model.operator.comm, "Training", "round", range(ROUNDS)):
            with self._timed("training runs"):
                modes = Modes(model.interiors, count)
                engine = Engines(model).coarse(self._coefficients)
                engine.add_constants()
                for load in loads_in_time(engine, request.dt, request.sources, random):
                    modes.add(load)
                trained = modes.leading(count)
            del model, engine, modes
            release_memory()
            model = self._build(trained)
        with self._timed("checking"):
            return model, validation.check_in_time(model, self._coefficients, request.dt)


class _ForParameters:
    """Trains on steady solutions, each from a plain space for one value of the parameters."""

    def __init__(
        self, equation: Equation, settings: Settings, request: Request, timed: Stopwatch
    ) -> None:
        assert request.parameters is not None
        self._equation = equation
        self._settings = settings
        self._request = request
        self._timed = timed
        self._parameters = request.parameters
        with timed("interpolation"):
            self._expansion = Interpolation(equation, request.parameters)
        reference = self._expansion.reference
        self._coefficients = freeze_both(reference, request.capacity, 0)
        with timed("training solves"):
            self._modes = self._collect()

    def __call__(self, count: int) -> tuple[Model, float]:
        parameters, request, errors = self._parameters, self._request, []
        trained = self._modes.leading(count)
        if count == request.modes[-1]:
            del self._modes
            release_memory()
        model = build_model(self._equation, self._expansion, self._settings, self._timed, trained)
        assert isinstance(model, ParametricModel)
        with self._timed("checking"):
            is_for_time = request.dt is not None
            errors.append(validation.check_steady(model, request.sources, is_for_time=is_for_time))
            if request.dt is not None:
                with parameters.at(parameters.from_unit(parameters.halton(1, skip=101)[0])):
                    errors.append(validation.check_in_time(model, self._coefficients, request.dt))
        return model, max(errors)

    def _collect(self) -> Modes:
        equation, parameters, request = self._equation, self._parameters, self._request
        operator, random = self._expansion.reference.invertible, np.random.default_rng(0)
        interiors = Interiors(operator, operator.meshes.polynomials(self._settings.degree))
        modes = Modes(interiors, request.modes[-1])
        reference = operator.stiffness()
        del interiors
        count = min(
            MOST_SAMPLES,
            SAMPLES * parameters.box.shape[1] + SAMPLES // 2 * (request.dt is not None),
        )
        units = parameters.halton(count)
        # Stretched to the box's faces, where the solutions differ most from the reference's.
        units = (units - units.min(axis=0)) / np.ptp(units, axis=0)
        for number, unit in enumerate(progress_bar(operator.comm, "Training", "sample", units)):
            with parameters.at(parameters.from_unit(unit)):
                sample = equation.create_operator()
                if request.dt is None:
                    sample.check_steady()
                if request.dt is not None and (share := REACTIONS[number % len(REACTIONS)]):
                    capacity = self._coefficients[0]
                    rate = 1 / max(request.dt, crossing_time(sample, capacity))
                    sample = sample.with_reaction(share * rate * capacity.values)
                plain = build_model(
                    equation, Expansion(sample), self._settings, Stopwatch(operator.comm)
                )
                for load in steady_loads(plain, reference, request.sources, random):
                    modes.add(load)
                del plain
        return modes
