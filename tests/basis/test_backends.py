"""The two backends, patch by patch. These tests reach below the public interface."""

import numpy as np
import pytest
import ufl

import slod_fenicsx as slod
from slod_fenicsx._interface.patches import Patches
from slod_fenicsx._responses.interiors import Interiors
from slod_fenicsx._responses.layout import find_congruent
from slod_fenicsx._responses.solver import PatchSolver

from helpers import (
    BACKENDS,
    CELL_TYPES,
    WORLD,
    create_pair,
    create_problem,
    distort,
    error_of,
    mixed_boundary,
    relative_error,
    swirl,
)


def solve_patches(interiors, patches, backend):
    """Return each patch's responses to its sources and a load, their fluxes, and their weights."""
    solver, width = (
        PatchSolver(interiors, patches, backend),
        interiors.operator.template.num_skeleton,
    )
    if backend == "submesh":
        solver.condensed.table[:] = np.nan  # It is no yardstick if it reads these.
    solved = solver.solve(lambda _, cells: 1e-2 * np.cos(np.add.outer(cells, np.arange(width))))
    return {
        each.number: (each.values, each.residual[: len(each.layout.rim)], each.derivative_weights)
        for each in solved
    }


@pytest.mark.parallel
@pytest.mark.parametrize("cell_type", CELL_TYPES)
@pytest.mark.parametrize("degree", [0, 2])
def test_backends_agree_to_rounding(cell_type, degree):
    is_3d = cell_type.endswith("hedron")
    meshes = create_pair(cell_type, 4 if is_3d else 6, 1 if is_3d else 3, move=distort)
    problem = create_problem(meshes, velocity=swirl(meshes), boundary=mixed_boundary())
    operator = problem._current_operator()
    patches = Patches(operator.topology, 1).maximal()[:12]
    interiors = Interiors(operator, operator.meshes.polynomials(degree))
    first, second = (solve_patches(interiors, patches, backend) for backend in BACKENDS)
    assert first.keys() == second.keys() == set(range(len(patches)))
    for index in first:
        for one, other in zip(first[index], second[index], strict=True):
            assert np.abs(one - other).max() < 1e-11 * np.abs(other).max()


@pytest.mark.parallel
@pytest.mark.filterwarnings("ignore::slod_fenicsx.LocalizationWarning")
@pytest.mark.parametrize("cell_type", CELL_TYPES)
@pytest.mark.sweep(2)
def test_backends_are_equally_accurate(cell_type):
    n, refinements, layers = {"tetrahedron": (3, 2, 2), "hexahedron": (4, 2, 1)}.get(
        cell_type, (7, 3, 2)
    )
    meshes = create_pair(cell_type, n, refinements, move=distort)
    problem = create_problem(meshes, velocity=swirl(meshes), boundary=mixed_boundary())
    spaces = [slod.create_space(problem, layers, backend=each) for each in BACKENDS]
    assert [space.backend for space in spaces] == BACKENDS
    # Rounding may break a tie in the selection either way, so the spaces need not be the same.
    first, second = map(error_of, spaces)
    assert first == pytest.approx(second, rel=0.5, abs=1e-10)
    assert first < relative_error(problem, slod.solve_supg(problem, 1), problem.solve_fine(1)) / 3


def count_distinct(problem, layers):
    operator = problem._current_operator()
    return len(find_congruent(operator, Patches(operator.topology, layers).maximal()))


def test_congruence_follows_the_data():
    meshes = create_pair(n=10, refinements=1)
    x, _ = ufl.SpatialCoordinate(meshes.fine)
    assert count_distinct(create_problem(meshes), 2) == 9
    assert count_distinct(create_problem(meshes, velocity=lambda x: (1, 2)), 2) == 9
    assert count_distinct(create_problem(meshes, velocity=(1, x)), 2) == 6 * 3
    assert count_distinct(create_problem(meshes, velocity=(1, 1 + 1e-9 * x)), 2) == 6 * 3
    assert count_distinct(create_problem(meshes, velocity=swirl(meshes)), 2) == 6 * 6
    assert count_distinct(create_problem(create_pair("hexahedron", 6, 1)), 1) == 27


def test_petsc_options_reach_the_patch_solver():
    problem = create_problem()
    options = {"ksp_type": "gmres", "pc_type": "ilu", "ksp_rtol": 1e-13}
    space = slod.create_space(problem, 2, petsc_options=options)
    assert space.backend == "submesh"
    assert relative_error(problem, space.solve(1), slod.create_space(problem, 2).solve(1)) < 1e-4
    with pytest.raises(slod.LocalSolveError, match="petsc_options"):
        slod.create_space(problem, 2, petsc_options=options | {"ksp_max_it": 2})


def test_an_inexact_solve_reports_the_residual_of_the_function_that_is_kept():
    operator = create_problem()._current_operator()
    interiors = Interiors(operator, operator.meshes.polynomials(0))
    patches = Patches(operator.topology, 1).around(np.array([27]))
    solver = PatchSolver(interiors, patches, "submesh", {"pc_type": "ilu", "ksp_rtol": 1e-2})
    (solved,), (table, rows) = solver.solve(), solver.condensed
    traces = np.hstack([solved.values[solved.layout.nodes], np.diag(solved.scales)[:, None]])
    residual = np.zeros_like(solved.values)
    np.add.at(residual, solved.layout.nodes, table[rows[solved.cells]] @ traces)
    assert np.abs(residual[solved.layout.inner]).max() > 1e-6
    assert solved.residual == pytest.approx(residual[solved.checked], abs=1e-14)


@pytest.mark.parallel
@pytest.mark.parametrize("overlap", [1, 0.85])
def test_each_cells_patch_lies_in_a_kept_one(overlap):
    topology = create_problem(create_pair("tetrahedron", 4, 1))._current_operator().topology
    patches = Patches(topology, 1)
    kept = [each for part in WORLD.allgather(patches.maximal(overlap)) for each in part]
    assert sum(each.absorbed for each in kept) == 384
    assert len(kept) == 288 if overlap == 1 else len(kept) < 144
    sets = [set(each.cells) for each in kept]
    assert all(any(map(set(each.cells).issubset, sets)) for each in patches.around(np.arange(384)))
