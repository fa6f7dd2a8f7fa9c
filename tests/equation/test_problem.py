"""The fine problem and the baselines, against plain DOLFINx and closed forms."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

import slod_fenicsx as slod

from helpers import (
    CELL_TYPES,
    cell_means,
    cellwise,
    create_pair,
    create_problem,
    dirichlet_dofs,
    distort,
    integrate,
    relative_error,
    side,
    solve_plainly,
    swirl,
    tag_facets,
)


def solve_galerkin(space, diffusion, velocity, f, reaction=0, delta=0):
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    w = v + delta * ufl.dot(velocity, ufl.grad(v))
    a = ufl.dot(diffusion * ufl.grad(u), ufl.grad(v))
    a += (ufl.dot(velocity, ufl.grad(u)) + reaction * u) * w
    bcs = [fem.dirichletbc(0.0, dirichlet_dofs(space), space)]
    return solve_plainly(a * ufl.dx, f * w * ufl.dx, bcs)


@pytest.mark.parametrize("cell_type", ["interval", "triangle", "hexahedron"])
def test_fine_solve_is_that_of_dolfinx(cell_type):
    meshes = create_pair(cell_type, 3, 2)
    x = ufl.SpatialCoordinate(meshes.fine)
    data = {"diffusion": 0.2 + x[0], "velocity": swirl(meshes), "reaction": 1 + x[0]}
    problem = slod.ConvectionDiffusion(meshes, **data)
    plain = solve_galerkin(problem.function_space, f=x[0] ** 2, **data)
    assert relative_error(problem, problem.solve_fine(x[0] ** 2), plain) < 1e-12


@pytest.mark.parallel
def test_tensor_diffusion_and_all_conditions_are_those_of_dolfinx():
    meshes = create_pair("quadrilateral", 4, 2)
    x, n = ufl.SpatialCoordinate(meshes.fine), ufl.FacetNormal(meshes.fine)
    diffusion, velocity = ufl.as_matrix([[1 + x[0], 0.3], [0.1, 0.5]]), swirl(meshes)
    boundary = [
        slod.Dirichlet(side(0, 0), x[1] ** 2),
        slod.Neumann(side(1, 1), ufl.dot(velocity, n)),
        slod.Robin(side(0, 1), 1 + x[1], lambda x: 2 * x[1]),
    ]
    problem = create_problem(meshes, diffusion=diffusion, velocity=velocity, boundary=boundary)

    space = problem.function_space
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    ds = ufl.ds(subdomain_data=tag_facets(meshes.fine, {1: side(1, 1), 2: side(0, 1)}))
    a = ufl.dot(diffusion * ufl.grad(u), ufl.grad(v)) + ufl.dot(velocity, ufl.grad(u)) * v
    load = v * ufl.dx + ufl.dot(velocity, n) * v * ds(1) + 2 * x[1] * v * ds(2)
    given = fem.Function(space)
    given.interpolate(lambda x: x[1] ** 2)
    bcs = [fem.dirichletbc(given, dirichlet_dofs(space, side(0, 0)))]
    plain = solve_plainly(a * ufl.dx + (1 + x[1]) * u * v * ds(2), load, bcs)
    assert relative_error(problem, problem.solve_fine(1), plain) < 1e-12


def test_supg_has_the_stated_parameter():
    diffusion, h = 1e-3, 1 / 16
    problem = create_problem(create_pair(n=4, refinements=2), diffusion=diffusion, velocity=(3, 4))
    delta = h / (2 * 5) * (1 - 2 * diffusion / (5 * h))
    plain = solve_galerkin(problem.function_space, diffusion, ufl.as_vector([3, 4]), 1, 0, delta)
    assert relative_error(problem, problem.solve_fine(1), plain) < 1e-12

    unstable = create_problem(problem.meshes, diffusion=1e-3, velocity=(3, 4), stabilization=None)
    plain = solve_galerkin(problem.function_space, diffusion, ufl.as_vector([3, 4]), 1)
    assert relative_error(problem, unstable.solve_fine(1), plain) < 1e-10


@pytest.mark.parametrize("cell_type", CELL_TYPES)
def test_linear_functions_are_reproduced(cell_type):
    meshes = create_pair(cell_type, 3, 1, move=distort)
    exact = lambda x: 1 + 2 * x[0]  # noqa: E731
    boundary = [slod.Dirichlet(lambda x: True, exact)]
    velocity = (1.5, 1, -1)[: meshes.fine.topology.dim]
    problem = create_problem(meshes, diffusion=1e-3, velocity=velocity, boundary=boundary)
    x = problem.function_space.tabulate_dof_coordinates().T
    assert problem.solve_fine(3).x.array == pytest.approx(exact(x), abs=1e-10)


@pytest.mark.parallel
def test_every_form_of_a_value_gives_the_same_problem():
    meshes = create_pair("triangle", 3, 2)

    def interpolated(domain, degree):
        function = fem.Function(fem.functionspace(domain, ("Lagrange", degree, (2,))))
        function.interpolate(lambda x: [x[1], np.ones_like(x[0])])
        return function

    x, one = ufl.SpatialCoordinate(meshes.fine), fem.Constant(meshes.fine, 1.0)
    forms = [
        (ufl.SpatialCoordinate(meshes.coarse)[1], one),
        lambda x: (x[1], 1),
        interpolated(meshes.fine, 1),
        interpolated(meshes.coarse, 2),
    ]
    problem = create_problem(meshes, diffusion=0.1, velocity=ufl.as_vector([x[1], 1]))
    expected = problem.solve_fine(1)
    for velocity, f in zip(forms, [one, lambda x: 1, np.float32(1), True], strict=True):
        u = create_problem(meshes, diffusion=0.1, velocity=velocity).solve_fine(f)
        assert u.x.array == pytest.approx(expected.x.array, abs=1e-12)


@pytest.mark.parametrize("divergence", [0, 2])
def test_the_conservative_form_conserves(divergence):
    meshes = create_pair("triangle", 4, 2)
    (x, y), n = ufl.SpatialCoordinate(meshes.fine), ufl.FacetNormal(meshes.fine)
    b = ufl.as_vector([1 + x + y, y] if divergence else [1 + y, x])
    inlet = slod.Robin(lambda x: np.isclose(x[0] * x[1], 0), -ufl.dot(b, n), 1)
    problem = create_problem(meshes, velocity=b, reaction=ufl.div(b), boundary=[inlet])
    u = slod.create_space(problem, 4).solve(ufl.div(b))
    outflow = integrate(ufl.conditional(x * y > 1e-9, u * ufl.dot(b, n), 0) * ufl.ds)
    assert outflow == pytest.approx(2 + divergence)


@pytest.mark.parallel
@pytest.mark.parametrize("delta", [0, 0.01])
def test_coarse_baselines_are_those_of_dolfinx(delta):
    problem = create_problem(velocity=(1, 0.5))
    space = fem.functionspace(problem.meshes.coarse, ("Lagrange", 1))
    plain = solve_galerkin(space, 0.02, ufl.as_vector([1, 0.5]), 1, delta=delta)
    ours = slod.solve_supg(problem, 1, delta) if delta else slod.solve_fem(problem, 1)
    assert relative_error(problem, ours, plain) < 1e-11


@pytest.mark.parallel
def test_ideal_method_solves_for_the_cell_means():
    problem = create_problem()
    meshes = problem.meshes
    f = ufl.SpatialCoordinate(meshes.fine)[0] ** 2
    expected = problem.solve_fine(cellwise(meshes.coarse, cell_means(meshes, f)))
    assert relative_error(problem, slod.solve_ideal(problem, f), expected) < 1e-12


@pytest.mark.parallel
def test_norms_of_a_closed_form():
    problem = create_problem(diffusion=0.25)
    x, y = ufl.SpatialCoordinate(problem.meshes.fine)
    expected = (1 / 3, (2 / 3) ** 0.5, (0.25 * 2 / 3 + 1 / 9) ** 0.5)
    assert slod.compute_norms(problem, x * y) == pytest.approx(expected)
    assert slod.compute_errors(problem, 2 * x * y, lambda x: x[0] * x[1]) == pytest.approx(expected)
