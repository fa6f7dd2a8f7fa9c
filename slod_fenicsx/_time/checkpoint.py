"""Checkpoints. docs/output.md describes the format."""

import math
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from .._equation.coefficient import Coefficient, freeze
from .._equation.equation import Equation
from .._equation.operator import Operator
from .._equation.sampled_operator import SampledOperator
from .._files import storage
from .._files.fingerprint import COEFFICIENTS, check_fingerprint, compute_fingerprint
from .._files.form_fingerprint import FORM_PARTS
from .._files.hdf5 import (
    Tables,
    check_format,
    open_tables,
    read_cells,
    read_group,
    read_header,
    read_rows,
    write_tables,
)
from .._loading import load_model
from .._online.model import Model
from .._support.checks import as_path
from .._support.parallel import check_same, shared_errors, total
from .._support.progress import Stopwatch, warn
from .._support.rounding import HALF_PRECISION
from .._support.typing import Floats, Value
from .._values.user_value import Field
from .coarse_engine import CoarseEngine
from .engine import Engine, Moment
from .engines import Engines
from .estimate import RunErrors
from .fine_engine import FineEngine
from .groundwork import Groundwork
from .growth import Grown
from .learned_engine import Budget, LearnedEngine
from .schemes import History, pad
from .spans import Direction

FORMAT, VERSION, KIND = "slod_fenicsx.stepper", 3, "checkpoint"

ENGINES = {CoarseEngine: "coarse", LearnedEngine: "learned", FineEngine: "fine"}
NAMES = ("capacity", "reaction")
ERROR_NUMBERS = ("elapsed", "carried", "peak", "relative")
ERROR_VECTORS = ("near", "far", "pending", "causes")

# The engine "iterated" of versions 1 and 2 was all but exact. Its runs go on at this tolerance.
ITERATED_TOLERANCE = 1e-6


def write_checkpoint(path: Any, engine: Engine, dt: float, scheme: str, moment: Moment) -> None:
    """Write a run, with its space if it has one. A failure leaves an old file whole. Collective."""
    operator, history = engine.operator, moment.history
    is_learned = isinstance(engine, LearnedEngine)
    if isinstance(engine, CoarseEngine):
        header, common, tables = engine.model.describe()
        header |= {
            "space_version": header["version"],
            "basis": engine.model.basis.checksum(operator.cells),
        }
    else:
        operator = engine.equation.current_operator() if is_learned else operator
        (header, common), tables = storage.describe_problem(operator), {}
    header |= {
        "format": FORMAT,
        "version": VERSION,
        "engine": ENGINES[type(engine)],
        "scheme": scheme,
    }
    header |= {"dt": dt, "time": moment.time, "steps": moment.steps, "shortest": history.shortest}
    header["background"], common["lengths"] = engine.background, np.array(history.lengths)
    header |= {"mass": _weigh_mass(operator)} if engine.equation.users_forms else {}
    own: dict[str, Any] = {"cells": operator.cells.own}
    for name, each in zip(NAMES, engine.coefficients, strict=True):
        each = freeze(operator, each.field) if is_learned and each.field else each
        (header if each.is_uniform else own)[name] = each.values
        header[f"follows_{name}"] = each.was_followed or bool(each.field and each.field.inputs)
    vectors = np.array(
        [pad(each, engine.size) for each in (moment.state, history.rate, *history.changes)]
    )
    if isinstance(engine, CoarseEngine):
        common["vectors"], common["scales"] = vectors, engine.reduction.scales
        _describe_enrichment(engine, moment.errors, header, common, own, tables)
    elif isinstance(engine, LearnedEngine):
        header |= moment.errors._asdict() | {"tolerance": engine.tolerance}
        common["grown"] = np.array(header.pop("grown"), float)
        functions = engine.basis.functions
        common |= {"vectors": vectors, "kinds": engine.basis.is_given.astype(np.int8)}
        own["functions"] = functions.reshape(engine.size, *operator.cells.masses.shape).swapaxes(
            0, 1
        )
    else:
        own["vectors"] = np.stack([engine.blocks(each) for each in vectors], axis=1)
    write_tables(
        operator.comm,
        path,
        header,
        common,
        tables | {f"run/{name}": rows for name, rows in own.items()},
    )


def read_checkpoint(
    path: Any, equation: Equation, engines: Engines | None, capacity: Value, reaction: Value
) -> tuple[Engine, float, str, Moment]:
    """Return the arguments of a `Stepper`, in a space or on the fine mesh. Collective.

    The capacity and the reaction are the user's, or None for the saved values.
    """
    comm, model = equation.meshes.comm, engines.model if engines else None
    with shared_errors(comm):
        path = as_path("path", path)
        with open_tables(path, KIND) as file:
            header = read_header(file)
        check_format(path, header, FORMAT, VERSION, KIND)
        if (header["engine"] == "fine") != (model is None):
            owner = "problem" if model else "space"
            raise ValueError(
                f"path {str(path)!r} holds a stepper of a {owner}; call {owner}.load_stepper"
            )
    recorded = storage.as_recorded(path, equation, KIND)
    if model is None or header["engine"] == "learned":
        operator = equation.current_operator()
        _check_problem(path, header, recorded.current_operator(), recorded)
    else:
        model = _find_model(path, header, model, recorded)
        operator = model.operator
    # A run follows the values in its mass form, but a form with none must be the same.
    is_fixed = "mass" in header and equation.users_forms and not equation.operator_fields[1].inputs
    if is_fixed and not math.isclose(header["mass"], _weigh_mass(operator), rel_tol=HALF_PRECISION):
        raise ValueError(f"path {str(path)!r} holds a run of a problem with another mass form")
    with shared_errors(comm), open_tables(path, KIND) as file:
        own = {name: read_cells(file, f"run/{name}", operator.cells.own) for name in file["run"]}
        common = read_group(file)
        own |= _read_extras(file, operator) if header["engine"] == "coarse" else {}
        saved = [Coefficient((header | own)[name]) for name in NAMES]
    check_same(comm, capacity=capacity is None, reaction=reaction is None)
    first, second = (
        _resume_coefficient(
            path,
            header,
            name,
            given,
            each.moved(recorded.current_operator().rule, operator),
            operator,
        )
        for name, given, each in zip(NAMES, (capacity, reaction), saved, strict=True)
    )
    coefficients = first, second
    errors: Any = None
    if engines is None or model is None:
        engine: Engine = FineEngine(equation, coefficients)
    elif header["engine"] != "coarse":
        engine = engines.learned(coefficients, header.get("tolerance", ITERATED_TOLERANCE))
        errors = _restore_learned(engine, header, common, own)
    elif header["basis"] == model.basis.checksum(operator.cells):
        engine, errors = _restore_engine(model, coefficients, header, common, own)
    else:
        former = load_model(path, recorded, None, Stopwatch(comm), embedded=True)
        old, errors = _restore_engine(former, (saved[0], saved[1]), header, common, own)
        engine = CoarseEngine(Groundwork(model, coefficients), coefficients)
        common["vectors"], errors = _move_run(old, engine, common["vectors"], errors)
    engine.background = header["background"]
    vectors = common["vectors"] if errors else own["vectors"].swapaxes(0, 1)
    state, rate, *changes = (each.flatten() for each in vectors)
    history = History(tuple(common["lengths"].tolist()), tuple(changes), rate, header["shortest"])
    moment = Moment(header["time"], header["steps"], state, history, errors)
    return engine, header["dt"], header["scheme"], moment


def _weigh_mass(operator: Operator) -> float:
    """Return uᵀMu for a random u, the same on any partition."""
    values = operator.cells.is_real * operator.cells.noise(0)
    return float(total(operator.comm, np.vdot(values, operator.mass().apply(values))))


def _restore_learned(
    engine: LearnedEngine, header: dict[str, Any], common: Tables, own: Tables
) -> Budget:
    """Give an engine the saved basis, which serves its space too if that has learned less."""
    learner = engine.learner
    basis = engine.basis = learner.create_basis()
    if "functions" in own:
        for blocks, is_given in zip(own["functions"].swapaxes(0, 1), common["kinds"], strict=True):
            basis.append(blocks, is_given=bool(is_given))
        errors = Budget(*(header[name] for name in Budget._fields[:-1]))
        errors = errors._replace(grown=Grown(*common["grown"]))
    else:
        engine.add_constants()
        states = [engine.express(each) for each in own["vectors"].swapaxes(0, 1)]
        common["vectors"] = np.array([pad(each, basis.size) for each in states])
        errors = Budget(0.0, basis.norm(states[0], header["background"]))
    learner.basis = basis if learner.basis.size <= basis.size else learner.basis
    return errors


def _resume_coefficient(
    path: Path,
    header: dict[str, Any],
    name: str,
    given: Value,
    saved: Coefficient,
    operator: Operator,
) -> Coefficient:
    """Return the user's value if there is one. A file cannot hold a Constant or a Function."""
    if given is not None:
        return freeze(operator, Field(name, given, operator.meshes))
    if was_followed := header.get(f"follows_{name}", False):
        message = (
            f"the run in {str(path)!r} followed a Constant or a Function in its {name}, and now "
            f"keeps the saved values. Give that to load_stepper as {name}=..."
        )
        warn(operator.comm, UserWarning(message))
    return saved._replace(was_followed=was_followed)


def _move_run(
    old: CoarseEngine, new: CoarseEngine, vectors: Floats, errors: RunErrors
) -> tuple[Floats, RunErrors]:
    """Return a run's vectors and errors in another basis, which takes in what it lacks of them."""
    new.background = old.background
    state, fresh = new.start(old.blocks(vectors[0]))
    moved = [state, *(new.express(old.blocks(each)) for each in vectors[1:])]
    carried = (errors.relative * fresh.peak) ** 2
    errors = fresh._replace(carried=carried, peak=errors.peak, relative=errors.relative)
    return np.array([pad(each, new.size) for each in moved]), errors


def _find_model(path: Path, header: dict[str, Any], model: Model, recorded: Equation) -> Model:
    """Return the model of the run. Training, or building on other ranks, gives another basis."""
    operator, settings, checksum = model.operator, model.settings, header["basis"]
    for name in "degree", "layers":
        if header[name] != getattr(settings, name):
            raise ValueError(
                f"path {str(path)!r} holds a run in a space with {name}={header[name]!r}, not "
                f"{getattr(settings, name)!r}"
            )
    is_ours = checksum == model.basis.checksum(operator.cells)
    known = model if is_ours else model.from_checkpoints.get(checksum)
    if known and recorded is model.equation:
        known.expansion.check_current()
        _check_problem(path, header, known.operator, None)
        return known
    timed = Stopwatch(operator.comm)
    model.from_checkpoints[checksum] = load_model(
        path, model.equation, settings.coarse_options, timed, embedded=True
    )
    return model.from_checkpoints[checksum]


def _check_problem(
    path: Path, header: dict[str, Any], operator: Operator, followed: Equation | None
) -> None:
    """Refuse a file of another problem. Coefficients that a fine stepper follows may differ."""
    fingerprint, ignored = compute_fingerprint(operator), set[str]()
    for field in followed.operator_fields if followed else ():
        if field.inputs or field.numpy_parts:
            name = field.name if field.name in COEFFICIENTS else "robin"
            ignored |= set(FORM_PARTS)
            ignored |= {
                name,
                "stabilized",
                *(each for each in fingerprint if each.startswith("log_")),
            }
            is_conservative = isinstance(operator, SampledOperator) and operator.conservative
            ignored |= {"robin"} if name == "velocity" and is_conservative else set()
    with shared_errors(operator.comm), open_tables(path, KIND) as file:
        saved = {k: rows for k, rows in read_group(file["fingerprint"]).items() if k not in ignored}
        check_fingerprint(path, operator, header, saved, fingerprint)


def _describe_enrichment(
    engine: CoarseEngine,
    errors: RunErrors,
    header: dict[str, Any],
    common: Tables,
    own: Tables,
    tables: Tables,
) -> None:
    """Add the extra functions, the data seen so far and the error estimate to a checkpoint."""
    reduction, reducer, operator = engine.reduction, engine.reducer, engine.operator
    cells, nodes, count = operator.cells.own, operator.cells.num_nodes, reduction.probes.count
    header |= {"warned": engine.warned, "hasty": reducer.hasty} | {
        name: getattr(errors, name) for name in ERROR_NUMBERS
    }
    common |= {name: getattr(errors, name) for name in ERROR_VECTORS}
    common |= {
        name: np.reshape(getattr(reducer, name), (-1, count)) for name in ("joined", "waiting")
    }
    common["kinds"] = np.array(
        [(each.is_given, each.is_constant) for each in reduction.extras.functions], np.int8
    ).reshape(-1, 2)
    common["lifts"] = np.reshape([each[1:] for each in reducer.spans[0].directions], (-1, 2))
    for name, span in zip(("values", "loads"), reducer.spans, strict=True):
        shape = (len(span.directions), *operator.own_fixed.shape)
        own[name] = np.reshape([each.values for each in span.directions], shape).swapaxes(0, 1)
    labels, pieces = [np.empty((0, 2), np.int64)], [np.empty((0, nodes))]
    for number, extra in enumerate(reduction.extras.functions):
        blocks = extra.values.toarray().reshape(-1, nodes)
        used = np.flatnonzero(blocks.any(axis=1))
        labels.append(np.column_stack([np.full(len(used), number), cells[used]]))
        pieces.append(blocks[used])
    tables |= {"extras/labels": np.concatenate(labels), "extras/values": np.concatenate(pieces)}


def _read_extras(file: h5py.File, operator: Operator) -> Tables:
    coarse, labels = operator.cells, file["extras/labels"][()]
    rows = np.flatnonzero(coarse.owner[labels[:, 1]] == operator.comm.rank)
    return {"labels": labels[rows], "pieces": read_rows(file["extras/values"], rows)}


def _restore_engine(
    model: Model,
    coefficients: tuple[Coefficient, Coefficient],
    header: dict[str, Any],
    common: Tables,
    own: Tables,
) -> tuple[CoarseEngine, RunErrors]:
    """Return the engine of a run in its own basis, with all that it had learned."""
    ground = Groundwork(model, coefficients, common.get("scales"), model.expansion.weights())
    engine = CoarseEngine(ground, coefficients)
    engine.background = header["background"]
    if "scales" not in common and model.expansion.weighs_loads:
        message = (
            "a checkpoint of version 1 resumes exactly under SUPG only if the parameters have the "
            "values with which its run began. Otherwise set those, load it again, and set them back"
        )
        warn(model.operator.comm, UserWarning(message))
    reducer, operator, (numbers, cells) = engine.reducer, engine.operator, own["labels"].T
    for number, (is_given, is_constant) in enumerate(common["kinds"].astype(bool).tolist()):
        blocks: Floats = np.zeros((len(operator.cells.own), operator.cells.num_nodes))
        blocks[operator.cells.position[cells[numbers == number]]] = own["pieces"][numbers == number]
        engine.reduction.add(blocks, is_given=is_given, is_constant=is_constant)
    values, loads = (own[name].swapaxes(0, 1).copy() for name in ("values", "loads"))
    lifts = zip(values, common["lifts"].tolist(), strict=True)
    reducer.spans[0].directions = tuple(
        Direction(each, int(place), size) for each, (place, size) in lifts
    )
    reducer.spans[1].directions = tuple(map(Direction, loads))
    reducer.joined, reducer.waiting = tuple(common["joined"]), tuple(common["waiting"])
    engine.warned, reducer.hasty = header["warned"], header["hasty"]
    kept: dict[str, Any] = {name: header[name] for name in ERROR_NUMBERS} | {
        name: common[name] for name in ERROR_VECTORS
    }
    return engine, RunErrors(**kept)
