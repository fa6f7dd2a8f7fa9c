"""The promise itself, on random problems: an answer is right, or the user is told.

For a longer run, set SLOD_SEEDS to a range such as 0:500, and pass --timeout=0.
"""

import os
import warnings

import numpy as np

import slod_fenicsx as slod

from helpers import CELL_TYPES, create_box, create_unstructured, distort, side

SEEDS = range(*map(int, os.environ.get("SLOD_SEEDS", "0:40").split(":")))
# Problems that amplify an error far beyond what their local coefficients suggest.
AMPLIFYING = [400, 408, 936, 965, 2465, 3229]


def draw_meshes(random):
    cell_type = random.choice([*CELL_TYPES, "unstructured"], p=[0.1, 0.2, 0.4, 0.04, 0.06, 0.2])
    is_3d = cell_type.endswith("hedron")
    n = random.integers(2, 5) - (cell_type == "tetrahedron") if is_3d else random.integers(2, 11)
    coarse = create_unstructured(n, n) if cell_type == "unstructured" else create_box(cell_type, n)
    x = coarse.geometry.x[:, : coarse.topology.dim]
    x[:] = distort(x) if random.random() < 0.3 else x
    x[:, -1] **= random.choice([1, 1, 2.5])
    height = random.choice([1, 1, 1, 0.1, 0.01]) if x.shape[1] > 1 else 1
    x[:, -1] *= height
    return slod.create_mesh_pair(coarse, random.integers(1, 3) + (not is_3d)), height


def draw_problem(random):
    """Return a problem; all its functions are NumPy's, so that few forms need compiling."""
    meshes, height = draw_meshes(random)
    dim = meshes.fine.topology.dim
    drift, turn = (
        random.normal(size=dim) * (random.random(dim) < 0.7),
        random.normal(size=(dim, dim)),
    )
    turn = random.choice([0, 1, 3]) * (turn - random.choice([0, 1]) * turn.T)
    size, contrast = 10 ** random.uniform(-6, 0.5), 10 ** random.choice([0, 0, 0, 2, 4])
    wave, centre = random.uniform(2, 30, dim), np.append(np.full(dim - 1, 0.5), height / 2)[:, None]
    tensor = np.diag(10.0 ** (-3 * random.integers(2, size=dim)))

    def diffusion(x):
        return size * np.where(np.sin(wave @ x[:dim]) > 0, contrast, 1)

    def data():
        profiles = [
            0,
            1,
            lambda x: np.sin(5 * x[0] + 2 * x[1] / height),
            lambda x: 1.0 * (x[0] + x[1] / height > 0.4),
        ]
        return profiles[random.integers(4)]

    boundary = []
    for where in side(0, 0), side(0, 1), *([side(dim - 1, 0)] if dim > 1 else []):
        robin = slod.Robin(where, 10 ** random.uniform(-3, 4), data())
        kinds = [slod.Dirichlet(where, data())] * 3 + [slod.Neumann(where, data()), robin]
        boundary.append(kinds[random.integers(5)])
    problem = slod.ConvectionDiffusion(
        meshes,
        diffusion=size * tensor if random.random() < 0.15 else diffusion,
        velocity=lambda x: drift[:, None] + turn @ (x[:dim] - centre),
        reaction=random.choice([0, 0, 1e-4, 1, 1e3, -0.3]),
        boundary=None if random.random() < 0.3 else boundary,
        stabilization=None if random.random() < 0.1 else "supg",
        conservative=bool(random.random() < 0.2),
    )
    return problem, centre[:, 0] * random.uniform(0.2, 1.8, dim)


def draw_source(random, place):
    dim, width, wave = len(place), 10 ** random.uniform(-2, -0.5), random.uniform(1, 40)
    return [
        0,
        1,
        lambda x: np.sin(wave * x[0] + x[1]),
        lambda x: np.exp(-((x[:dim] - place[:, None]) ** 2).sum(axis=0) / width**2),
        lambda x: 1.0 * (x[0] > place[0]),
        slod.PointSource([place]),
    ][random.integers(6)]


def draw_options(random):
    options = {"layers": random.integers(1, 3), "degree": random.choice([0, 0, 1, 2, 2, 3])}
    return (
        options
        | [
            *[{}] * 6,
            {"selection": "weighted", "degree": 0},
            {"petsc_options": {"pc_type": "ilu", "ksp_rtol": 1e-3}},
            {"coarse_options": {"pc_type": "ilu"}},
        ][random.integers(9)]
    )


def relative_error(problem, u, reference):
    """Return the error in the H¹ seminorm, in which a tenth of the solution's size counts too."""
    error, norm = slod.compute_errors(problem, u, reference), slod.compute_norms(problem, reference)
    diameter = np.linalg.norm(np.ptp(problem.meshes.coarse.geometry.x, axis=0))
    sizes = [np.hypot(each.h1, 0.1 * each.l2 / diameter) for each in (error, norm)]
    return sizes[0] / (sizes[1] or 1)


def answer(seed):
    """Return the error and what was promised, or None if we warned or refused."""
    random = np.random.default_rng(seed)
    try:
        with warnings.catch_warnings(action="error", category=slod.AccuracyWarning):
            problem, place = draw_problem(random)
            f, tolerance = draw_source(random, place), [None, None, 1e-2][random.integers(3)]
            space = slod.create_space(problem, **draw_options(random))
            method = random.choice(["slod_galerkin", "slod_galerkin", "slod", "collocation"])
            u, reference = space.solve(f, method, tolerance=tolerance), problem.solve_fine(f)
    except (slod.AccuracyWarning, slod.SLODError):
        return None
    except ValueError as error:
        if not any(cause in str(error) for cause in ("refinements", "no unique solution")):
            raise
        return None
    return relative_error(problem, u, reference), tolerance or 0.2


def test_an_answer_is_right_or_the_user_is_told():
    answers = {seed: found for seed in [*SEEDS, *AMPLIFYING] if (found := answer(seed))}
    assert {seed: error for seed, (error, bound) in answers.items() if not error < bound} == {}
    # Warning of everything would keep the promise too.
    assert len(answers) > len(SEEDS) / 4
