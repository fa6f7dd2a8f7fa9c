"""Seeded random problems and runs, often hard ones. The benchmarks draw them by the thousand.

Their functions are NumPy's, or UFL in Constants, so that few forms need compiling.
"""

import warnings
from typing import NamedTuple

from mpi4py import MPI  # noqa: F401  It must be loaded before DOLFINx.

import numpy as np
import ufl
from dolfinx import fem

import slod_fenicsx as slod

from helpers import (
    CELL_TYPES,
    cell_means,
    cellwise,
    create_box,
    create_pair,
    create_unstructured,
    distort,
    rough_values,
    side,
)

WRONG = 0.15


def draw_meshes(random, shares=(0.1, 0.2, 0.4, 0.03, 0.05, 0.22), fewest=2):
    cell_type = random.choice([*CELL_TYPES, "unstructured"], p=shares)
    is_3d = cell_type.endswith("hedron")
    n = random.integers(2, 4) if is_3d else random.integers(fewest, 11)
    coarse = create_unstructured(n, n) if cell_type == "unstructured" else create_box(cell_type, n)
    x = coarse.geometry.x[:, : coarse.topology.dim]
    x[:] = distort(x) if random.random() < 0.3 else x
    x **= random.uniform(1, 2.5, x.shape[1]) if random.random() < 0.4 else 1
    height = random.choice([1, 1, 1, 0.1, 0.01]) if x.shape[1] > 1 and fewest == 2 else 1
    x[:, -1] *= height
    element_degree = 1 if is_3d or random.random() < 0.8 else 2
    refinements = 2 if is_3d else random.integers(2 + (fewest > 2), 4) - (element_degree - 1)
    return slod.create_mesh_pair(coarse, refinements), height, element_degree


def draw_boundary(random, dim, data):
    """Draw conditions for the walls of the box; many an inflow gets none."""
    boundary = []
    for where in side(0, 0), side(0, 1), *([side(dim - 1, 0)] if dim > 1 else []):
        coefficient = 10 ** random.uniform(-3, 4)
        value, fed = data(1), data(coefficient)
        kinds = [slod.Dirichlet(where, value)] * 3 + [slod.Robin(where, coefficient, fed), None]
        boundary.append(kinds[random.integers(5)])
    return [each for each in boundary if each]


def draw_problem(random):
    """Return a steady problem, and a point in its domain."""
    meshes, height, element_degree = draw_meshes(random)
    dim = meshes.fine.topology.dim
    drift = random.normal(size=dim) * (random.random(dim) < 0.7)
    turn = random.normal(size=(dim, dim))
    turn = random.choice([0, 1, 3]) * (turn - random.choice([0, 1]) * turn.T)
    size, contrast = 10 ** random.uniform(-5, 0.5), 10 ** random.choice([0, 0, 0, 2, 4])
    wave, centre = random.uniform(2, 30, dim), np.append(np.full(dim - 1, 0.5), height / 2)[:, None]
    axes = np.linalg.qr(random.normal(size=(dim, dim)))[0] if random.random() < 0.3 else np.eye(dim)
    tensor = axes * 10 ** random.uniform(0, 3.5, dim) @ axes.T
    profiles = [
        0,
        1,
        lambda x: np.sin(5 * x[0] + 2 * x[1] / height),
        lambda x: 1.0 * (x[0] + x[1] / height > 0.4),
    ]
    boundary = draw_boundary(random, dim, lambda _: profiles[random.integers(4)])

    def diffusion(x):
        return size * np.where(np.sin(wave @ x[:dim]) > 0, contrast, 1)

    problem = slod.ConvectionDiffusion(
        meshes,
        diffusion=size * tensor if random.random() < 0.3 else diffusion,
        velocity=lambda x: drift[:, None] + turn @ (x[:dim] - centre),
        reaction=random.choice([0, 0, 1e-3, 1, 1e3, -0.3, -3]),
        boundary=None if random.random() < 0.3 else boundary,
        stabilization=None if random.random() < 0.05 else "supg",
        conservative=bool(random.random() < 0.3),
        element_degree=element_degree,
    )
    return problem, centre[:, 0] * random.uniform(0.2, 1.8, dim)


def draw_source(random, place, narrowest=-2):
    dim, width, wave = len(place), 10 ** random.uniform(narrowest, -0.5), random.uniform(1, 20)
    return [
        1,
        lambda x: np.sin(wave * x[0] + x[1]),
        lambda x: np.exp(-((x[:dim] - place[:, None]) ** 2).sum(axis=0) / width**2),
        lambda x: 1.0 * (x[0] > place[0]),
        slod.PointSource([place]),
    ][random.integers(5)]


def draw_options(random, problem):
    resolution = problem.element_degree << problem.meshes.refinements
    highest = resolution - 2 - (problem.meshes.fine.topology.cell_name() == "tetrahedron")
    degree = min(highest, random.choice([0, 1, 2, 2, 2, 3]))
    options = {"layers": 2 if degree == 0 else random.choice([1, 1, 2]), "degree": degree}
    inexact = {"petsc_options": {"pc_type": "ilu", "ksp_rtol": 1e-3}}
    return options | (inexact if random.random() < 0.03 else {})


def relative_error(problem, u, reference):
    """Return the error in the H¹ seminorm, in which a tenth of the solution's size counts too."""
    error, norm = slod.compute_errors(problem, u, reference), slod.compute_norms(problem, reference)
    diameter = np.linalg.norm(np.ptp(problem.meshes.coarse.geometry.x, axis=0))
    sizes = [np.hypot(each.h1, 0.1 * each.l2 / diameter) for each in (error, norm)]
    return sizes[0] / (sizes[1] or 1)


class Answer(NamedTuple):
    """What became of one steady problem.

    Attributes:
        is_singular: Whether solve_fine refused it. The errors are then NaN.
        has_warned: Whether the plain solve warned, or the space could not be built.
        error: The plain solve's.
        estimate: The default estimate of that error.
        measured: The measured one.
        share: The error of a solve with a tolerance, over that tolerance; None if it was refused.
    """

    is_singular: bool
    has_warned: bool
    error: float = np.nan
    estimate: float = np.nan
    measured: float = np.nan
    share: float | None = None


def answer(seed):
    """Try a steady problem, as a user would. Return None if it has no unique solution."""
    random = np.random.default_rng(seed)
    problem, place = draw_problem(random)
    f, options = draw_source(random, place), draw_options(random, problem)
    method = random.choice(["slod_galerkin"] * 4 + ["slod", "collocation"])
    tolerance = 10 ** random.uniform(-7, -1)
    try:
        reference = problem.solve_fine(f)
    except slod.SLODError:
        reference = None
    except ValueError as error:
        if "no unique solution" not in str(error):
            raise
        return None
    with warnings.catch_warnings(record=True, action="always") as told:
        try:
            space = slod.create_space(problem, **options)
            u = space.solve(f, method)
        except slod.SLODError:
            return Answer(reference is None, True)
    if reference is None:
        return Answer(True, bool(told))
    try:
        share = relative_error(problem, space.solve(f, tolerance=tolerance), reference) / tolerance
    except slod.ToleranceError:
        share = None
    estimates = [np.nan] * 2
    if method == "slod_galerkin":
        estimates = [space.estimate_error(f, measured=each).total for each in (False, True)]
    return Answer(False, bool(told), relative_error(problem, u, reference), *estimates, share)


def draw_flow(random, dim):
    """Return a drift, a turn, and often eddies that are smaller than the coarse cells."""
    drift, turn = random.normal(size=(dim, 1)), random.normal(size=(dim, dim))
    turn = random.choice([0, 1]) * (turn - random.choice([0, 1, 1, 1]) * turn.T)
    waves = random.normal(size=(12, dim)) * random.uniform(10, 40)
    across = np.cross(np.pad(waves, ((0, 0), (0, 3 - dim))), (0, 0, 1))[:, :dim]
    across *= random.choice([0, 0.3]) / (np.linalg.norm(across, axis=1, keepdims=True) + 1e-9)
    phases = random.uniform(0, 6, (12, 1))
    return lambda x: drift + turn @ (x[:dim] - 0.5) + across.T @ np.sin(waves @ x[:dim] + phases)


class Run(NamedTuple):
    """What became of one run: its largest error before any warning, and its last estimate."""

    silent_error: float
    has_warned: bool
    error: float
    estimate: float
    has_learned: bool


def run(seed):
    """Step a random problem in a space and on the fine mesh, with an offset and uneven steps."""
    random = np.random.default_rng(seed)
    meshes, _, element_degree = draw_meshes(random, (0.1, 0.2, 0.48, 0, 0.02, 0.2), fewest=5)
    dim, offset = meshes.fine.topology.dim, random.choice([0, 0, 300])
    place = random.uniform(0.2, 0.8, dim)

    def data(factor):
        height = random.choice([0, 0, 1])
        return lambda x: factor * (offset + height * np.sin(3 * x[1] + 1) ** 2)

    walls = [slod.Dirichlet(lambda x: True, offset)]
    problem = slod.ConvectionDiffusion(
        meshes,
        diffusion=10 ** random.uniform(-3.3, -1),
        velocity=draw_flow(random, dim),
        reaction=0 if offset else random.choice([0, 0, 1e-3, 1, -0.3]),
        boundary=walls if random.random() < 0.4 else draw_boundary(random, dim, data),
        element_degree=element_degree,
    )
    highest = (element_degree << meshes.refinements) - 2
    space = slod.create_space(problem, 1, degree=min(highest, random.choice([2, 2, 3])))
    f, width = draw_source(random, place, -1.5), 10 ** random.uniform(-1.3, -0.6)
    height, dt = random.choice([0, 1]), 10 ** random.uniform(-2.5, -0.5)
    arguments = {"scheme": random.choice(["euler", "bdf2", "bdf2", "crank_nicolson"])}

    def initial(x):
        return offset + height * np.exp(-((x[:dim] - place[:, None]) ** 2).sum(axis=0) / width**2)

    shares = random.choice([[1] * 4, [1, 1, 1, 0.5], [1, 1, 1e-9, 3]])
    silent_error = peak = 0.0
    with warnings.catch_warnings(record=True, action="always") as told:
        ours, fine = (each.create_stepper(dt, initial, **arguments) for each in (space, problem))
        peak = slod.compute_errors(problem, fine.solution(), offset).l2
        for step in range(24):
            for stepper in ours, fine:
                stepper.dt = dt * shares[step // 2 % 4]
                stepper.step(f if step < 16 else 0)
            size = slod.compute_errors(problem, fine.solution(), offset).l2
            peak = max(peak, size)
            error = slod.compute_errors(problem, ours.solution(), fine.solution()).l2
            error /= max(size, peak / 10) or 1
            silent_error = silent_error if told else max(silent_error, error)
    has_learned = hasattr(ours._engine, "learner")
    return Run(silent_error, bool(told), error, ours.estimate_error(), has_learned)


def learned_run(seed):
    """Step to a tolerance, with data of every kind. Return the largest error over that tolerance.

    The result is None if the run is refused.
    """
    random = np.random.default_rng(seed)
    meshes, _, element_degree = draw_meshes(random, (0.1, 0.2, 0.48, 0, 0.02, 0.2), fewest=4)
    dim, offset, now = meshes.fine.topology.dim, random.choice([0, 0, 300]), [0.0]
    place, pace = random.uniform(0.2, 0.8, dim), random.uniform(0.05, 0.5)

    def data(factor):
        height, drift, start = (
            random.choice([0, 1, 1]),
            random.choice([0, 0, 1]),
            random.integers(9),
        )
        wave = lambda x: np.sin(3 * x[1] + 1 + drift * pace * now[0]) ** 2  # noqa: E731
        return lambda x: factor * (offset + height * wave(x) * (now[0] > start))

    walls = [slod.Dirichlet(lambda x: True, offset)]
    is_clustered, size = random.random() < 0.15, 10 ** random.uniform(-4, -1)
    eps = fem.Constant(meshes.fine, size)
    problem = slod.ConvectionDiffusion(
        slod.cluster_mesh(meshes.fine, 4) if is_clustered else meshes,
        diffusion=eps,
        velocity=draw_flow(random, dim),
        reaction=0 if offset else random.choice([0, 0, 1e-3, 1, -0.3, -2]),
        boundary=walls if random.random() < 0.3 else draw_boundary(random, dim, data),
        conservative=not offset and random.random() < 0.3,
        element_degree=element_degree,
    )
    highest = (element_degree << meshes.refinements) - 2
    try:
        space = slod.create_space(problem, 1, degree=min(highest, random.choice([1, 2, 2])))
    except slod.SLODError:
        return None
    fixed, width = draw_source(random, place, -1.5), 10 ** random.uniform(-1.3, -0.6)
    height, dt = random.choice([0, 1]), 10 ** random.uniform(-2.5, -0.5)

    def hill(centre):
        return lambda x: np.exp(-((x[:dim] - centre[:, None]) ** 2).sum(axis=0) / width**2)

    def path():
        return 0.5 + 0.3 * np.cos(pace * now[0] + np.arange(dim))

    shapes = [hill(place), lambda x: 1.0 * (x[0] < place[0])]
    shape, swing = shapes[random.integers(2)], random.choice([0, 0, 0, 0.5])
    sources = [lambda: fixed] * 2 + [lambda: 0]
    sources += [lambda: hill(path()), lambda: slod.PointSource([path()], 1 + np.sin(now[0]))]
    source, tolerance = sources[random.integers(5)], 10 ** random.uniform(-6, -2)
    arguments = {
        "initial": lambda x: offset + height * shape(x),
        "scheme": random.choice(["euler", "bdf2", "bdf2", "crank_nicolson"]),
        "capacity": [1, 1, 20, lambda x: 0.2 + 3 * (x[0] > 0.4)][random.integers(4)],
    }
    shares = random.choice([[1] * 4, [1] * 4, [1, 1, 1, 0.5], [1, 1, 1e-9, 3]])
    ours = space.create_stepper(dt, **arguments, tolerance=tolerance)
    fine = problem.create_stepper(dt, **arguments)
    peak, worst = slod.compute_errors(problem, fine.solution(), offset).l2, 0.0
    for step in range(40):
        now[0], eps.value = step + 1, size * (1 + swing * np.sin(step // 10))
        ours.dt = fine.dt = dt * shares[step // 2 % 4]
        f = source() if step < 28 else 0
        try:
            fine.step(f), ours.step(f)
        except slod.SLODError:
            return None
        u = fine.solution()
        peak = max(peak, slod.compute_errors(problem, u, offset).l2, 1e-7 * offset)
        worst = max(worst, slod.compute_errors(problem, ours.solution(), u).l2 / (peak or 1))
    return worst / tolerance


def draw_family(random):
    """Return a problem, and the ranges of one or two Constants on which it depends in any way."""
    meshes = create_pair(random.choice(["quadrilateral", "triangle"]), random.integers(3, 5), 3)
    x, y = ufl.SpatialCoordinate(meshes.fine)

    def constant(value):
        return fem.Constant(meshes.fine, float(value))

    size, turn = 10 ** random.uniform(-3, -1), random.uniform(0, 1.5)
    eps, angle, decay, place = map(constant, (size, turn, random.choice([0, 1]), 0.5))
    spot = ufl.exp(-((x - place) ** 2 + (y - 0.5) ** 2) / constant(10 ** random.uniform(-2.5, -1)))
    eddies, waves = constant(random.choice([0, 0.5, 2])), constant(random.uniform(3, 25))
    problem = slod.ConvectionDiffusion(
        meshes,
        diffusion=eps * (1 + constant(random.choice([0, 0, 30])) * spot),
        velocity=(
            ufl.cos(angle) + eddies * ufl.sin(waves * y),
            ufl.sin(angle) + eddies * ufl.cos(waves * x),
        ),
        reaction=decay + constant(random.choice([0, 0, 100])) * spot,
        boundary=[
            slod.Dirichlet(side(0, 0), constant(random.choice([0, 1])) * ufl.sin(3 * y) ** 2),
            *[slod.Dirichlet(side(1, 0), 0)] * int(random.random() < 0.7),
        ],
    )
    spread, width = 10 ** random.uniform(0.1, 0.8), random.uniform(0.1, 1.2)
    ranges = [
        (eps, (size / spread, size * spread)),
        (angle, (turn - width, turn + width)),
        (decay, (0, 10 ** random.uniform(0, 2))),
        (place, (0.2, 0.8)),
    ]
    return problem, dict(ranges[i] for i in random.permutation(4)[: random.integers(3)])


def trained(seed):
    """Train a space, often too little. Return each answer's error, and whether it warned."""
    random, found = np.random.default_rng(seed), []
    problem, ranges = draw_family(random)
    dt = 10 ** random.uniform(-2, -1) if not ranges or random.random() < 0.5 else None
    with warnings.catch_warnings(action="ignore"):
        try:
            space = slod.create_space(problem, 1, degree=int(random.integers(1, 3)))
            space = space.train(parameters=ranges, dt=dt, modes=int(random.integers(2, 11)))
        except slod.SLODError:  # An open inflow can make it singular.
            return []
    points, values = random.uniform(0.1, 0.9, (6, 2)), 1 + rough_values(problem.meshes, seed)
    outputs, f = space.prepare_outputs(points=points), draw_source(random, points[0] / 2, -1.3)

    def note(name, call, error):
        with warnings.catch_warnings(record=True, action="always") as told:
            answer = call()
        found.append((name, error(answer), bool(told)))

    def distance(exact):
        return lambda answer: np.linalg.norm(answer - exact) / np.linalg.norm(exact)

    for _ in range(3):
        for each, ends in ranges.items():
            each.value = np.clip(np.interp(random.uniform(-0.1, 1.1), (0, 1), ends), *ends)
        try:
            u, v = (problem.solve_fine(g) for g in (f, cellwise(problem.meshes.coarse, values)))
        except slod.SLODError:
            continue
        at_points = problem.create_stepper(1, v).prepare_outputs(points=points)()
        note("field", lambda: space.solve(f), lambda w, u=u: relative_error(problem, w, u))
        note("mean", lambda: space.solve_means(values), distance(cell_means(problem.meshes, v)))
        note("output", lambda: outputs(values), distance(at_points))
    peak, phases = 0.0, random.uniform(0, 6, 2)
    with warnings.catch_warnings(record=True, action="always") as told:
        ours, fine = (each.create_stepper(dt or 0.05) for each in (space, problem))
        for step in range(12):
            for (each, ends), phase in zip(ranges.items(), phases, strict=False):
                each.value = np.interp(np.sin(phase + step / 4), (-1, 1), ends)
            ours.step(f), fine.step(f)
            peak = max(peak, size := slod.compute_norms(problem, fine.solution()).l2)
            error = slod.compute_errors(problem, ours.solution(), fine.solution()).l2
            found.append(("step", error / max(size, peak / 10), bool(told)))
    return found


def reduced(seed):
    """Reduce a problem, and try the model at new parameters and rates against the fine one.

    Return its error over the tolerance and its order; or None if it is refused.
    """
    random = np.random.default_rng(seed)
    meshes = create_pair(random.choice(["quadrilateral", "triangle"]), 4, 3)
    x, y = ufl.SpatialCoordinate(meshes.fine)

    def constant(value):
        return fem.Constant(meshes.fine, float(value))

    size, turn = 10 ** random.uniform(-2.5, -1), random.uniform(0.2, 1.2)
    eps, angle, decay, lag, inflow = map(constant, (size, turn, 0, 1, 0))
    eddies, waves = constant(random.choice([0, 0.5])), constant(random.uniform(3, 25))
    problem = slod.ConvectionDiffusion(
        slod.cluster_mesh(meshes.fine, 9) if random.random() < 0.2 else meshes,
        diffusion=eps,
        velocity=(
            ufl.cos(angle) + eddies * ufl.sin(waves * y),
            ufl.sin(angle) + eddies * ufl.cos(waves * x),
        ),
        reaction=ufl.exp(decay * x) - 1,
        boundary=[
            slod.Dirichlet(side(0, 0), inflow * ufl.sin(3 * y) ** 2),
            *[slod.Dirichlet(side(1, 0), 0)] * int(random.random() < 0.7),
        ],
        stabilization=random.choice([None, "supg"]),
    )
    ranges = [(eps, (size / 2, 2 * size)), (angle, (turn - 0.2, turn + 0.2)), (decay, (0, 1.5))]
    is_steady, tolerance = random.random() < 0.3, 10 ** random.uniform(-4, -2)
    ranges += [] if is_steady else [(lag, (1, 3))]
    ranges = dict(ranges[i] for i in random.permutation(len(ranges))[: random.integers(1, 3)])
    places = random.uniform(0.1, 0.5, (3, 2))
    inputs = [inflow, slod.PointSource(places[:1]), draw_source(random, places[1], -1.3)]
    inputs = [inputs[i] for i in random.permutation(3)[: random.integers(1, 4)]]
    outputs = {"points": random.uniform(0.4, 0.95, (random.integers(1, 4), 2))}
    timing = {} if is_steady else {"dt": 10 ** random.uniform(-1.7, -1), "steps": 40}
    space, capacity = slod.create_space(problem, 1, degree=2), 1 + lag * x
    try:
        model = space.reduce(
            inputs, **outputs, parameters=ranges, capacity=capacity, **timing, tolerance=tolerance
        )
    except slod.ToleranceError:
        return None
    for each, ends in ranges.items():
        each.value = random.uniform(*ends)
    mu, w = [each.value for each in ranges], random.random((timing.get("steps", 1), len(inputs)))
    fine = problem.create_stepper(timing.get("dt", 1e14), capacity=capacity)
    read, exact = fine.prepare_outputs(**outputs), []
    for rates in w:
        inflow.value = sum(rate for rate, each in zip(rates, inputs, strict=True) if each is inflow)
        fine.step(
            [
                (lambda x, f=f, rate=rate: rate * f(x)) if callable(f) else rate * f
                for rate, f in zip(rates, inputs, strict=True)
                if f is not inflow
            ]
        )
        exact.append(read())
    ours = model.solve(w[0], mu) if is_steady else model.simulate(w, mu)
    return np.linalg.norm(ours - exact) / np.linalg.norm(exact) / tolerance, model.order
