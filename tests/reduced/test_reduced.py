"""Reduced models: their outputs are the fine model's, their gradients exact, and they travel."""

import functools
import pickle

import h5py
import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy import signal

import slod_fenicsx as slod
from slod_fenicsx._reduced.family import create_family
from slod_fenicsx._reduced.system import System

from helpers import create_pair, create_problem, run_python, side
from random_problems import reduced
from users_forms import create_domain, elasticity, immobile_water, inlet

DT, STEPS, TOLERANCE = 0.05, 16, 1e-3
SENSORS = [(0.7, 0.5), (0.5, 0.7), (0.9, 0.8)]


class Channel:
    """An inlet, a heated wall and a well; parameters in a factor, a profile and the capacity."""

    def __init__(self, sensors=3, dt=DT):
        meshes = create_pair(n=4, refinements=2)
        x, y = ufl.SpatialCoordinate(meshes.fine)
        values = 0.05, 0.5, 1.0, 7.0, 3.0
        self.constants = [fem.Constant(meshes.fine, each) for each in values]
        eps, decay, lag, self.inflow, self.heat = self.constants
        boundary = [slod.Dirichlet(side(0, 0), self.inflow * y), slod.Dirichlet(side(1, 0), 0)]
        self.problem = slod.ConvectionDiffusion(
            meshes,
            diffusion=eps,
            velocity=(1, 0.3),
            reaction=ufl.exp(decay * x),
            boundary=[*boundary, slod.Robin(side(1, 1), 0.5, self.heat / 2)],
            stabilization=None,
        )
        v, self.capacity = ufl.TestFunction(self.problem.function_space), 1 + lag * x
        self.well, self.space = slod.PointSource([(0.3, 0.4)]), slod.create_space(self.problem, 1)
        self.outputs = {"points": SENSORS[:sensors], "functionals": [eps * v.dx(0) * ufl.dx]}
        self.ranges = {eps: (0.02, 0.1), decay: (0, 1), lag: (0, 2)}
        self.model = self.space.reduce(
            [self.inflow, self.well, self.heat],
            **self.outputs,
            parameters=self.ranges,
            capacity=self.capacity,
            dt=dt,
            steps=dt and STEPS,
        )

    def fine(self, w, mu, dt=DT, **more):
        for each, value in zip(self.ranges, mu, strict=True):
            each.value = value
        stepper = self.problem.create_stepper(dt, capacity=self.capacity, **more)
        read, found = stepper.prepare_outputs(**self.outputs), []
        for self.inflow.value, rate, self.heat.value in w:
            stepper.step(rate * self.well)
            found.append(read())
        return np.array(found)


channel = functools.cache(Channel)
MU, RANDOM = np.array([0.027, 0.8, 1.7]), np.random.default_rng(0)
W = RANDOM.standard_normal((STEPS, 3))


def gap(values, reference):
    return np.linalg.norm(values - reference) / np.linalg.norm(reference)


@pytest.mark.parallel
@pytest.mark.parametrize("sensors", [1, 3], ids=["from the outputs", "from the inputs"])
@pytest.mark.sweep(1)
def test_runs_and_gradients_are_the_fine_models(sensors):
    case = channel(sensors)
    model, weights = case.model, np.random.default_rng(1).standard_normal((STEPS, sensors + 1))
    assert 0 < model.error < TOLERANCE
    assert gap(model.simulate(W, MU), case.fine(W, MU)) < TOLERANCE
    by_w, by_mu = model.gradient(W, weights, MU)
    steps = 1e-4 * np.diag(MU)
    differences = [np.vdot(weights, case.fine(W, MU + h) - case.fine(W, MU - h)) for h in steps]
    assert gap(2e-4 * MU * by_mu, differences) < 3 * TOLERANCE
    assert np.vdot(by_w, W) == pytest.approx(np.vdot(weights, model.simulate(W, MU)))


@pytest.mark.parallel
@pytest.mark.slow
def test_a_steady_model_leaves_the_constants_and_the_space_as_they_were():
    case = Channel(dt=None)
    assert [each.value for each in case.constants] == [0.05, 0.5, 1, 7, 3]
    assert case.space.estimate_error(1).total < 1
    assert gap(case.model.solve(W[0], MU), case.fine(W[:1], MU, 1e14)[0]) < TOLERANCE
    with pytest.raises(ValueError, match=r"w must have one axis.*dt and steps"):
        case.model.simulate(W, MU)


@pytest.mark.parametrize("is_steady", [False, True])
@pytest.mark.filterwarnings("ignore::slod_fenicsx.AccuracyWarning")
def test_gradients_pass_a_taylor_test(is_steady):
    model, random = channel(1).model, np.random.default_rng(2)
    run, w = (model.solve, W[0]) if is_steady else (model.simulate, W)
    weights, dw, dmu = random.random(run(w, MU).shape), random.random(w.shape), -MU * [-1, 0.5, 1]
    by_w, by_mu = model.gradient(w, weights, MU)
    slope, sizes = np.vdot(by_w, dw) + by_mu @ dmu, 10.0 ** -np.arange(2, 5)
    rests = [
        np.vdot(weights, run(w + h * dw, MU + h * dmu) - run(w, MU)) - h * slope for h in sizes
    ]
    assert np.polyfit(np.log(sizes), np.log(np.abs(rests)), 1)[0] == pytest.approx(2, abs=0.02)


@pytest.mark.parametrize(
    "seeds",
    [[3], pytest.param([0, 1, 2, 6, 7, 8, 10], marks=pytest.mark.slow)],
    ids=["few", "many"],
)
def test_random_models_meet_their_tolerance(seeds):
    assert max(reduced(seed)[0] for seed in seeds) < 1


@pytest.mark.parallel
def test_a_users_system_with_a_boundary_value():
    a, load, _ = immobile_water(domain := create_domain())
    (v, _), inflow = a.arguments(), fem.Constant(domain, 0.0)
    part = v.ufl_function_space().sub(0)
    dofs = fem.locate_dofs_geometrical((part, part.collapse()[0]), side(0, 0))[0]
    problem = slod.VariationalProblem(a, [fem.dirichletbc(inflow, dofs, part)])
    model = slod.create_space(problem).reduce([load, inflow], points=SENSORS[:1], dt=0.1, steps=8)
    fine = problem.create_stepper(0.1)
    read, exact = fine.prepare_outputs(points=SENSORS[:1]), []
    for rate, inflow.value in W[:8, :2]:
        fine.step(float(rate) * load)
        exact.append(read())
    assert gap(model.simulate(W[:8, :2]), exact) < TOLERANCE


def test_many_wells_cost_what_the_sensors_do():
    space = slod.create_space(slod.create_example("constant_2d", 4, 32)[0], 1)
    wells = [slod.PointSource([each]) for each in RANDOM.uniform(0.1, 0.6, (60, 2))]
    few, many = (space.reduce(wells[:n], points=SENSORS[:2], dt=DT, steps=STEPS) for n in (2, 60))
    assert many.order < 1.5 * few.order
    alone = np.pad(W[:, :2], ((0, 0), (0, 58)))
    assert gap(many.simulate(alone), few.simulate(W[:, :2])) < 2 * TOLERANCE


def test_a_sensor_on_a_dirichlet_wall_needs_no_state():
    space = slod.create_space(slod.create_example("constant_2d", 4, 16)[0], 1)
    model = space.reduce([1, lambda x: x[0]], points=[(0, 0.5)], dt=DT, steps=3)
    assert model.simulate(np.ones((3, 2))) == pytest.approx(np.zeros((3, 1)), abs=1e-12)


def test_a_longer_run_is_right_or_warns():
    problem, f = slod.create_example("constant_2d", 4, 32)
    space, arguments = slod.create_space(problem, 1), {"points": [(0.3, 0.3)], "dt": 0.1}
    fine = problem.create_stepper(0.1)
    fine.advance_to(9, f)
    exact, long = (
        fine.prepare_outputs(points=[(0.3, 0.3)])(),
        space.reduce([f], **arguments, steps=40),
    )
    assert long.simulate(np.ones((90, 1)))[-1] == pytest.approx(exact, rel=TOLERANCE)
    assert long.solve([1]) == pytest.approx(exact, rel=TOLERANCE)
    short = space.reduce([f], **arguments | {"dt": 1e-4}, steps=3)
    with pytest.warns(slod.AccuracyWarning, match=r"made for 3 steps.*the 4 steps of w"):
        short.simulate(np.ones((4, 1)))
    with pytest.warns(slod.AccuracyWarning, match="a steady state is not known"):
        short.solve([1])


def test_a_right_steady_state_does_not_vouch_for_the_way_there():
    problem = create_problem(create_pair(n=4, refinements=3), diffusion=0.05, velocity=(1, 0.2))
    well, space = slod.PointSource([(0.2, 0.5)]), slod.create_space(problem, 1, degree=2)
    model = space.reduce([well], points=[(0.6, 0.5)], dt=0.02, steps=20)
    exact = space.prepare_outputs(points=[(0.6, 0.5)], tolerance=1e-8)(well)
    assert model.solve([1]) == pytest.approx(exact, rel=TOLERANCE)
    with pytest.warns(slod.AccuracyWarning, match="made for 20 steps"):
        model.simulate(np.ones((60, 1)))


@pytest.mark.slow
def test_a_narrow_event_in_a_parameter_is_sampled():
    meshes = create_pair(n=4, refinements=3)
    (x, y), place = ufl.SpatialCoordinate(meshes.fine), fem.Constant(meshes.fine, 0.3)
    inflow, sink = fem.Constant(meshes.fine, 1.0), ((x - place) ** 2 + (y - 0.5) ** 2) / 0.003
    problem = slod.ConvectionDiffusion(
        meshes,
        diffusion=0.05,
        velocity=(1, 0.2),
        reaction=20 * ufl.exp(-sink),
        boundary=[slod.Dirichlet(side(0, 0), inflow)],
    )
    space, sensor = slod.create_space(problem, 1, degree=2), [(0.6, 0.5)]
    model = space.reduce([inflow], points=sensor, parameters={place: (0.2, 0.8)})
    for place.value in np.linspace(0.45, 0.7, 11):
        exact = problem.create_stepper(1, problem.solve_fine(0)).prepare_outputs(points=sensor)()
        assert model.solve([1], [place.value]) == pytest.approx(exact, rel=TOLERANCE)


def test_a_vector_in_the_boundary_data_is_no_input():
    a, *_ = elasticity(domain := create_domain(n=16))
    shift, space = fem.Constant(domain, (1.0, 2.0)), a.arguments()[0].ufl_function_space()
    problem = slod.VariationalProblem(a, inlet(space, shift))
    with pytest.raises(ValueError, match=r"inputs\[0\] must be a source or a scalar Constant"):
        slod.create_space(problem).reduce([shift], points=SENSORS)


def test_scipy_runs_the_matrices():
    case = channel(1)
    a, b, c, d, e = case.model.matrices(MU)
    system = np.linalg.solve(e, a), np.linalg.solve(e, b), c, d
    outputs = signal.dlsim(signal.cont2discrete(system, DT, "backward_diff"), W)[1]
    assert gap(outputs, case.fine(W, MU, scheme="euler")) < TOLERANCE


def test_pymor_runs_the_matrices():
    iosys, model = pytest.importorskip("pymor.models.iosys"), channel(1).model
    lti = iosys.LTIModel.from_matrices(*model.matrices(MU))
    # One step of Euler from rest is the transfer function at s = 1/dt.
    first = lti.transfer_function.eval_tf(1 / DT) @ W[0]
    assert first.real == pytest.approx(model.simulate(W, MU)[0], rel=1e-8)


def test_a_saved_or_pickled_model_runs_in_another_process(folder):
    model = channel(1).model
    model.save(folder / "model.h5")
    (folder / "model.pickle").write_bytes(pickle.dumps(model))
    script = f"""import pickle, numpy, slod_fenicsx as slod
for each in slod.load_model("{folder}/model.h5"), pickle.load(open("{folder}/model.pickle", "rb")):
    print(each.order, each.error, each.simulate(numpy.ones((4, 3)), {MU.tolist()}).sum())"""
    found = np.loadtxt(run_python("-c", script).splitlines())
    expected = [model.order, model.error, model.simulate(np.ones((4, 3)), MU).sum()]
    assert found == pytest.approx(np.array(2 * [expected]), rel=1e-12)


def test_cut_foreign_and_newer_files_are_refused(folder):
    case, path = channel(1), folder / "model.h5"
    case.model.save(path)
    case.space.save(folder / "space.h5")
    (folder / "cut.h5").write_bytes(path.read_bytes()[:-100])
    with h5py.File(path, "r+") as file:
        file.attrs["version"] = 2
    messages = {"cut": "damaged", "space": "no reduced model", "model": "version 2, which is newer"}
    for name, message in messages.items():
        with pytest.raises(ValueError, match=message):
            slod.load_model(folder / f"{name}.h5")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: m.simulate(W, [0.5, 0, 0]), r"mu\[0\] must be in its range from 0.02 to 0.1"),
        (lambda m: m.simulate(W, MU[:2]), r"mu must have the shape \(3,\), got \(2,\)"),
        (lambda m: m.simulate(W), "mu must have a value for each of 3"),
        (lambda m: m.simulate(W.T, MU), r"w must have the shape \(steps, 3\), got \(3, 16\)"),
        (lambda m: m.simulate(W[0], MU), "w must have the shape"),
        (lambda m: m.simulate(np.nan * W, MU), "w must be finite"),
        (lambda m: m.gradient(W, W, MU), r"weights must have the shape \(16, 2\)"),
        (lambda m: m.matrices([0.05, np.nan, 1]), "mu must be finite"),
    ],
)
def test_bad_arrays_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call(channel(1).model)


@pytest.mark.parallel
def test_bad_requests_are_refused():
    meshes = create_pair(n=4, refinements=2)
    eps, value, other = (fem.Constant(meshes.fine, each) for each in (0.1, 1.0, 0.0))
    boundary = [slod.Dirichlet(side(0, 0), value**2)]
    problem = slod.ConvectionDiffusion(meshes, diffusion=eps, velocity=(1, 0), boundary=boundary)
    space = slod.create_space(problem, 1)
    for inputs, arguments, message in [
        ([], {}, "inputs must be a list of one"),
        ([value], {}, r"linear in the Constants inputs\[0\]"),
        ([1, eps], {}, r"inputs\[1\] must be no Constant of the coefficients"),
        ([other, other], {}, r"inputs\[1\] must differ from inputs\[0\]"),
        ([other], {}, r"inputs\[0\] must be a source that is not zero"),
        ([1], {"dt": 0.1}, "dt and steps must be given together"),
        ([1], {"dt": 0.1, "steps": 10**6}, "steps must be at most"),
        ([1], {"tolerance": 0}, "tolerance must be"),
        ([1], {"parameters": {other: (0, 1)}}, "nor in capacity"),
    ]:
        with pytest.raises(ValueError, match=message):
            space.reduce(inputs, points=SENSORS, **arguments)
    assert value.value == 1


def test_a_family_interpolates_a_polynomial_exactly():
    def system(mu):
        return System(*6 * [np.array([[mu[0] ** 2 * np.log(mu[1]) + mu[0]]])])

    family = create_family(np.array([[-1, 0.1], [2, 10]]), np.array([False, True]), system([0, 1]))
    for node in np.ndindex(3, 2):
        family = family.with_node(node, system(family.node(node)))
    mu, family = np.array([0.3, 4.0]), family.compressed()
    assert family.at(mu).mass == pytest.approx(system(mu).mass)
    slopes = family.chain(mu, System(np.ones((1, 1)), *np.zeros((5, 1, 1))))
    assert slopes == pytest.approx([0.6 * np.log(4) + 1, 0.09 / 4])


def test_boundary_data_that_are_dropped_are_reported(caplog):
    meshes = create_pair(n=4, refinements=2)
    value = fem.Constant(meshes.fine, 1.0)
    space = slod.create_space(create_problem(meshes, boundary=[slod.Dirichlet(side(0, 0), value)]))
    space.reduce([1, value], points=SENSORS)
    assert not caplog.text
    space.reduce([1], points=SENSORS)
    assert "boundary data that no input scales" in caplog.text


@pytest.mark.parametrize("contrast", [1, 1e7])
def test_inexact_krylov_solves_keep_the_tolerance_at_any_contrast(contrast):
    def diffusion(x):
        return 0.02 * np.where((abs(x[:2] - 0.55) < 0.2).all(axis=0), contrast, 1)

    problem = create_problem(create_pair(n=4), diffusion=diffusion, stabilization=None)
    well, w = slod.PointSource([(0.2, 0.3)]), np.random.default_rng(0).random((30, 1))
    model = slod.create_space(problem, 1).reduce([well], points=SENSORS, dt=DT, steps=len(w))
    stepper = problem.create_stepper(DT)
    read = stepper.prepare_outputs(points=SENSORS)
    exact = np.array([(stepper.step(rate * well), read())[1] for (rate,) in w])
    assert np.linalg.norm(model.simulate(w) - exact) < TOLERANCE * np.linalg.norm(exact)
