import warnings

import numpy as np
import pytest
import ufl

import slod_fenicsx as slod

from helpers import (
    WORLD,
    create_pair,
    create_problem,
    create_unstructured,
    error_of,
    mixed_boundary,
    own_midpoints,
    rough_source,
    rough_values,
    side,
    swirl,
)

may_warn = pytest.mark.filterwarnings("ignore::slod_fenicsx.LocalizationWarning")
STEP = [slod.Dirichlet(side(0, 0), lambda x: 1.0 * (x[1] > 0.3)), slod.Dirichlet(side(1, 0), 0)]


@may_warn
@pytest.mark.parametrize("diffusion", [1, 1e-1, 1e-2, 1e-3, 1e-4, 1e-5])
@pytest.mark.parametrize("case", ["constant", "swirl", "step", "triangles"])
@pytest.mark.sweep(2)
def test_estimate_is_within_a_factor_of_five(case, diffusion):
    if case == "triangles":
        meshes = slod.create_mesh_pair(create_unstructured(9), 3)
    else:
        meshes = create_pair(n=12, refinements=4)
    arguments = {"swirl": {"velocity": swirl(meshes)}, "step": {"boundary": STEP}}.get(case, {})
    problem = create_problem(meshes, diffusion=diffusion, **arguments)
    for layers in 1, 2, 3:
        space = slod.create_space(problem, layers)
        for f in [0] if case == "step" else [1, rough_source(meshes)]:
            error = error_of(space, f)
            assert error > 1e-11
            assert 1 / 5 < space.estimate_error(f).localization / error < 5


@may_warn
@pytest.mark.parametrize("height", [0.1, 0.01])
def test_estimate_on_stretched_cells(height):
    problem = create_problem(create_pair(n=16, move=lambda x: x * (1, height)), diffusion=1e-2)
    for layers in 2, 3:
        space = slod.create_space(problem, layers)
        assert 1 / 3 < space.estimate_error(1).localization / error_of(space) < 3


@pytest.mark.parallel
def test_oscillation_and_indicator():
    problem = create_problem(boundary=mixed_boundary())
    space, (x, _) = slod.create_space(problem, 2), ufl.SpatialCoordinate(problem.meshes.fine)
    estimate = space.estimate_error(x)
    # ‖x − Π_H x‖² = H²/12 and ‖x‖² = 1/3.
    assert estimate.oscillation == pytest.approx(1 / 8 / 2)
    assert space.estimate_error(lambda x: x[0]).oscillation == pytest.approx(1 / 8 / 2)
    assert space.estimate_error(2).oscillation == 0
    own = estimate.indicator.x.array[: len(own_midpoints(problem.meshes.coarse))]
    assert WORLD.allreduce(own @ own) == pytest.approx(estimate.localization**2)


@pytest.mark.parallel
@pytest.mark.parametrize("tolerance", [1e-2, 1e-5])
@pytest.mark.parametrize("boundary", [None, STEP], ids=["zero", "step"])
@pytest.mark.sweep(2)
def test_a_tolerance_is_met(tolerance, boundary):
    meshes = create_pair(n=14)
    problem = create_problem(meshes, diffusion=2**-6, boundary=boundary)
    space = slod.create_space(problem, tolerance=tolerance)
    errors = [error_of(space, f) for f in (1, rough_source(meshes), rough_source(meshes, 1))]
    assert tolerance * 1e-4 < max(errors) < tolerance


@pytest.mark.parallel
def test_a_tolerance_out_of_reach_gives_the_figure_reached():
    with pytest.raises(slod.ToleranceError, match="tolerance=1e-20 was not met") as caught:
        slod.create_space(create_problem(), tolerance=1e-20)
    assert f"{caught.value.reached:.1e}" in str(caught.value)
    assert error_of(caught.value.space) < 1e-10


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("arguments", "f"),
    [
        ({"boundary": [slod.Dirichlet(side(0, 0), 3)]}, 0),
        ({"boundary": [slod.Robin(side(0, 0), 0.7, 2.1)]}, 0),
        ({"boundary": [], "reaction": 2}, 6),
    ],
    ids=["dirichlet", "robin", "reaction"],
)
def test_a_constant_solution_neither_warns_nor_defeats_a_tolerance(arguments, f):
    problem = create_problem(create_pair(n=10), **arguments)
    space = slod.create_space(problem, tolerance=1e-3)
    assert space.layers <= 3
    assert space.solve(f).x.array == pytest.approx(3, rel=1e-4)


@pytest.mark.parallel
@pytest.mark.parametrize("create", [slod.Dirichlet, lambda where, u: slod.Robin(where, 1, u)])
def test_an_offset_in_the_data_costs_no_accuracy(create):
    meshes, results = create_pair(n=10), []
    for offset in 0, 293.15:
        inlet = create(side(0, 0), lambda x, offset=offset: offset + np.sin(3 * x[1]))
        space = slod.create_space(create_problem(meshes, boundary=[inlet]))
        results.append([error_of(space), space.estimate_error(1).localization])
    assert results[0][0] < 1e-2
    assert results[1] == pytest.approx(results[0], rel=1e-3)


@pytest.mark.parallel
def test_a_poor_solution_warns_and_a_good_one_does_not():
    problem = create_problem(create_pair(n=12), diffusion=1e-6)
    poor, values = slod.create_space(problem, 1), rough_values(problem.meshes)
    for call, f in (poor.solve, 1), (poor.solve_means, np.column_stack([0 * values, values])):
        with pytest.warns(slod.LocalizationWarning, match="more than layers=1") as caught:
            call(f)
        assert caught[0].filename == __file__
    with warnings.catch_warnings(action="ignore"):
        assert error_of(poor) > 0.1
    with warnings.catch_warnings(action="error"):
        assert error_of(slod.create_space(problem, 3)) < 0.01


@pytest.mark.parallel
@pytest.mark.parametrize("method", ["slod", "collocation"])
def test_a_missed_source_that_feeds_a_slow_mode_warns(method):
    meshes = create_pair("interval", 4, 2)
    x = ufl.SpatialCoordinate(meshes.fine)[0]
    problem = create_problem(meshes, diffusion=4e-3, velocity=2 * x - 0.9, reaction=1e-4)
    space, f = slod.create_space(problem, degree=1), ufl.exp(-(((x - 0.3) / 0.06) ** 2))
    with pytest.warns(slod.AccuracyWarning, match="miss much of f"):
        assert error_of(space, f, method) > 0.2
