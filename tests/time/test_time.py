"""The time schemes, their accuracy in a space, and their errors."""

import functools

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import slod_fenicsx as slod

from helpers import (
    BACKENDS,
    CELL_TYPES,
    OBLIQUE,
    WORLD,
    cell_means,
    create_curved,
    create_pair,
    create_problem,
    dirichlet_dofs,
    distort,
    mixed_boundary,
    relative_error,
    solve_plainly,
)
from stepping_helpers import SCHEMES, difference, follow, hill, small_space


@pytest.mark.parallel
@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_fine_stepper_is_plain_dolfinx(scheme):
    problem, dt = create_problem(create_pair(n=4), diffusion=0.1, reaction=2), 0.05
    V, x = problem.function_space, ufl.SpatialCoordinate(problem.meshes.fine)
    u, v, s, f = ufl.TrialFunction(V), ufl.TestFunction(V), 1 + x[0], x[1]
    past = [fem.Function(V)]
    past[0].interpolate(lambda x: x[0] * (1 - x[0]) * x[1] * (1 - x[1]))
    stepper = problem.create_stepper(dt, past[0], capacity=s, scheme=scheme)
    for _ in range(3):
        rate, mean = (u - past[-1]) / dt, u
        if len(past) > 1 and scheme == "bdf2":
            rate = (3 * u - 4 * past[-1] + past[-2]) / (2 * dt)
        if len(past) > 1 and scheme == "crank_nicolson":
            mean = (u + past[-1]) / 2
        rest = s * rate + ufl.dot(ufl.as_vector(OBLIQUE), ufl.grad(mean)) + 2 * mean - f
        form = (0.1 * ufl.dot(ufl.grad(mean), ufl.grad(v)) + rest * v) * ufl.dx
        past.append(solve_plainly(*ufl.system(form), [fem.dirichletbc(0.0, dirichlet_dofs(V), V)]))
        stepper.step(f)
    assert relative_error(problem, stepper.solution(), past[-1]) < 1e-10
    assert stepper.time == pytest.approx(3 * dt)
    assert stepper.means() == pytest.approx(cell_means(problem.meshes, past[-1]))


@pytest.mark.parametrize("pattern", [(1, 1), (0.6, 1.4)])
@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.sweep(2)
def test_orders_in_time(scheme, pattern):
    """The fine space holds u = (1 + x) sin(3t + 1)."""
    meshes = create_pair("interval", 8)
    x, t = ufl.SpatialCoordinate(meshes.fine)[0], fem.Constant(meshes.fine, 0.0)
    exact = (1 + x) * ufl.sin(3 * t + 1)
    f = 6 * (1 + x) * ufl.cos(3 * t + 1) + OBLIQUE[0] * ufl.sin(3 * t + 1)
    problem = create_problem(
        meshes, diffusion=0.1, boundary=[slod.Dirichlet(lambda x: True, exact)]
    )
    space = slod.create_space(problem, 1, degree=2)
    counts, errors = [40, 80, 160], []
    for count in counts:
        t.value = 0
        stepper = space.create_stepper(1, exact, capacity=2, scheme=scheme)
        for share in pattern * (count // 2):
            stepper.dt = share / count
            t.value = stepper.time + stepper.dt
            stepper.step(f)
        errors.append(slod.compute_errors(problem, stepper.solution(), exact).l2)
    order = -np.polyfit(np.log(counts), np.log(errors), 1)[0]
    assert order == pytest.approx(SCHEMES[scheme], abs=0.1)


@functools.cache
def table_spaces(flow, diffusion):
    meshes = create_pair(n=16)
    (x, y), switch = ufl.SpatialCoordinate(meshes.fine), fem.Constant(meshes.fine, 0.0)
    closed = (8 * (2 * y - 1) * x * (1 - x), -8 * (2 * x - 1) * y * (1 - y))
    inflow = switch * ufl.conditional(x < 1e-9, ufl.sin(ufl.pi * y) ** 2, 0)
    problem = slod.ConvectionDiffusion(
        meshes,
        diffusion=diffusion,
        velocity={"oblique": OBLIQUE, "rotating": (-y, x), "closed": closed}[flow],
        boundary=[slod.Dirichlet(lambda x: True, inflow)],
    )
    return switch, problem, [slod.create_space(problem, 1, degree=degree) for degree in (2, 3)]


@pytest.mark.parametrize(
    ("flow", "diffusion", "drive", "bounds"),
    [
        ("oblique", 2**-7, "smooth", (2e-3, 3e-4)),
        ("oblique", 2**-7, "hill", (2e-3, 3e-4)),
        ("oblique", 2**-7, "point", (5e-3, 2e-3)),
        ("oblique", 2**-7, "inflow", (5e-3, 2e-3)),
        ("rotating", 1e-3, "hill", (1e-2, 1e-3)),
        ("oblique", 1e-8, "hill", (1e-2, 1e-3)),
        ("closed", 1e-3, "smooth", (1e-2, 1e-3)),
    ],
)
@pytest.mark.sweep(1)
def test_accuracy_and_its_estimate(flow, diffusion, drive, bounds):
    switch, problem, spaces = table_spaces(flow, diffusion)
    (x, y), switch.value = ufl.SpatialCoordinate(problem.meshes.fine), 0
    smooth, point = ufl.sin(ufl.pi * x) * ufl.cos(ufl.pi * y), slod.PointSource([(0.33, 0.29)])
    shape = {"smooth": smooth, "point": point}.get(drive, 0)
    initial = functools.partial(hill, deviation=0.06) if drive == "hill" else 0
    fine, *steppers = (each.create_stepper(0.005, initial) for each in (problem, *spaces))
    switch.value, errors, norms = drive == "inflow", [], []
    for _ in range(6):
        for stepper in [fine, *steppers] * 10:
            stepper.step(np.sin(np.pi * (stepper.time + stepper.dt) / 0.3) ** 2 * shape)
        u = fine.solution()
        norms.append(slod.compute_norms(problem, u).l2)
        errors.append([slod.compute_errors(problem, each.solution(), u).l2 for each in steppers])
        for stepper, error in zip(steppers, errors[-1], strict=True):
            assert 0.1 < stepper.estimate_error() * norms[-1] / error < 10
    assert (np.max(errors, axis=0) / max(norms) < bounds).all()


@pytest.mark.parametrize("dt", [0.1, 0.01, 0.001])
@pytest.mark.sweep(1)
def test_the_peak_holds_as_the_step_falls(dt):
    problem = create_problem(create_pair(n=16), diffusion=1e-2, velocity=(1, 0))
    peaks = []
    for maker in problem, slod.create_space(problem, 1, degree=2):
        stepper = maker.create_stepper(
            dt, lambda x: np.exp(-((x[0] - 0.3) ** 2 + (x[1] - 0.5) ** 2) / 0.01), scheme="euler"
        )
        for _ in range(round(0.3 / dt)):
            stepper.step()
        peaks.append(stepper.solution().x.array.max())
    assert peaks[1] == pytest.approx(peaks[0], rel=0.01)


@pytest.mark.parallel
@pytest.mark.parametrize("cell_type", CELL_TYPES)
@pytest.mark.sweep(2)
def test_cell_types(cell_type):
    sizes = {"tetrahedron": (2, 3), "hexahedron": (2, 2)}
    meshes = create_pair(cell_type, *sizes.get(cell_type, (4, 3)), move=distort)
    problem = create_problem(meshes, diffusion=0.2, boundary=mixed_boundary())
    capacity = 1 + ufl.SpatialCoordinate(meshes.fine)[0]
    assert follow(slod.create_space(problem, 1, degree=1), capacity=capacity) < 5e-3


@pytest.mark.parallel
@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("degree", [0, 2])
@pytest.mark.sweep(1)
def test_a_loaded_space_on_curved_cells(backend, degree, folder):
    meshes = slod.create_mesh_pair(create_curved("quadrilateral", 5, 2, distort), 2)
    problem = create_problem(meshes, diffusion=0.1, boundary=mixed_boundary(), conservative=True)
    space = slod.create_space(problem, 2, degree=degree, backend=backend)
    space.save(folder / "space.h5")
    options = {"ksp_type": "gmres", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    loaded = slod.load_space(folder / "space.h5", problem, coarse_options=options)
    assert follow(loaded) == pytest.approx(follow(space), rel=1e-4)
    assert follow(space) < (1e-3 if degree else 1e-2)


@pytest.mark.parallel
def test_a_rank_with_no_cell():
    problem = create_problem(create_pair(n=1), diffusion=1, boundary=mixed_boundary())
    space = slod.create_space(problem, 1, degree=3)
    assert follow(space, [1, slod.PointSource([(0.3, 0.4)])], lambda x: 1 + x[0]) < 5e-3


@pytest.mark.parallel
@pytest.mark.parametrize("scheme", ["euler", "bdf2"])
def test_a_long_run_ends_at_the_steady_solution(scheme):
    problem = create_problem(create_pair(n=6), boundary=mixed_boundary())
    space = slod.create_space(problem, 1, degree=2)
    f = [ufl.SpatialCoordinate(problem.meshes.fine)[0] ** 3, slod.PointSource([(0.3, 0.4)])]
    stepper = space.create_stepper(2, scheme=scheme)
    steady = space.solve(f)
    fine = problem.solve_fine(f)
    for _ in range(50):
        stepper.step(f)
    assert relative_error(problem, stepper.solution(), steady) < 2 * relative_error(
        problem, steady, fine
    )


@pytest.mark.filterwarnings("ignore::slod_fenicsx.AccuracyWarning")
@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.sweep(1)
def test_nothing_grows_in_an_ill_conditioned_basis(scheme):
    problem = create_problem(create_pair(n=6), diffusion=1e-5, velocity=(1, 0))
    space = slod.create_space(problem, 2, degree=2)
    for dt in 1e-6, 0.03, 1e3:
        stepper = space.create_stepper(dt, hill, scheme=scheme)
        start = slod.compute_norms(problem, stepper.solution()).l2
        for _ in range(100):
            stepper.step()
        assert slod.compute_norms(problem, stepper.solution()).l2 < 1.001 * start


def test_a_closed_vessel_loses_mass_at_the_rate_of_its_decay():
    meshes = create_pair(n=6)
    walls = [slod.Neumann(lambda x: True, 0)]
    problem = slod.ConvectionDiffusion(
        meshes, diffusion=0.01, velocity=(0, 0), reaction=1e-6, boundary=walls
    )
    stepper = slod.create_space(problem, 2, degree=2).create_stepper(1e4, hill)
    mass = stepper.prepare_outputs(functionals=[ufl.TestFunction(problem.function_space) * ufl.dx])
    start = mass()
    for _ in range(100):
        stepper.step()
    assert mass() == pytest.approx(start / np.e, rel=1e-3)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("name", "value"),
    [
        *[("dt", each) for each in (0, -1, np.nan, np.inf, 1e-320, "1", None)],
        *[("capacity", each) for each in (0, -1, np.nan, np.inf, (1, 2), lambda x: x[0] - 0.01)],
        *[("initial", each) for each in (np.nan, "hill", (1, 2))],
        *[("reaction", each) for each in (np.nan, "fast", (1, 2))],
        *[("time", each) for each in (np.nan, "0")],
        ("scheme", "rk4"),
    ],
)
def test_bad_arguments(name, value):
    for maker in small_space(), small_space().problem:
        with pytest.raises((TypeError, ValueError), match=name):
            maker.create_stepper(**{"dt": 0.1, name: value})


@pytest.mark.parallel
@pytest.mark.parametrize("is_fine", [False, True])
def test_a_failed_step_changes_nothing(is_fine, monkeypatch):
    meshes = create_pair(n=6)
    diffusion, capacity = fem.Constant(meshes.fine, 0.02), fem.Constant(meshes.fine, 1.0)
    problem, x = create_problem(meshes, diffusion=diffusion), ufl.SpatialCoordinate(meshes.fine)
    maker = problem if is_fine else slod.create_space(problem, 1, degree=2)
    stepper, twin = (maker.create_stepper(0.01, capacity=capacity) for _ in range(2))
    for each in stepper, twin:
        each.step(1)
    point = slod.PointSource([(0.3, 0.4)])
    foreign = fem.Function(fem.functionspace(mesh.create_unit_square(WORLD, 2, 2), ("P", 1)))
    nans = np.nan, np.nan * point, ufl.ln(capacity - 2) * x[0], [point, ufl.sqrt(x[0] - 0.1)]
    for f in *nans, None, "1", 1j, x, foreign, [point, slod.PointSource([(2, 2)])]:
        with pytest.raises((TypeError, ValueError), match=r"^f\b"):
            stepper.step(f)
    with pytest.raises(ValueError, match="dt must"):
        stepper.dt = -1
    for name, constant in [] if is_fine else [("diffusion", diffusion), ("capacity", capacity)]:
        constant.value *= 2 if WORLD.rank == 0 else 1
        with pytest.raises(slod.StaleSpaceError, match=f"{name} has changed"):
            stepper.step(1)
        constant.value /= 2 if WORLD.rank == 0 else 1
    if not is_fine:
        monkeypatch.setattr("slod_fenicsx._accuracy.verdict.WARNING_LEVEL", 1e-9)
        with pytest.raises(slod.AccuracyWarning):
            stepper.step([point, lambda x: 1e6 * np.sin(90 * x[0]) * np.sin(70 * x[1] * x[0])])
        monkeypatch.undo()
    for each in stepper, twin:
        each.step(1)
    assert (stepper.time, stepper.estimate_error()) == (twin.time, twin.estimate_error())
    # A fine factorization on several ranks does not repeat to the last bit.
    assert difference(problem, stepper, twin) <= (1e-13 if is_fine else 0)
