"""SLOD against the fine solution."""

import numpy as np
import pytest
import ufl

import slod_fenicsx as slod

from helpers import (
    BACKENDS,
    METHODS,
    cellwise,
    create_pair,
    create_problem,
    create_triangles,
    create_unstructured,
    distort,
    error_of,
    own_midpoints,
    relative_error,
    rough_source,
    swirl,
)

may_warn = pytest.mark.filterwarnings("ignore::slod_fenicsx.LocalizationWarning")


def absolute_error(example, layers, selection):
    problem, source = example
    u = slod.create_space(problem, layers, selection=selection).solve(source)
    return slod.compute_errors(problem, u, problem.solve_fine(source)).h1


@pytest.mark.parametrize(
    ("selection", "layers", "published", "factor"),
    [
        ("global", 2, 0.11, 1 / 10),
        ("global", 3, 1.5e-5, 1 / 4),
        ("global", 4, 2.9e-7, 1 / 10),
        ("weighted", 3, 1.5e-5, 10),
        ("weighted", 4, 2.9e-7, 10),
    ],
)
@pytest.mark.sweep(2)
def test_constant_2d_against_the_published_errors(selection, layers, published, factor):
    example = slod.create_example("constant_2d", 16, 256)
    assert absolute_error(example, layers, selection) < factor * published


@pytest.mark.slow
def test_constant_3d_against_the_published_error():
    example = slod.create_example("constant_3d", 16, 32)
    assert absolute_error(example, 2, "global") < 6.0e-3 / 10


@pytest.mark.parametrize(("method", "rate"), [("slod", 2), ("slod_galerkin", 3)])
@pytest.mark.sweep(1)
def test_l2_rate_for_a_smooth_source(method, rate):
    sizes, errors = np.array([8, 16, 32]), []
    for n in sizes:
        problem = create_problem(create_pair(n=n, refinements=int(np.log2(128 / n))), diffusion=0.2)
        x, y = ufl.SpatialCoordinate(problem.meshes.fine)
        f = ufl.sin(ufl.pi * x) * ufl.cos(ufl.pi * y)
        u = slod.create_space(problem, 3).solve(f, method)
        errors.append(relative_error(problem, u, problem.solve_fine(f), "l2"))
    assert -np.polyfit(np.log(sizes), np.log(errors), 1)[0] == pytest.approx(rate, abs=0.3)


# The paper's rule takes any flux below 1e-5 of the largest for none.
@pytest.mark.parametrize(("selection", "bound"), [("global", 1e-8), ("weighted", 1e-5)])
@pytest.mark.parametrize("velocity", [1, -1])
@pytest.mark.parametrize("diffusion", [1, 1e-2, 1e-5, 1e-10])
def test_one_layer_is_exact_in_1d(diffusion, velocity, selection, bound):
    meshes = create_pair("interval", 11, 7)
    problem = create_problem(meshes, diffusion=diffusion, velocity=velocity)
    space = slod.create_space(problem, 1, selection=selection)
    for method in METHODS:
        assert error_of(space, rough_source(meshes), method) < bound


@may_warn
@pytest.mark.parametrize("diffusion", [1e-3, 1e-4, 1e-5, 1e-6, 1e-8, 1e-10])
@pytest.mark.sweep(1)
def test_error_levels_off_as_the_diffusion_vanishes(diffusion):
    problem = create_problem(create_pair(n=16, refinements=4), diffusion=diffusion)
    reference = problem.solve_fine(1)
    for layers, bound in (3, 1e-2), (4, 1e-3):
        space = slod.create_space(problem, layers)
        for method in METHODS:
            assert relative_error(problem, space.solve(1, method), reference) < bound


def test_no_flow():
    problem = create_problem(create_pair(n=12), diffusion=1, velocity=0)
    assert error_of(slod.create_space(problem, 3), rough_source(problem.meshes)) < 1e-6
    assert error_of(slod.create_space(problem, 3, selection="weighted")) < 1e-3


@pytest.mark.parametrize(
    "create",
    [
        lambda: create_pair(n=12, move=lambda x: np.sin(np.pi * x / 2.4)),
        lambda: create_pair(n=12, move=distort),
        lambda: slod.create_mesh_pair(create_unstructured(12), 3),
    ],
    ids=["graded", "distorted", "unstructured"],
)
def test_irregular_meshes(create):
    meshes = create()
    problem = create_problem(meshes, velocity=swirl(meshes))
    errors = [error_of(slod.create_space(problem, n), rough_source(meshes)) for n in (2, 3)]
    assert errors[0] < 1e-2
    assert errors[1] < errors[0] / 20


@pytest.mark.parallel
@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(("n", "layers"), [(1, 1), (3, 1), (4, 50)])
def test_one_patch_over_the_domain_is_exact(n, layers, backend):
    problem = create_problem(create_pair(n=n))
    space = slod.create_space(problem, layers, backend=backend)
    assert space.sigma == 0
    for method in METHODS:
        assert error_of(space, rough_source(problem.meshes, 1), method) < 1e-11


def test_a_domain_in_two_parts():
    square = np.mgrid[0:5, 0:5].reshape(2, -1).T / 4
    corners = np.array([5 * i + j for i in range(4) for j in range(4)])[:, None]
    cells = np.vstack([corners + np.array([0, 1, 6]), corners + np.array([0, 5, 6])])
    coarse = create_triangles(np.vstack([square, square + 2]), np.vstack([cells, cells + 25]))
    problem = create_problem(slod.create_mesh_pair(coarse, 3))
    assert error_of(slod.create_space(problem, 2)) < 1e-5


@pytest.mark.parallel
def test_rough_diffusion_of_high_contrast():
    meshes = create_pair(n=10)
    noise = np.sin(1e4 * own_midpoints(meshes.fine) ** 2 @ [1, 1.7, 0])
    problem = create_problem(meshes, diffusion=cellwise(meshes.fine, np.where(noise > 0, 1, 1e-3)))
    assert error_of(slod.create_space(problem, 3), rough_source(meshes)) < 1e-4


@pytest.mark.parametrize("backend", BACKENDS)
def test_physical_units_give_the_scaled_solution(backend):
    results = []
    for length, diffusion in (1, 0.02), (1e-4, 1e-9):
        speed = diffusion / 0.02 / length
        meshes = create_pair(move=lambda x, length=length: length * x)
        inlet = slod.Dirichlet(lambda x, length=length: x[0] < 1e-6 * length, 1)
        wall = slod.Robin(lambda x, length=length: x[1] < 1e-6 * length, speed, 0)
        velocity = (speed, speed / 2)
        problem = create_problem(
            meshes, diffusion=diffusion, velocity=velocity, boundary=[inlet, wall]
        )
        space, f = slod.create_space(problem, 2, backend=backend), speed / length
        results.append([error_of(space, f), space.estimate_error(f).localization])
    assert results[0][0] < 1e-2
    assert results[1] == pytest.approx(results[0], rel=0.5)


@pytest.mark.parametrize("seed", range(6))
def test_random_flows_on_random_meshes(seed):
    random = np.random.default_rng(seed)
    meshes = slod.create_mesh_pair(create_unstructured(9, seed), 3)
    x, y = ufl.SpatialCoordinate(meshes.fine)
    a, b, c, d = random.uniform(0.2, 1, 4) * random.choice([-1, 1], 4)
    problem = create_problem(
        meshes,
        diffusion=10 ** random.uniform(-2.3, 0),
        velocity=(a + b * y, c + d * ufl.sin(3 * x)),
        reaction=random.uniform(0, 2),
    )
    space = slod.create_space(problem, 3)
    f, g = rough_source(meshes, seed), rough_source(meshes, seed + 10)
    assert error_of(space, f) < 1e-4
    combined = space.solve(cellwise(meshes.coarse, a * f.x.array + b * g.x.array)).x.array
    parts = a * space.solve(f).x.array + b * space.solve(g).x.array
    assert np.abs(combined - parts).max() < 1e-9 * np.abs(parts).max()
