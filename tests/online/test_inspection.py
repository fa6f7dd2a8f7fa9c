"""What a researcher looks at: basis functions, eigenvalues, weights and constants."""

import io
import logging
import sys

import numpy as np
import pytest

import slod_fenicsx as slod

from helpers import WORLD, create_pair, create_problem, own_midpoints, relative_error

pytestmark = pytest.mark.parallel


@pytest.mark.parametrize("selection", ["global", "weighted"])
def test_a_basis_function_answers_its_source_and_stays_in_its_patch(selection):
    problem = create_problem(create_pair(n=12))
    space = slod.create_space(problem, 3, selection=selection)
    cell = (0.47, 0.47)
    function, source = space.basis_function(cell), space.basis_source(cell)
    assert slod.compute_norms(problem, source).l2 == pytest.approx(1)
    assert relative_error(problem, function, problem.solve_fine(source)) < 1e-3

    patch = space.basis_patch(cell)
    assert slod.compute_norms(problem, patch).l2 ** 2 == pytest.approx(49 / 144)
    outside = patch.x.array[problem.meshes.parent_cells] == 0
    assert not function.x.array[problem.function_space.dofmap.list[outside]].any()


@pytest.mark.parametrize("n", [5, 21])
def test_riesz_constant_is_that_of_the_sources(n):
    space = slod.create_space(create_problem(create_pair(n=n, refinements=1)), 1)
    own = len(own_midpoints(space.problem.meshes.coarse))
    rows = np.column_stack([space.basis_source(i).x.array[:own] for i in range(space.dimension)])
    values = np.linalg.svd(np.vstack(WORLD.allgather(rows)) / n, compute_uv=False)
    assert space.riesz_constant == pytest.approx(max(values[0] ** 2, values[-1] ** -2), rel=1e-6)


def test_eigenvalues_in_1d_have_a_closed_form():
    # For −u″ = g on (0, 3H), a cell at t gives the slopes √H (1 − t/3H) and √H t/3H at the ends.
    problem = create_problem(create_pair("interval", 9, 4), diffusion=1, velocity=0)
    slopes = np.array([[5, 3, 1], [1, 3, 5]]) / 6 / 3
    expected = np.linalg.eigvalsh(slopes.T @ slopes)
    assert slod.create_space(problem, 1).patch_eigenvalues([0.5]) == pytest.approx(expected)


def test_eigenvalues_and_sigma_fall_with_the_layers():
    problem = create_problem(create_pair(n=12))
    spaces = [slod.create_space(problem, layers) for layers in (1, 2, 3)]
    least = [spaces[0].patch_eigenvalues((0.47, 0.47), layers)[0] for layers in (1, 2, 3)]
    for values in np.sqrt(least), [space.sigma for space in spaces]:
        assert (np.diff(np.log10(values)) < -1).all()


def test_weights_are_those_of_the_papers_figure():
    problem, _ = slod.create_example("constant_2d", 8, 16)
    weights = slod.create_space(problem, 1, selection="weighted").patch_weights((0.45, 0.45))
    squares = np.unique(np.concatenate(WORLD.allgather(weights.x.array)).round(9)) ** 2
    assert squares == pytest.approx([0, 0.0160, 0.1722, 0.3422, 7.3087, 9.7012], abs=1e-4)


@pytest.mark.parametrize("is_terminal", [False, True])
def test_progress_shows_once_and_on_a_terminal_only(is_terminal, monkeypatch):
    monkeypatch.setattr("slod_fenicsx._support.progress.BAR_DELAY", 999)
    monkeypatch.setattr(sys, "stderr", io.StringIO())
    sys.stderr.isatty = lambda: is_terminal
    slod.create_space(create_problem(), 2)
    assert ("Solving on patches" in sys.stderr.getvalue()) == (is_terminal and WORLD.rank == 0)


def test_a_long_phase_shows_progress_under_mpirun(monkeypatch):
    monkeypatch.setattr(sys, "stderr", io.StringIO())
    monkeypatch.setattr("slod_fenicsx._support.progress.BAR_DELAY", 0)
    slod.create_space(create_problem(), 2)
    assert ("Solving on patches" in sys.stderr.getvalue()) == (WORLD.size > 1 and WORLD.rank == 0)


def test_phases_are_logged_once(caplog):
    with caplog.at_level(logging.INFO, "slod_fenicsx"):
        space = slod.create_space(create_problem(), 2)
    for phase in space.timings:
        assert WORLD.allreduce(sum(line.startswith(phase) for line in caplog.messages)) >= 1
    assert bool(caplog.messages) == (WORLD.rank == 0)
