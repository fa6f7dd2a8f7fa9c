"""The two-level iteration: tolerances, measured errors, and operators that are not coercive."""

import logging
import warnings

import numpy as np
import pytest

import slod_fenicsx as slod
from slod_fenicsx._equation import fine_solve
from slod_fenicsx._equation.coefficient import Coefficient
from slod_fenicsx._iteration.two_level import TwoLevel

from flows import create_flow, gaussian, smooth_source
from helpers import (
    CELL_TYPES,
    WORLD,
    create_pair,
    create_problem,
    distort,
    error_of,
    mixed_boundary,
    own_midpoints,
    relative_error,
    side,
    swirl,
)

may_warn = pytest.mark.filterwarnings("ignore::slod_fenicsx.AccuracyWarning")
slow = pytest.mark.slow
one_step_late = pytest.mark.xfail(
    reason="Step 12 has an error of 3e-9, but the probes' margin asks for a 13th.",
    raises=pytest.fail.Exception,
)


@pytest.mark.parametrize(
    ("flow", "diffusion", "most_steps"),
    [
        ("rotating", 2**-7, (4, 7)),
        pytest.param("rotating", 1e-3, (9, 13), marks=slow),
        pytest.param("rotating", 1e-6, (36, 48), marks=slow),
        pytest.param("oblique", 1e-8, (30, 45), marks=slow),
        ("along the mesh", 1e-5, (40, 46)),
        pytest.param("closed", 1e-3, (12, 13), marks=[slow, one_step_late]),
        pytest.param("closed", 1e-5, (150, 150), marks=slow),
    ],
)
def test_eight_digits_in_few_steps(flow, diffusion, most_steps, caplog):
    meshes = create_pair(n=16)
    problem = create_flow(meshes, flow, diffusion)
    space, place = slod.create_space(problem, 1, degree=2), (0.43, 0.37)
    sources = smooth_source(meshes), gaussian(meshes, place, 0.01), slod.PointSource([place])
    steps = []
    for f in sources:
        with caplog.at_level(logging.INFO, "slod_fenicsx"):
            u = space.solve(f, tolerance=1e-8)
        steps.append(caplog.records[-1].args[0])
        assert relative_error(problem, u, problem.solve_fine(f)) < 1e-8
    if np.greater(steps, [*most_steps, most_steps[1]]).any():
        pytest.fail(f"the three sources took {steps} steps")


@may_warn
@pytest.mark.parallel
@pytest.mark.parametrize("cell_type", CELL_TYPES)
@pytest.mark.sweep(2)
def test_any_tolerance_in_a_poor_space_with_no_fine_solve(cell_type, monkeypatch):
    meshes = create_pair(cell_type, *((3, 1) if "hedron" in cell_type else (7, 2)), move=distort)
    problem = create_problem(meshes, velocity=swirl(meshes), boundary=mixed_boundary())
    f = [
        lambda x: np.sin(9 * x[0]),
        slod.PointSource([(0.4, 0.3, 0.6)[: meshes.fine.topology.dim]]),
    ]
    space, reference = slod.create_space(problem, 1), problem.solve_fine(f)
    monkeypatch.delattr(fine_solve.FineSystem, "__init__")
    for tolerance in 1e-1, 1e-4, 1e-9:
        assert relative_error(problem, space.solve(f, tolerance=tolerance), reference) < tolerance
    estimate = space.estimate_error(f, measured=True)
    assert estimate.total == pytest.approx(
        relative_error(problem, space.solve(f), reference), rel=0.2
    )
    own = estimate.indicator.x.array[: len(own_midpoints(meshes.coarse))]
    assert WORLD.allreduce(own @ own) == pytest.approx(estimate.total**2)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("arguments", "is_coercive"),
    [
        ({}, True),
        ({"boundary": [slod.Dirichlet(side(0, 0), 0)], "velocity": (1, 0)}, True),
        ({"boundary": [slod.Robin(side(0, 0), 1, 0)], "velocity": (1, 0)}, True),
        ({"boundary": [slod.Dirichlet(side(0, 1), 0)], "velocity": (1, 0)}, False),
        ({"boundary": [slod.Dirichlet(side(0, 1), 0)], "velocity": (1, 0), "diffusion": 5}, True),
        # The first eigenvalue of the diffusion is 2π²κ = 0.39.
        ({"reaction": -0.37, "velocity": 0}, True),
        ({"reaction": -0.42, "velocity": 0}, False),
        ({"velocity": lambda x: 0.5 - x[:2], "conservative": True}, False),
        ({"velocity": lambda x: 0.5 - x[:2]}, True),
        ({"velocity": lambda x: x[:2] - 0.5}, False),
    ],
)
def test_the_coarse_matrix_shows_whether_a_run_is_dissipative(arguments, is_coercive):
    space = slod.create_space(
        create_problem(create_pair(n=8, refinements=2), **arguments), 1, degree=2
    )
    assert (
        space._engines.coarse((Coefficient(1.0), Coefficient(0.0))).reduction.is_dissipative
        == is_coercive
    )


@pytest.mark.parallel
def test_an_open_inflow_is_judged_as_any_other_problem(monkeypatch):
    wall = [slod.Dirichlet(side(1, 1), 0)]
    problem = create_problem(create_pair(n=10), diffusion=0.013, velocity=(1, 0), boundary=wall)
    space = slod.create_space(problem, 1, degree=2)

    def f(x):
        return np.exp(-((x[0] - 0.15) ** 2 + (x[1] - 0.45) ** 2) / 0.003)

    with pytest.warns(slod.AccuracyWarning, match="tolerance"):
        error = error_of(space, f)
    assert 0.5 < space.estimate_error(f).total / error < 2
    assert space.estimate_error(f, measured=True).total == pytest.approx(error, rel=0.2)
    assert relative_error(problem, space.solve(f, tolerance=0.03), problem.solve_fine(f)) < 0.03
    # A source that the space resolves takes no iteration.
    better = slod.create_space(problem, 2, degree=2)
    monkeypatch.setattr(TwoLevel, "solve", None)
    assert error_of(better) < 0.02


@pytest.mark.parametrize("degree", [0, 2])
@pytest.mark.parametrize("diffusion", [1e-3, 1e-8])
def test_a_space_warns_where_the_fine_solve_refuses(diffusion, degree):
    meshes = create_pair("interval", 8)
    problem = create_problem(
        meshes, diffusion=diffusion, velocity=lambda x: 0.43 - x[:1], conservative=True
    )
    with pytest.raises(slod.SLODError, match="singular"):
        problem.solve_fine(1)
    space = slod.create_space(problem, 1, degree=degree)
    outputs = space.prepare_outputs(points=[0.5])
    for call, f in (space.solve, 1), (space.solve_means, np.ones(8)), (outputs, np.ones(8)):
        with pytest.warns(slod.AccuracyWarning, match="singular"):
            call(f)
    with pytest.raises(slod.ToleranceError, match="singular"):
        space.solve(1, tolerance=0.1)


@pytest.mark.parametrize("angle", [0.2, 0.5, 1])
def test_anisotropy_oblique_to_the_facets_is_not_underestimated(angle):
    meshes = create_pair("triangle", 6, move=lambda x: x ** [1.45, 2.1])
    axes = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    boundary = [slod.Dirichlet(side(0, 1), 0), slod.Robin(side(1, 0), 0.04, 0)]
    problem = create_problem(
        meshes, diffusion=axes * [270, 0.33] @ axes.T, velocity=0, boundary=boundary
    )
    space = slod.create_space(problem, 1, degree=1)
    with warnings.catch_warnings(action="ignore"):
        assert 0.5 < min(1, space.estimate_error(1).total) / error_of(space) < 10


def test_measured_must_be_a_flag():
    space = slod.create_space(create_problem(create_pair(n=3, refinements=1)))
    with pytest.raises(TypeError, match="measured must be True or False, got 'yes'"):
        space.estimate_error(1, measured="yes")


@pytest.mark.parametrize("diffusion", [0.02, 1e-5])
def test_the_steps_in_1d_do_not_grow_with_the_cells(diffusion, caplog):
    caplog.set_level("INFO", "slod_fenicsx")
    problem = create_problem(create_pair("interval", 1000, 1), diffusion=diffusion)
    f = slod.PointSource([0.3001])
    u = slod.create_space(problem, 1).solve(f, tolerance=1e-7)
    assert relative_error(problem, u, problem.solve_fine(f)) < 1e-7
    (steps,) = [each.args[0] for each in caplog.records if "iteration took" in each.msg]
    assert steps < 30
