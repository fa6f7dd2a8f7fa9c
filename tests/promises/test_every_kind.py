"""Three promises, for every kind of space and stepper that combinations.py draws."""

import warnings
from contextlib import contextmanager
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import pytest
import ufl

import slod_fenicsx as slod

from combinations import DT, QUICK, STEPS, Case, draw
from helpers import cell_means
from plain_dolfinx import LEFT, RIGHT
from random_problems import WRONG

ROUNDING = 1e-9
ACCURATE = WRONG / 3  # What a space of ample degree must reach, with no warning.
SEEDS = 50
HALVES = {LEFT: 1.0, RIGHT: 2.0}  # A source that solve_means and outputs take too.


class Answer(NamedTuple):
    """An answer's true relative error, and what the package said of it."""

    name: str
    error: float
    has_warned: bool = False
    estimate: float = np.inf


@contextmanager
def listening():
    """Give a function that says whether an AccuracyWarning has come, on any rank."""
    with warnings.catch_warnings(record=True, action="always") as told:
        yield lambda: MPI.COMM_WORLD.allreduce(
            any(issubclass(each.category, slod.AccuracyWarning) for each in told), MPI.LOR
        )


def gap(values, reference):
    sizes = (np.abs(each).max(initial=0) for each in (values - reference, reference))
    return np.divide(*(MPI.COMM_WORLD.allreduce(size, MPI.MAX) for size in sizes))


def prepare_outputs(case, owner, **more):
    v = ufl.TestFunction(case.problem.function_space)
    return owner.prepare_outputs(points=[case.sensor], functionals=[v * ufl.dx], **more)


def halves(space):
    return space.project(HALVES)


def run(case, model, checkpoint=None):
    """Yield the stepper after each step; with a checkpoint, resume from it halfway."""
    case.set_time(0)
    stepper = case.create_stepper(model)
    for index, dt in enumerate(case.steps()):
        if checkpoint and index == 3:
            stepper.save(checkpoint)
            stepper = model.load_stepper(checkpoint)
        stepper.dt = dt
        stepper.step(case.f)
        yield stepper


def steady_error(case, u):
    reference = case.reference
    exact = reference.solve(case.plain_f)
    return reference.h1(u.x.array - exact) / reference.h1(exact)


def steady_answers(case, space):
    with listening() as has_warned:
        yield Answer("solve", steady_error(case, space.solve(case.f)), has_warned())
    exact = case.reference.solve(HALVES)
    with listening() as has_warned:
        means = cell_means(case.meshes, case.reference.function(exact))
        yield Answer("solve_means", gap(space.solve_means(halves(space)), means), has_warned())
    with listening() as has_warned:
        outputs = prepare_outputs(case, space)(halves(space))
        yield Answer(
            "outputs", gap(outputs, case.reference.outputs(exact, case.sensor)), has_warned()
        )


def stepped_answers(case, model, checkpoint):
    reference, peak = case.reference, 0
    solutions = list(reference.run(case.plain_f, case.steps(), **case.stepping))
    with listening() as has_warned:
        for stepper, exact in zip(run(case, model, checkpoint), solutions, strict=True):
            peak = max(peak, size := reference.l2(exact))
            error = reference.l2(stepper.solution().x.array - exact) / max(size, peak / 10)
            yield Answer(
                f"step to {stepper.time:.2f}", error, has_warned(), stepper.estimate_error()
            )
        means = cell_means(case.meshes, reference.function(exact))
        yield Answer("stepper's means", gap(stepper.means(), means), has_warned())
        error = gap(prepare_outputs(case, stepper)(), reference.outputs(exact, case.sensor))
        yield Answer("stepper's outputs", error, has_warned())


def check_agreement(case, model, steps):
    """Fine answers are plain DOLFINx's, and a space's are close to them or come with a warning."""
    assert steady_error(case, case.problem.solve_fine(case.f)) < ROUNDING
    if model is case.problem:
        assert [each for each in steps if each.has_warned or not each.error < ROUNDING] == []
        return
    assert steady_error(case, model.solve(case.f, tolerance=1e-7)) < 1e-7
    exact = case.reference.outputs(case.reference.solve(case.plain_f), case.sensor)
    assert gap(prepare_outputs(case, model, tolerance=1e-8)(case.f), exact) < 1e-7
    if tolerance := case.rows["tolerance"]:  # It is for the peak, and these may be for a tenth.
        assert [each for each in steps if each.has_warned or not each.error < 10 * tolerance] == []
    answers = [*steps, *steady_answers(case, model)]
    assert [each for each in answers if not (each.has_warned or each.error < WRONG)] == []
    if case.rows["degree"] == "ample":
        assert [each for each in answers if each.has_warned or not each.error < ACCURATE] == []


def check_estimates(case, model, steps):
    """No estimate is far too low, and a measured one is about right."""
    assert [each for each in steps if not each.error < 5 * each.estimate + ROUNDING] == []
    if model is not case.problem:
        error = steady_error(case, model.solve(case.f))
        assert error < 4 * model.estimate_error(case.f).total + ROUNDING
        measured = model.estimate_error(case.f, measured=True).total
        assert measured == pytest.approx(error, rel=0.2, abs=ROUNDING)


def ask(case, model, checkpoint=None, between=lambda stepper: None):
    """Return the answers to a fixed set of questions, and call `between` after each step."""
    answers = {}
    for stepper in run(case, model, checkpoint):
        between(stepper)
    answers["steps"], answers["stepper's means"] = stepper.solution().x.array, stepper.means()
    answers["solve_fine"] = case.problem.solve_fine(case.f).x.array
    if model is not case.problem:
        answers["solve"] = model.solve(case.f).x.array
        answers["solve_means"] = model.solve_means(halves(model))
        answers["outputs"] = prepare_outputs(case, model)(halves(model))
    case.set_time(0)
    return answers


def refused(call, *arguments):
    with pytest.raises((ValueError, TypeError, slod.SLODError)):
        call(*arguments)


def not_a_number(x):
    return np.nan * x[0]


def other_calls(case, model, folder):
    """Return the public calls that should leave no trace, in a seeded order."""
    problem, f, place = case.problem, case.f, case.sensor - 0.1

    def narrow(x):
        return np.exp(-200 * (x[0] - 0.6) ** 2)

    def set_and_set_back(constant, factor, call):
        before = constant.value.copy()
        constant.value = factor * before
        call()
        constant.value = before

    def step_another(owner):
        other = owner.create_stepper(DT / 3, narrow, scheme="crank_nicolson", reaction=2)
        other.advance_to(DT, [narrow, slod.PointSource([place])])

    coefficient = case.parameters[0][0]
    calls = [
        lambda: problem.solve_fine(narrow),
        lambda: refused(problem.solve_fine, not_a_number),
        lambda: set_and_set_back(coefficient, 3, lambda: problem.solve_fine(f)),
        lambda: step_another(problem),
        lambda: slod.write_vtk(folder / "u.pvd", problem.solve_fine(1)),
        lambda: slod.compute_norms(problem, problem.solve_fine(1)),
    ]
    if case.meshes.coarse and not case.is_script:
        baselines = slod.solve_supg, slod.solve_fem, slod.solve_ideal
        calls.append(lambda: [each(problem, 1) for each in baselines])
        calls += [lambda: model.patch_weights(0)] * (model is not problem)
    if model is not problem:
        calls += [
            lambda: [model.solve(narrow, method) for method in ("slod", "collocation")],
            lambda: model.solve([narrow, slod.PointSource([place])], tolerance=1e-6),
            lambda: [model.estimate_error(f, measured=each) for each in (False, True)],
            lambda: model.estimate_fine_error(1),
            lambda: model.save(folder / "other.h5"),
            lambda: step_another(model),
            lambda: model.create_stepper(DT, narrow, tolerance=1e-2).step(1),
            lambda: model.reduce([1], points=[place], dt=DT, steps=3, tolerance=0.1),
            lambda: model.state_space([1, narrow], points=[place]),
            lambda: model.prepare_outputs(points=[place])(-halves(model)),
            lambda: [model.basis_function(place), model.basis_source(0), model.basis_patch(0)],
            lambda: [model.patch_eigenvalues(0), model.riesz_constant],
            lambda: [model.basis_matrix(), model.solve_patch(0)],
            lambda: refused(model.solve, not_a_number),
            lambda: refused(model.load_stepper, __file__),
            lambda: set_and_set_back(coefficient, 3, lambda: refused(model.solve, f)),
            lambda: [set_and_set_back(each, 0, lambda: model.solve(f)) for each, _ in case.data],
        ]
        # Training costs as much as all the rest, so few spaces are trained a second time.
        if case.rows["kind"] == "plain" or case.seed % 4 == 3:
            calls.append(lambda: model.train(dt=2 * DT, modes=2))
    return [calls[index] for index in case.random.permutation(len(calls))]


def check_no_trace(case, model, checkpoint, folder, expected):
    """Other calls, before a run and between its steps, leave every answer as it first was."""
    calls = other_calls(case, model, folder)

    def interrupt(stepper):
        stepper.estimate_error()
        stepper.solution().x.array[:] = stepper.means()[:] = 0
        stepper.save(folder / "other_run.h5")
        refused(stepper.step, not_a_number)
        if calls:
            calls.pop()()

    while len(calls) > len(STEPS):
        calls.pop()()
    answers = ask(case, model, checkpoint, interrupt)
    gaps = {name: gap(answers[name], expected[name]) for name in expected}
    # What a space has learned serves its later runs, which so differ within their tolerance.
    tolerance = getattr(case.create_stepper(model)._engine, "tolerance", ROUNDING)
    limits = {name: tolerance if "step" in name else ROUNDING for name in gaps}
    assert {name: each for name, each in gaps.items() if not each < limits[name]} == {}


def name_case(seed):
    name = "-".join([str(seed), *map(str, draw(seed).values())])
    return pytest.param(seed, id=name, marks=[pytest.mark.slow] * (seed >= QUICK))


@pytest.mark.parallel
@pytest.mark.filterwarnings("ignore::slod_fenicsx.AccuracyWarning")
@pytest.mark.parametrize("seed", [name_case(seed) for seed in range(SEEDS)])
def test_the_promises_hold(seed, folder):
    """The promises share one test, as building the space takes most of the time."""
    case = Case(seed)
    model = case.build()
    expected = ask(case, model)
    if case.rows["origin"] == "loaded":
        case, model = case.reload(model, folder / "space.h5")
    checkpoint = folder / "run.h5" if case.rows["origin"] == "resumed" else None

    check_no_trace(case, model, checkpoint, folder, expected)
    steps = list(stepped_answers(case, model, checkpoint))
    check_agreement(case, model, steps)
    check_estimates(case, model, steps)
