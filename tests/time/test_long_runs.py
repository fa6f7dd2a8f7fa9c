"""What a long run meets: odd steps, closed domains, narrow data, chains, changing flows."""

import functools
import math
import warnings

import numpy as np
import pytest
import ufl
from dolfinx import fem

import slod_fenicsx as slod
from slod_fenicsx._iteration.skeleton import SkeletonSystem
from slod_fenicsx._online import projection
from slod_fenicsx._time import coarse_engine

from _aquifer import create_flows, spill
from helpers import WORLD, create_pair, create_problem, integrate, relative_error, side, swirl
from random_problems import WRONG, run
from stepping_helpers import SCHEMES, difference, follow, forbid_fine_work, hill, small_space

may_warn = pytest.mark.filterwarnings("ignore::slod_fenicsx.AccuracyWarning")


def largest_gap(first, second):
    return WORLD.allreduce(
        np.abs(first.solution().x.array - second.solution().x.array).max(initial=0), max
    )


@pytest.mark.parallel
def test_an_open_inflow_whose_coarse_model_grows(caplog):
    arguments = {"diffusion": 1e-4, "velocity": (1, 0.3), "reaction": 1e-3, "boundary": []}
    space = slod.create_space(create_problem(create_pair(n=6), **arguments), 1, degree=2)
    with caplog.at_level("INFO", "slod_fenicsx"):
        assert follow(space, hill, dt=2, steps=10) < 1e-3
    assert ("learns a basis, at a tolerance of 0.001" in caplog.text) == (WORLD.rank == 0)
    with pytest.warns(slod.AccuracyWarning, match="not coercive.*cannot be trusted"):
        space.state_space([hill], points=[(0.5, 0.5)])


@pytest.mark.parallel
def test_a_solve_that_overflows_is_never_taken_for_zero(monkeypatch):
    def overflow(self, residual, *_, **__):
        return np.nan * residual, [1.0, 0.0]

    stepper = small_space.__wrapped__().create_stepper(0.02, tolerance=1e-3)
    monkeypatch.setattr(SkeletonSystem, "reduce", overflow)
    with pytest.raises(slod.SLODError, match="overflowed"):
        stepper.step(1)


@functools.cache
def heated_channel():
    meshes = create_pair("interval", 8)
    inlet = fem.Constant(meshes.fine, 301.0)
    problem = create_problem(meshes, diffusion=0.05, boundary=[slod.Dirichlet(side(0, 0), inlet)])
    return inlet, slod.create_space(problem, 1, degree=3)


@may_warn
@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(
    "slivers", [[1e-17], [1e-17] * 5, 1e-17 * 4.0 ** np.arange(20)], ids=["one", "five", "growing"]
)
@pytest.mark.sweep(2)
def test_slivers_change_nothing_even_if_the_data_jump_in_them(scheme, slivers):
    inlet, space = heated_channel()
    for owner in space, space.problem:
        cut, even = (owner.create_stepper(0.002, 300, scheme=scheme) for _ in range(2))
        for stepper in cut, even:
            inlet.value = 301
            stepper.advance_to(0.1)
            inlet.value = 302
            for dt in slivers if stepper is cut else []:
                stepper.dt = dt
                stepper.step()
            stepper.dt = 0.002
            stepper.advance_to(0.3)
        # A jump is felt a fraction of a step sooner or later.
        assert largest_gap(cut, even) < 0.01


@pytest.mark.parallel
def test_a_background_does_not_hide_the_error():
    meshes, estimates = create_pair(n=4), []
    (x, y), t, base = (
        ufl.SpatialCoordinate(meshes.fine),
        *(fem.Constant(meshes.fine, 0.0) for _ in range(2)),
    )
    problem = create_problem(
        meshes, diffusion=1e-3, velocity=0, boundary=[slod.Dirichlet(lambda x: True, base)]
    )
    space = slod.create_space(problem, 1, degree=2)
    spot = ufl.exp(-((x - 0.2 - t) ** 2 + (y - 0.45) ** 2) / 0.001)
    for base.value in 0, 300:
        stepper = space.create_stepper(0.03, base)
        with pytest.warns(slod.AccuracyWarning, match="keeps changing its shape"):
            stepper.advance_to(0.6, spot, clock=t)
        estimates.append(stepper.estimate_error())
    assert estimates[1] == pytest.approx(estimates[0], rel=0.1)


@pytest.mark.parallel
def test_a_growing_error_warns_again():
    space = slod.create_space(create_problem(create_pair(n=6), diffusion=1e-4), 1, degree=2)
    stepper, levels = space.create_stepper(0.002, functools.partial(hill, deviation=0.015)), []
    with warnings.catch_warnings(record=True, action="always") as caught:
        for _ in range(100):
            stepper.step()
            levels += [stepper.estimate_error()] * (len(caught) - len(levels))
    assert len(levels) >= 2
    assert levels[0] > 0.1
    assert (np.diff(np.log(levels)) > np.log(3)).all()
    assert "space.train(dt=" in str(caught[0].message)


@pytest.mark.parallel
@pytest.mark.parametrize("steps", [100, pytest.param(10_000, marks=pytest.mark.slow)])
def test_a_closed_vessel_keeps_its_mass(steps):
    meshes = create_pair(n=6)
    b = swirl(meshes) / 5
    walls = [slod.Robin(lambda x: True, -ufl.dot(b, ufl.FacetNormal(meshes.fine)), 0)]
    problem = create_problem(meshes, diffusion=0.05, velocity=b, boundary=walls, conservative=True)
    space = slod.create_space(problem, 1, degree=2)
    mass = [ufl.TestFunction(problem.function_space) * ufl.dx]
    assert follow(space, 0, hill, dt=0.05) < 1e-2
    stepper = space.create_stepper(0.05, hill)
    assert isinstance(stepper._engine, coarse_engine.CoarseEngine)
    read = stepper.prepare_outputs(functionals=mass)
    start = read()
    stepper.advance_to(0.05 * steps)
    assert read() == pytest.approx(start, rel=1e-8)
    for call in (
        space.solve,
        space.estimate_error,
        problem.solve_fine,
        functools.partial(slod.solve_fem, problem),
    ):
        with pytest.raises(ValueError, match="no unique solution"):
            call(1)


@pytest.mark.parametrize("reaction", [0, 1e-9, 1e-13])
def test_a_tiny_reaction_gains_no_mass(reaction):
    fed = [slod.Neumann(side(0, 1), 1e-3)]
    problem = create_problem(
        create_pair("interval", 8), velocity=0, reaction=reaction, boundary=fed
    )
    stepper = slod.create_space(problem, 1, degree=2).create_stepper(0.5, 20)
    stepper.advance_to(20)
    assert stepper.means().mean() - 20 == pytest.approx(0.02, rel=1e-4)


@may_warn
@pytest.mark.parallel
def test_a_narrow_well_and_a_narrow_start_keep_their_mass():
    space, well = (
        small_space(),
        lambda x: 1.0 * (abs(x[0] - 0.41) < 0.02) * (abs(x[1] - 0.41) < 0.02),
    )
    for f, initial in (well, 0), (0, well):
        stepper, fine = (each.create_stepper(0.005, initial) for each in (space, space.problem))
        for each in stepper, fine:
            each.advance_to(0.05, f)
        masses = [integrate(each.solution() * ufl.dx) for each in (stepper, fine)]
        assert masses[0] == pytest.approx(masses[1], rel=1e-3)
        assert difference(space.problem, stepper, fine) < 0.02


@may_warn
@pytest.mark.parallel
def test_a_stepper_starts_at_a_solution_with_a_well():
    space, well = small_space(), slod.PointSource([(0.3, 0.3)])
    first = space.create_stepper(0.005, scheme="euler")
    first.advance_to(0.1, well)
    second = space.create_stepper(0.005, first.solution(), scheme="euler", time=first.time)
    assert difference(space.problem, second, first) < 1e-10
    for each in first, second:
        each.advance_to(0.2, well)
    assert difference(space.problem, second, first) < 2e-3


def test_factors_are_evaluated_as_compiled_code_does():
    space = small_space()
    x = ufl.SpatialCoordinate(space.problem.meshes.fine)
    t = fem.Constant(space.problem.meshes.fine, 0.01)
    wind = ufl.conditional(t < 1, ufl.as_vector([t, 0]), ufl.as_vector([0, t]))
    ramp = 1 + x[0] / (1 + ufl.exp(-(t - 10) / 0.01))
    f = [ramp, ufl.sqrt(ufl.dot(wind, wind)) * ufl.erf(t) * x[0], 90 * wind[0] * x[1]]
    pair = [space.create_stepper(0.02) for _ in range(2)]
    pair[0].step(f)
    pair[1].step(1 + 0.01 * math.erf(0.01) * x[0] + 0.9 * x[1])
    assert difference(space.problem, *pair) < 1e-9


@pytest.mark.parallel
def test_a_numpy_coefficient_that_reads_the_time():
    now = [0.0]
    problem = create_problem(
        create_pair("interval", 16, 4),
        diffusion=2e-3,
        velocity=lambda x: 0.5 * np.sin(np.pi * now[0]) + 0 * x[:1],
    )
    space, start = (
        slod.create_space(problem, 1, degree=2),
        lambda x: np.exp(-((x[0] - 0.35) ** 2) / 0.01),
    )
    stepper = space.create_stepper(0.04, start)
    fine = problem.create_stepper(0.04, start)
    steady = space.solve(1)
    for step in range(1, 26):
        now[0] = 0.04 * step
        fine.step()
    x, u = ufl.SpatialCoordinate(problem.meshes.fine)[0], fine.solution()
    assert integrate(x * u * ufl.dx) / integrate(u * ufl.dx) == pytest.approx(
        0.35 + 1 / np.pi, abs=5e-3
    )
    with pytest.raises(slod.StaleSpaceError, match="velocity is a NumPy function"):
        stepper.step()
    assert relative_error(problem, space.solve(1), steady) == 0


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.sweep(1)
def test_the_fine_stepper_follows_coefficients_at_its_full_order(scheme):
    meshes = create_pair("interval", 4, 1)
    x, t = ufl.SpatialCoordinate(meshes.fine)[0], fem.Constant(meshes.fine, 0.0)
    exact, b, s, c = (1 + x) * ufl.sin(3 * t + 1), ufl.cos(2 * t), 2 + t, t**2
    f = s * 3 * (1 + x) * ufl.cos(3 * t + 1) + b * ufl.sin(3 * t + 1) + c * exact
    problem = create_problem(
        meshes, diffusion=0.1 + t, velocity=b, boundary=[slod.Dirichlet(lambda x: True, exact)]
    )
    errors = []
    for count in 12, 24:
        t.value = 0
        stepper = problem.create_stepper(1 / count, exact, capacity=s, reaction=c, scheme=scheme)
        stepper.advance_to(1, f, clock=t)
        errors.append(slod.compute_errors(problem, stepper.solution(), exact).l2)
    assert np.log2(errors[0] / errors[1]) == pytest.approx(SCHEMES[scheme], abs=0.3)


@pytest.mark.parallel
def test_advance_to_takes_equal_steps_and_sets_the_clock():
    space = small_space()
    t = fem.Constant(space.problem.meshes.fine, -1.0)
    stepper, by_hand = space.create_stepper(0.04, time=2), space.create_stepper(0.1 / 3)
    stepper.advance_to(2.1, t, clock=t)
    for step in 1, 2, 3:
        by_hand.step(2 + step / 30)
    assert (stepper.time, stepper.dt, t.value) == (2.1, 0.04, 2.1)
    assert largest_gap(stepper, by_hand) < 1e-10
    for name, value in ("time", 2), ("time", np.inf), ("clock", 1.0), ("tolerance", 0):
        with pytest.raises((TypeError, ValueError), match=name):
            stepper.advance_to(**{"time": 3, name: value})


@may_warn
@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("drive", ["wave", "late pulse", "jump"])
@pytest.mark.sweep(2)
def test_adaptive_steps_meet_their_tolerance_with_few_factorizations(scheme, drive, monkeypatch):
    inlet, space = heated_channel()
    t, inlet.value = fem.Constant(space.problem.meshes.fine, 0.0), 300 + (drive == "jump")
    f = {"wave": ufl.sin(9 * t), "late pulse": 9 * ufl.exp(-(((t - 0.43) / 0.02) ** 2)), "jump": 0}[
        drive
    ]
    reference, factored = space.create_stepper(5e-4, 300), []
    reference.advance_to(0.6, f, clock=t)
    solver = projection.CoarseSolver
    monkeypatch.setattr(
        projection, "CoarseSolver", lambda *each: factored.append(1) or solver(*each)
    )
    tolerance = 1e-2 if scheme == "euler" else 1e-3
    stepper = space.create_stepper(0.01, 300, scheme=scheme)
    stepper.advance_to(0.6, f, clock=t, tolerance=tolerance)
    sizes = [
        slod.compute_errors(space.problem, reference.solution(), each).l2
        for each in (stepper.solution(), 300)
    ]
    assert stepper.time == 0.6
    assert tolerance / 20 < sizes[0] / sizes[1] < 2 * tolerance
    assert len(factored) < 70


@pytest.mark.parallel
def test_a_chain_is_that_of_the_fine_steppers_with_no_fine_work(monkeypatch):
    space, chains = small_space(), []
    k, well = fem.Constant(space.problem.meshes.fine, 3.0), slod.PointSource([(0.3, 0.4)], 0.1)
    for owner in space, space.problem:
        parent = owner.create_stepper(0.02, hill, reaction=k)
        daughter = owner.create_stepper(0.02, capacity=2)
        decay = [k * parent.state, 0.1]
        for step in range(6):
            with monkeypatch.context() as patch:
                if owner is space and step > 0:
                    forbid_fine_work(patch)
                parent.step(well)
                daughter.step(decay)
        chains.append((parent, daughter))
    for ours, fine in zip(*chains, strict=True):
        assert difference(space.problem, ours, fine) < 5e-3
    assert (
        relative_error(
            space.problem, space.solve(2 * parent.state), space.solve(2 * parent.solution())
        )
        < 1e-12
    )


@may_warn
@pytest.mark.parametrize("diffusion", [pytest.param(1e-2, marks=pytest.mark.slow), 4e-4])
def test_the_estimate_in_a_rough_flow(diffusion):
    meshes = create_pair(n=8)
    b, inlet = create_flows(meshes.fine, 64)[0], [slod.Dirichlet(side(0, 0), 0)]
    problem = create_problem(meshes, diffusion=diffusion, velocity=b, boundary=inlet)
    stepper, fine = (
        each.create_stepper(0.005) for each in (slod.create_space(problem, 1, degree=2), problem)
    )
    for each in stepper, fine:
        each.advance_to(0.3, spill(meshes.fine))
    assert 0.5 < stepper.estimate_error() / difference(problem, stepper, fine) < 3


@pytest.mark.parametrize(
    "seeds", [range(3), pytest.param(range(3, 40), marks=pytest.mark.slow)], ids=["few", "many"]
)
def test_no_random_run_is_wrong_before_it_warns(seeds):
    runs = [run(seed) for seed in seeds]
    assert max(each.silent_error for each in runs) < WRONG
    ratios = np.array([each.estimate / each.error for each in runs if not each.has_learned])
    assert np.mean((ratios > 1 / 3) & (ratios < 3)) >= 0.8
    assert np.mean([each.has_warned for each in runs]) < 0.4
