"""Steppers with a tolerance: they meet it, follow Constants, and share what they learn."""

import contextlib

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem

import slod_fenicsx as slod
from slod_fenicsx._iteration.skeleton import Correction
from slod_fenicsx._learning import basis, factors
from slod_fenicsx._support import progress

from _aquifer import create_flows, spill
from helpers import WORLD, create_pair, create_problem, side
from random_problems import learned_run
from stepping_helpers import SCHEMES, difference, forbid_fine_work, hill
from users_forms import create_domain, immobile_water, upwind

WELL = slod.PointSource([(0.3, 0.4)])


def poor_space(**arguments):
    """Return a space whose own steps are some 10% off."""
    arguments = {"diffusion": 2e-3, "velocity": (1, 0.3)} | arguments
    meshes = arguments.pop("meshes", None) or create_pair(n=4)
    return slod.create_space(create_problem(meshes, **arguments), 1, degree=1)


def largest_error(space, tolerance, steps, dt=0.02, offset=0, **arguments):
    """Return that of a run over its tolerance, and the stepper. ``steps`` yields the sources."""
    problem, worst = space.problem, 0
    ours = space.create_stepper(dt, **arguments, tolerance=tolerance)
    fine = problem.create_stepper(dt, **arguments)
    peak = slod.compute_errors(problem, fine.solution(), offset).l2
    for f in steps:
        ours.step(f), fine.step(f)
        peak = max(peak, slod.compute_errors(problem, fine.solution(), offset).l2)
        error = slod.compute_errors(problem, ours.solution(), fine.solution()).l2 / (peak or 1)
        assert ours.estimate_error() < tolerance
        worst = max(worst, error / tolerance)
    return worst, ours


@pytest.mark.parallel
@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("tolerance", [1e-2, 1e-7])
@pytest.mark.sweep(2)
def test_data_of_every_kind_meet_the_tolerance(scheme, tolerance):
    meshes = create_pair(n=4)
    t, y = fem.Constant(meshes.fine, 0.0), ufl.SpatialCoordinate(meshes.fine)[1]
    inlet = slod.Dirichlet(side(0, 0), 300 + ufl.sin(9 * t) * y)
    walls = [slod.Dirichlet(side(1, 0), 300), slod.Neumann(side(1, 1), t / 100)]
    space = poor_space(meshes=meshes, boundary=[inlet, *walls])

    def steps():
        for t.value in 0.02 * np.arange(1, 16):
            yield [t * WELL, hill]

    arguments = {"initial": lambda x: 300 + (x[0] > 0.7), "capacity": 1 + y, "scheme": scheme}
    worst, stepper = largest_error(space, tolerance, steps(), offset=300, **arguments)
    assert 1e-5 < worst < 1
    assert worst * tolerance < stepper.estimate_error()


@pytest.mark.parametrize(
    "seeds", [[3], pytest.param(range(4, 16), marks=pytest.mark.slow)], ids=["few", "many"]
)
def test_no_random_run_misses_its_tolerance(seeds):
    assert max(map(learned_run, seeds)) < 1


@pytest.mark.parametrize("run", ["pulse", "point", "initial value"])
@pytest.mark.slow
def test_an_aquifer_takes_few_solves(run):
    meshes = create_pair(n=10, refinements=4)
    space = poor_space(meshes=meshes, diffusion=8e-4, velocity=create_flows(meshes.fine, 80)[0])
    rate, shape = fem.Constant(meshes.fine, 0.0), spill(meshes.fine)
    initial, f, rates = {
        "pulse": (0, rate * shape, np.sin(np.pi * np.arange(1, 241) / 40) ** 2),
        "point": (0, rate * slod.PointSource([(0.25, 0.5)]), np.random.default_rng(0).random(240)),
        "initial value": (shape, 0, np.zeros(240)),
    }[run]

    def steps():
        for rate.value in rates:
            yield f

    worst, stepper = largest_error(space, 1e-3, steps(), 0.005, initial=initial)
    assert 1e-3 * worst < 1e-4
    assert stepper._engine.solves <= 70


@pytest.mark.parallel
@pytest.mark.parametrize("form", [upwind, immobile_water], ids=lambda form: form.__name__)
@pytest.mark.sweep(1)
def test_a_users_form(form):
    a, load, bcs = form(domain := create_domain())
    problem = slod.VariationalProblem(a, bcs, meshes=slod.cluster_mesh(domain, 9))
    assert largest_error(slod.create_space(problem), 1e-6, [load] * 6)[0] < 1


def test_a_part_with_no_time_derivative_takes_a_tolerance():
    a, load, bcs = immobile_water(create_domain())
    v, u = a.arguments()
    space = slod.create_space(slod.VariationalProblem(a, bcs, mass=u[0] * v[0] * ufl.dx))
    with pytest.raises(ValueError, match=r"mass must be positive.*component 1.*tolerance"):
        space.create_stepper(0.1)
    assert largest_error(space, 1e-4, [load] * 4)[0] < 1


@pytest.mark.parallel
def test_a_penalty_hides_no_residual():
    space = poor_space(diffusion=0.05, boundary=[slod.Robin(side(0, 0), 1e15, 1e15)])
    assert largest_error(space, 1e-6, [0] * 5, initial=hill)[0] < 1


@pytest.mark.parallel
def test_an_open_inflow_amplifies_no_error_beyond_the_tolerance():
    space = poor_space(
        meshes=create_pair(n=4, refinements=2), diffusion=1e-6, boundary=[], stabilization=None
    )
    assert largest_error(space, 1e-2, [0] * 60, 0.05, initial=hill)[0] < 1


@pytest.mark.parallel
@pytest.mark.parametrize("is_washed_out", [False, True])
def test_a_growing_mode_warns_unless_the_flow_washes_it_out(is_washed_out):
    arguments = {"velocity": (1.0 * is_washed_out, 0), "meshes": create_pair(n=4, refinements=2)}
    space = poor_space(reaction=lambda x: -8.0 * (x[0] > 0.75) * (x[1] > 0.75), **arguments)
    stepper = space.create_stepper(0.05, lambda x: 1.0 * (x[0] < 0.2), tolerance=1e-3)
    warns = pytest.warns(slod.AccuracyWarning, match="may miss tolerance=0.001")
    with contextlib.nullcontext() if is_washed_out else warns:
        stepper.advance_to(6)


@pytest.mark.parallel
def test_adaptive_and_very_long_steps():
    space = poor_space()
    t = fem.Constant(space.problem.meshes.fine, 0.0)
    ours, fine = space.create_stepper(0.01, tolerance=1e-5), space.problem.create_stepper(0.002)
    ours.advance_to(0.3, ufl.sin(9 * t) * WELL, clock=t, tolerance=1e-2)
    fine.advance_to(0.3, ufl.sin(9 * t) * WELL, clock=t)
    assert 1e-4 < difference(space.problem, ours, fine) < 3e-2
    ours.dt = 1e9
    ours.advance_to(4e9, 1)
    steady = space.problem.create_stepper(1, space.problem.solve_fine(1))
    assert difference(space.problem, ours, steady) < 1e-5


@pytest.mark.parallel
def test_a_chain_in_a_closed_vessel_keeps_its_mass():
    meshes = create_pair(n=4)
    x, y = ufl.SpatialCoordinate(meshes.fine)
    eddy = (4 * (2 * y - 1) * x * (1 - x), -4 * (2 * x - 1) * y * (1 - y))
    space = poor_space(meshes=meshes, velocity=eddy, boundary=[], conservative=True)
    volume = ufl.TestFunction(space.problem.function_space) * ufl.dx

    def run(owner, **arguments):
        parent = owner.create_stepper(0.05, hill, reaction=2, **arguments)
        daughter = owner.create_stepper(0.05, **arguments)
        scales = [each.prepare_outputs(functionals=[volume]) for each in (parent, daughter)]
        before = scales[0]()
        for _ in range(8):
            parent.step(), daughter.step(2 * parent.state)
        assert scales[0]() + scales[1]() == pytest.approx(before, rel=1e-11)
        return daughter

    ours, fine = run(space, tolerance=1e-3), run(space.problem)
    assert difference(space.problem, ours, fine) < 1e-3
    assert ours.means() == pytest.approx(fine.means(), abs=1e-4)


def tidal_space(stabilization):
    meshes = create_pair(n=4)
    angle, eps, drag = (fem.Constant(meshes.fine, each) for each in (0.0, 5e-3, 1.0))
    x, y = ufl.SpatialCoordinate(meshes.fine)
    flow = ufl.cos(angle) * ufl.as_vector([1, x]) + ufl.sin(angle) * ufl.as_vector([y, 1])
    boundary = [slod.Dirichlet(side(0, 0), y), slod.Robin(side(1, 0), drag, 0)]
    arguments = {"velocity": flow, "boundary": boundary, "stabilization": stabilization}
    return poor_space(meshes=meshes, diffusion=eps * (1 + x), **arguments), angle, eps, drag


@pytest.mark.parallel
@pytest.mark.parametrize("stabilization", [None, "supg"])
@pytest.mark.sweep(1)
def test_constants_are_followed_in_a_plain_space(stabilization, caplog, folder):
    space, angle, eps, drag = tidal_space(stabilization)
    domain = space.problem.meshes.fine
    retardation, x = fem.Constant(domain, 1.0), ufl.SpatialCoordinate(domain)

    def steps():
        for t in np.arange(1, 21) / 4:
            angle.value, eps.value, drag.value = np.sin(t), 5e-3 * np.exp(np.cos(t)), 1 + t
            retardation.value = 1 + t / 5
            yield 1

    arguments = {"capacity": 1 + retardation * x[0], "reaction": retardation}
    worst, stepper = largest_error(space, 1e-4, steps(), **arguments)
    assert worst < 1
    assert ("gains little" in caplog.text) == (stabilization == "supg" and WORLD.rank == 0)
    stepper.save(folder / "run.h5")
    resumed = space.load_stepper(folder / "run.h5", **arguments)
    angle.value = 0.3
    stepper.step(1), resumed.step(1)
    assert difference(space.problem, resumed, stepper) < 1e-4
    eps.value = -1e-3
    with pytest.raises(ValueError, match="diffusion must be positive"):
        stepper.step(1)
    with pytest.raises(slod.StaleSpaceError):
        space.solve(1)


def test_a_changed_function_is_refused():
    meshes = create_pair(n=4)
    reaction = fem.Function(fem.functionspace(meshes.fine, ("DG", 0)))
    stepper = poor_space(meshes=meshes, reaction=reaction).create_stepper(0.1, tolerance=1e-2)
    reaction.x.array[:] = 1
    with pytest.raises(slod.StaleSpaceError, match="reaction has changed"):
        stepper.step(1)


@pytest.mark.parametrize(
    ("expression", "count"),
    [
        (lambda a, b, x: ufl.exp(a) * x[0] + x[1] / (1 + a**2) + ufl.sin(b * x[0]), 3),
        (lambda a, b, x: ufl.outer(a * x, x + ufl.as_vector([ufl.cos(a), 0])), 4),
        (lambda a, b, x: ufl.conditional(x[0] < b, a, 2), 2),
        (lambda a, b, x: ufl.sin(a * x[0]), None),
        (lambda a, b, x: ufl.conditional(x[0] < a, 1, 2), None),
        (lambda a, b, x: 1 / (a + x[0]), None),
    ],
)
def test_an_expression_is_linear_in_its_factors(expression, count):
    domain = create_pair(n=2, comm=MPI.COMM_SELF).fine
    a, b, x = fem.Constant(domain, 0.0), fem.Constant(domain, 0.5), ufl.SpatialCoordinate(domain)
    value = expression(a, b, x)
    found = factors.Factors([value], [a])
    assert found.exist == (count is not None)
    if count:
        compiled, rows, samples = fem.Expression(value, np.array([[0.3, 0.6]])), [], []
        for a.value in np.linspace(0, 2, 9):
            rows.append(found.evaluate())
            samples.append(compiled.eval(domain, np.arange(64, dtype=np.int32)).ravel())
        assert np.linalg.matrix_rank(rows) <= count
        assert rows @ np.linalg.lstsq(rows, samples)[0] == pytest.approx(np.array(samples))


@pytest.mark.parallel
@pytest.mark.parametrize("kind", ["learned", "plain", "trained"])
@pytest.mark.filterwarnings("ignore::slod_fenicsx.AccuracyWarning")
def test_a_second_run_does_no_fine_work(kind, monkeypatch):
    meshes = create_pair(n=4)
    eps, (x, y) = fem.Constant(meshes.fine, 0.02), ufl.SpatialCoordinate(meshes.fine)
    walls = [slod.Dirichlet(side(1, 0), 0), slod.Dirichlet(side(0, 0), y)]
    space = poor_space(meshes=meshes, diffusion=eps, boundary=walls, stabilization=None)
    space = space.train(parameters={eps: (0.01, 0.04)}, modes=2) if kind == "trained" else space

    def run(**arguments):
        stepper = space.create_stepper(0.05, hill, **arguments)
        stepper.advance_to(0.5, [WELL, ufl.exp(-90 * (x - 0.5) ** 2)])
        return stepper

    if kind == "learned":
        for eps.value in 0.019, 0.021:
            run(tolerance=1e-5)
        eps.value, arguments = 0.02, {"tolerance": 1e-2}
    else:
        run()
        eps.value, arguments = 0.03 if kind == "trained" else 0.02, {"capacity": 1.5}
    with monkeypatch.context() as patch:
        forbid_fine_work(patch, but="evaluate_part")
        second = run(**arguments)
    space._engines = type(space._engines)(space._model)
    gap = difference(space.problem, second, run(**arguments))
    assert gap < (1e-2 if kind == "learned" else 1e-12)


@pytest.mark.parallel
def test_a_source_that_never_repeats_restarts_the_basis(monkeypatch, caplog):
    monkeypatch.setattr(basis, "MOST_FUNCTIONS", 60)
    places = np.random.default_rng(0).uniform(0.1, 0.9, (40, 1, 2))
    worst, stepper = largest_error(poor_space(), 1e-4, map(slod.PointSource, places))
    assert worst < 1
    assert stepper._engine.size < 60 < stepper._engine.solves < 200
    assert caplog.text.count("outgrown a basis of 60 functions") == (WORLD.rank == 0)


@pytest.mark.parallel
def test_a_run_resumes_on_other_ranks_in_any_space(folder):
    stepper = poor_space().create_stepper(0.02, hill, tolerance=1e-5)
    stepper.advance_to(0.1, WELL)
    stepper.save(folder / "run.h5")
    problem = poor_space(meshes=create_pair(n=4, comm=MPI.COMM_SELF)).problem
    resumed = slod.create_space(problem, 1, degree=2).load_stepper(folder / "run.h5")
    assert resumed.estimate_error() == stepper.estimate_error()
    for each in stepper, resumed:
        each.advance_to(0.2, WELL)
    ours, theirs = (each.prepare_outputs(points=[(0.5, 0.45)])() for each in (stepper, resumed))
    assert theirs == pytest.approx(ours, rel=1e-8)
    with pytest.raises(ValueError, match="another diffusion"):
        poor_space(diffusion=0.1).load_stepper(folder / "run.h5")


def test_a_bar_shows_once_learning_has_taken_long(monkeypatch):
    counts, create = [], progress._create_bar
    monkeypatch.setattr(
        progress, "_create_bar", lambda *a, **k: counts.append(a) or create(*a, **k)
    )
    for delay, shows in (1e3, False), (0, True):
        stepper = poor_space().create_stepper(0.01, tolerance=1e-3)
        monkeypatch.setattr(progress, "BAR_DELAY", delay)
        stepper.step(1)
        assert any("Learning" in each for each in counts) == shows


@pytest.mark.parametrize("tolerance", [0, 1e-13, np.nan, "1e-3"])
def test_a_bad_tolerance_is_refused(tolerance):
    with pytest.raises((ValueError, TypeError), match="tolerance must be a finite number"):
        poor_space().create_stepper(0.1, tolerance=tolerance)


@pytest.mark.parallel
@pytest.mark.parametrize(("dt", "diffusion", "is_local"), [(1e-4, 2e-3, True), (1e3, 1, False)])
def test_the_coarse_level_works_only_where_responses_reach_far(
    dt, diffusion, is_local, monkeypatch
):
    space, calls = poor_space(meshes=create_pair(n=8), diffusion=diffusion), []
    apply = Correction.apply
    monkeypatch.setattr(Correction, "apply", lambda *given: calls.append(1) or apply(*given))
    worst, stepper = largest_error(space, 1e-8, 3 * [hill], dt)
    assert worst < 1
    assert (not calls) == is_local
    assert "tolerance=1e-08" in repr(stepper)
