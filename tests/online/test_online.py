"""The online phase: cell means, outputs, new boundary values and changed coefficients."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, jit
from ffcx.codegeneration import jit as ffcx_jit

import slod_fenicsx as slod
from slod_fenicsx._basis import functions as _basis
from slod_fenicsx._meshes import blocks as _blocks
from slod_fenicsx._support import linear as _linear

from helpers import (
    BACKENDS,
    CELL_TYPES,
    METHODS,
    cell_means,
    cellwise,
    create_pair,
    create_problem,
    distort,
    error_of,
    integrate,
    mixed_boundary,
    own_midpoints,
    relative_error,
    rough_values,
    side,
    swirl,
)

pytestmark = pytest.mark.parallel


@pytest.fixture(scope="module")
def space():
    meshes = create_pair(n=9, move=distort)
    problem = create_problem(meshes, velocity=swirl(meshes), boundary=mixed_boundary())
    return slod.create_space(problem, 3)


def forbid(monkeypatch, owner, name):
    def refuse(*_, **__):
        raise AssertionError(f"{name} was called")

    monkeypatch.setattr(owner, name, refuse)


@pytest.mark.parametrize("method", METHODS)
def test_boundary_data_are_lifted_for_every_method(space, method):
    assert error_of(space, 1, method) < 1e-4


def test_solve_means_gives_the_means_of_solve(space):
    meshes = space.problem.meshes
    values = np.column_stack([rough_values(meshes, seed) for seed in range(4)])
    batch = space.solve_means(values)
    assert batch.shape == values.shape
    for column, means in zip(values.T, batch.T, strict=True):
        expected = cell_means(meshes, space.solve(cellwise(meshes.coarse, column)))
        assert means == pytest.approx(expected, abs=1e-9)
        assert space.solve_means(column) == pytest.approx(expected, abs=1e-9)
    assert space.solve_means(values[:, :0]).shape == (len(values), 0)


def test_outputs_are_those_of_the_solution(space):
    meshes = space.problem.meshes
    v, x = ufl.TestFunction(space.problem.function_space), ufl.SpatialCoordinate(meshes.fine)
    functionals = [lambda w: x[0] * w * ufl.dx, lambda w: w.dx(1) * ufl.ds]
    outputs = space.prepare_outputs(points=[(0, 0.5)], functionals=[f(v) for f in functionals])
    values = rough_values(meshes)
    u = space.solve(cellwise(meshes.coarse, values))
    expected = [1 + np.sin(1.5), *(integrate(f(u)) for f in functionals)]
    assert outputs(values) == pytest.approx(expected)
    assert outputs(np.column_stack([values, values]))[:, 1] == pytest.approx(expected)


@pytest.mark.parametrize("cell_type", CELL_TYPES)
def test_point_values_of_a_linear_solution(cell_type):
    meshes = create_pair(cell_type, 2, 2, move=distort)
    slope = np.array([1.0, 2, 3])
    boundary = [slod.Dirichlet(lambda x: True, lambda x: slope @ x)]
    space = slod.create_space(create_problem(meshes, velocity=0, boundary=boundary), 3)
    dim = meshes.fine.topology.dim
    points = np.vstack([np.random.default_rng(0).random((20, dim)), np.ones(dim)])
    values = space.prepare_outputs(points=points)(0 * rough_values(meshes))
    assert values == pytest.approx(points @ slope[:dim], abs=1e-9)


def test_means_and_outputs_do_no_work_on_the_fine_mesh(space, monkeypatch):
    outputs, values = space.prepare_outputs(points=[(0.3, 0.4)]), rough_values(space.problem.meshes)
    expected = space.solve_means(values), outputs(values)
    for name in "combine", "test":
        forbid(monkeypatch, _basis.Basis, name)
    for name in "create_function", "assemble":
        forbid(monkeypatch, _blocks.Blocks, name)
    assert np.array_equal(space.solve_means(values), expected[0])
    assert np.array_equal(outputs(values), expected[1])


def test_new_values_of_a_source_compile_and_factor_nothing(space, monkeypatch):
    meshes = space.problem.meshes
    x, strength = ufl.SpatialCoordinate(meshes.fine), fem.Constant(meshes.fine, 1.0)

    def solve_all(a):
        strength.value = a
        sources = [a, strength * x[0], ufl.exp(-a * x[1]), lambda x: a * x[0]]
        return [space.solve(f, method).x.array for f in sources for method in METHODS]

    before = solve_all(2.5)
    for owner, name in (ffcx_jit, "compile_forms"), (jit, "ffcx_jit"), (_linear.Solver, "__init__"):
        forbid(monkeypatch, owner, name)
    for old, new in zip(before, solve_all(3.5), strict=True):
        assert np.abs(old - new).max() > 1e-4


@pytest.mark.parametrize("backend", BACKENDS)
def test_new_boundary_values_reuse_the_space(backend):
    meshes = create_pair()
    inflow = fem.Function(fem.functionspace(meshes.fine, ("P", 1)))
    flux = fem.Constant(meshes.fine, 0.0)
    boundary = [slod.Dirichlet(side(0, 0), inflow), slod.Neumann(side(1, 0), flux)]
    problem = create_problem(meshes, boundary=boundary)
    space = slod.create_space(problem, 3, backend=backend)
    outputs, none = space.prepare_outputs(points=[(0, 0.75)]), 0 * rough_values(meshes)
    assert outputs(none) == 0

    inflow.interpolate(lambda x: 2.0 * (x[1] > 0.43))
    assert outputs(none) == pytest.approx(2)
    assert error_of(space, 0) < 1e-4
    flux.value = 0.3
    assert space.solve_means(none) == pytest.approx(
        cell_means(meshes, problem.solve_fine(0)), rel=1e-3
    )
    inflow.x.array[:], flux.value = 0, 0
    assert not space.solve(0).x.array.any()


@pytest.mark.parametrize("name", ["diffusion", "velocity", "reaction"])
def test_a_changed_coefficient_is_refused(name):
    meshes = create_pair(n=5)
    function = cellwise(meshes.coarse, np.ones(len(own_midpoints(meshes.coarse))))
    constant = fem.Constant(meshes.fine, 0.05)
    problem = create_problem(meshes, diffusion=constant, velocity=(function, 1), reaction=0)
    if name == "reaction":
        problem = create_problem(meshes, reaction=function)
    space = slod.create_space(problem, 2)
    outputs, values = space.prepare_outputs(points=[(0.5, 0.5)]), rough_values(meshes)
    before = space.solve(1)

    # On one rank only, unless it is a Constant.
    changed = (
        constant.value if name == "diffusion" else function.x.array[: meshes.fine.comm.rank == 0]
    )
    changed *= 2
    for call in space.solve, space.estimate_error:
        with pytest.raises(slod.StaleSpaceError, match=name):
            call(1)
    for call in space.solve_means, outputs:
        with pytest.raises(slod.StaleSpaceError, match=name):
            call(values)
    assert error_of(slod.create_space(problem, 2)) < 1e-10
    assert relative_error(problem, before, problem.solve_fine(1)) > 1e-4
    changed /= 2
    assert np.array_equal(space.solve(1).x.array, before.x.array)


def test_a_spread_coarse_solver_gives_the_same_solution(space):
    spread = slod.create_space(space.problem, 3, coarse_options={})
    for method in METHODS:
        assert relative_error(space.problem, spread.solve(1, method), space.solve(1, method)) < 1e-8
