"""Fine elements of any degree, and the error against the PDE's solution."""

import numpy as np
import pytest
import pyvista
import ufl
from dolfinx import fem

import slod_fenicsx as slod

from flows import create_flow, smooth_source
from helpers import (
    BACKENDS,
    create_curved,
    create_pair,
    create_problem,
    dirichlet_dofs,
    distort,
    error_of,
    integrate,
    mixed_boundary,
    relative_error,
    side,
    solve_plainly,
    swirl,
)
from stepping_helpers import follow


def slow(*arguments):
    return pytest.param(*arguments, marks=pytest.mark.slow)


DEGREES = [("interval", 6), ("triangle", 3), slow("triangle", 6), slow("quadrilateral", 2)]
DEGREES += [
    slow("quadrilateral", 5),
    slow("tetrahedron", 2),
    slow("tetrahedron", 4),
    slow("hexahedron", 3),
]


def manufacture(meshes, exact, diffusion, degree, conservative=False):
    b = swirl(meshes)
    convection = ufl.div(b * exact) if conservative else ufl.dot(b, ufl.grad(exact))
    walls = [slod.Dirichlet(lambda x: True, exact)]
    arguments = {
        "velocity": b,
        "boundary": walls,
        "element_degree": degree,
        "conservative": conservative,
    }
    return create_problem(meshes, diffusion=diffusion, **arguments), convection - ufl.div(
        diffusion * ufl.grad(exact)
    )


@pytest.mark.parametrize(("cell_type", "degree"), DEGREES)
def test_supg_reproduces_a_polynomial_of_the_degree(cell_type, degree):
    meshes = create_pair(cell_type, 2, 1)
    x = ufl.SpatialCoordinate(meshes.fine)
    exact = (1 + sum(x[i] / (i + 2) for i in range(len(x)))) ** degree
    problem, f = manufacture(meshes, exact, 1e-3 * (1 + x[0]), degree, conservative=degree % 2 == 0)
    assert problem._current_operator().coefficients.stabilized
    assert relative_error(problem, problem.solve_fine(f), exact) < 1e-10


@pytest.mark.parametrize(("cell_type", "degree"), DEGREES)
def test_the_rates_and_the_estimate_of_the_fine_error(cell_type, degree):
    sizes, errors = np.array([3, 5] if "hedron" in cell_type else [4, 8]), []
    for n in sizes:
        meshes = create_pair(cell_type, n, 0 if degree > 2 else 1)
        x = ufl.SpatialCoordinate(meshes.fine)
        exact = ufl.sin(1 + sum(5 * x[i] / (i + 1) for i in range(len(x))))
        problem, f = manufacture(meshes, exact, 1.0, degree)
        errors.append(slod.compute_errors(problem, problem.solve_fine(f), exact)[:2])
        if n == sizes[0]:
            truth = errors[0][1] / slod.compute_norms(problem, exact).h1
            assert slod.create_space(problem, 1).estimate_fine_error(f) == pytest.approx(
                truth, rel=0.3
            )
    rates = -np.polyfit(np.log(sizes), np.log(errors), 1)[0]
    assert rates == pytest.approx([degree + 1, degree], abs=0.25)


@pytest.mark.parallel
@pytest.mark.parametrize(("diffusion", "refinements"), [(0.02, 4), (1e-5, 3)])
@pytest.mark.sweep(1)
def test_the_fine_error_of_a_boundary_layer_at_degree_one(diffusion, refinements):
    """This is the problem of Eriksson and Johnson."""
    meshes, root = create_pair(n=8, refinements=refinements), np.hypot(1, 2 * np.pi * diffusion)
    x, y = ufl.SpatialCoordinate(meshes.fine)
    fast, slow = (1 + root) / (2 * diffusion), (1 - root) / (2 * diffusion)
    exact = ufl.sin(ufl.pi * y) * (ufl.exp(fast * (x - 1)) - ufl.exp(slow * (x - 1)))
    walls = [slod.Dirichlet(lambda x: True, exact)]
    problem = create_problem(meshes, diffusion=diffusion, velocity=(1, 0), boundary=walls)
    space = slod.create_space(problem, 1, degree=2)
    if diffusion > 1e-3:
        truth = relative_error(problem, problem.solve_fine(0), exact)
        assert space.estimate_fine_error(0) == pytest.approx(truth, rel=0.2)
    else:
        assert space.estimate_fine_error(0) > 0.3
    assert space.estimate_fine_error(slod.PointSource([(0.3, 0.4)])) == np.inf


@pytest.mark.parallel
def test_the_fine_solve_is_that_of_dolfinx():
    meshes = create_pair("triangle", 3, 1, move=distort)
    boundary = [
        slod.Dirichlet(side(0, 0), 1),
        slod.Robin(side(0, 1), 0.5, 0.2),
        slod.Neumann(side(1, 1), 3),
    ]
    problem = create_problem(
        meshes, diffusion=1, velocity=(1, 2), boundary=boundary, element_degree=3
    )
    V, x = fem.functionspace(meshes.fine, ("Lagrange", 3)), ufl.SpatialCoordinate(meshes.fine)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    right, top = (ufl.conditional(each > 1 - 1e-12, 1, 0) for each in x)
    a = (
        ufl.dot(ufl.grad(u), ufl.grad(v)) + (u.dx(0) + 2 * u.dx(1)) * v
    ) * ufl.dx + 0.5 * right * u * v * ufl.ds
    load = x[0] * v * ufl.dx + (0.2 * right + 3 * top) * v * ufl.ds
    plain = solve_plainly(a, load, [fem.dirichletbc(1.0, dirichlet_dofs(V, side(0, 0)), V)])
    assert problem.function_space.ufl_element() == V.ufl_element()
    assert relative_error(problem, problem.solve_fine(x[0]), plain) < 1e-11


@pytest.mark.parallel
@pytest.mark.parametrize("backend", [BACKENDS[0], slow(BACKENDS[1])])
def test_everything_works_on_curved_cubic_elements(backend, folder):
    meshes = slod.create_mesh_pair(create_curved("quadrilateral", 4, 2, distort), 1)
    arguments = {"diffusion": 0.1, "boundary": mixed_boundary(), "conservative": True}
    problem = create_problem(meshes, element_degree=3, **arguments)
    space = slod.create_space(problem, 1, degree=2, backend=backend)
    f = [1, slod.PointSource([(0.3, 0.4)])]
    assert error_of(space, f) < 1e-3
    assert error_of(slod.create_space(problem, 2, selection="weighted", backend=backend)) < 0.05
    assert follow(space) < 1e-3
    for baseline in slod.solve_fem, slod.solve_supg:
        assert 0.01 < relative_error(problem, baseline(problem, 1), space.solve(1), "l2") < 0.3

    u, v = space.solve(1), ufl.TestFunction(problem.function_space)
    outputs = space.prepare_outputs(functionals=[v * ufl.dx])
    assert outputs(np.ones(len(meshes.parent_cells) // 4)) == pytest.approx(integrate(u * ufl.dx))
    space.save(folder / "space.h5")
    assert relative_error(problem, slod.load_space(folder / "space.h5", problem).solve(1), u) < 1e-9
    with pytest.raises(ValueError, match="element_degree=3, not 2"):
        slod.load_space(folder / "space.h5", create_problem(meshes, element_degree=2, **arguments))


@pytest.mark.parametrize(
    ("cell_type", "degree"),
    [("interval", 5), ("triangle", 4), ("quadrilateral", 6), ("tetrahedron", 4), ("hexahedron", 3)],
)
def test_paraview_gets_lagrange_cells(cell_type, degree, tmp_path):
    meshes, random = create_pair(cell_type, 1, 1), np.random.default_rng(0)
    u = fem.Function(fem.functionspace(meshes.fine, ("Lagrange", degree)))
    u.name, weights = "u", np.array([1, 0.7, -0.4])
    u.interpolate(lambda x: (weights @ x) ** degree)
    slod.write_vtk(tmp_path / "u.pvd", u)
    grid = pyvista.read(tmp_path / "u.pvd")[0]
    cell, point, shapes = grid.GetCell(0), [0.0] * 3, [0.0] * grid.GetCell(0).GetNumberOfPoints()
    assert "Lagrange" in cell.GetClassName()
    cell.InterpolateFunctions(random.uniform(0.1, 0.3, 3), shapes)
    nodes = grid.get_cell(0).point_ids
    point = shapes @ grid.points[nodes]
    assert shapes @ grid["u"][nodes] == pytest.approx((weights @ point) ** degree, abs=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(("element_degree", "degree", "bound"), [(4, 2, 6e-4), (6, 3, 5e-6)])
def test_the_rotating_flow_against_the_pde(element_degree, degree, bound):
    """Q6 on a mesh twice as fine stands in for the PDE; its own error is under 1e-7."""
    meshes, finer = create_pair(n=16, refinements=2), create_pair(n=16, refinements=3)
    space = slod.create_space(
        create_flow(meshes, "rotating", 2**-7, element_degree=element_degree), 1, degree=degree
    )
    problem = create_flow(finer, "rotating", 2**-7, element_degree=6)
    u = fem.Function(problem.function_space)
    cells = np.arange(len(finer.parent_cells), dtype=np.int32)
    ours = space.solve(smooth_source(meshes))
    u.interpolate_nonmatching(
        ours,
        cells,
        fem.create_interpolation_data(u.function_space, ours.function_space, cells, padding=1e-12),
    )
    error = relative_error(problem, u, problem.solve_fine(smooth_source(finer)))
    assert error < bound
    assert space.estimate_fine_error(smooth_source(meshes)) == pytest.approx(error, rel=0.2)


@pytest.mark.parallel
@pytest.mark.parametrize("value", [0, 7, 10**9, 2.0, True, "2", None])
def test_a_bad_element_degree(value):
    with pytest.raises(
        (TypeError, ValueError), match=f"element_degree .* 1 to 6 in 2D, got {value!r}"
    ):
        create_problem(create_pair(n=2, refinements=1), element_degree=value)


@pytest.mark.parallel
def test_the_nodes_must_tell_the_sources_apart():
    meshes = create_pair("interval", 4, 0)
    with pytest.raises(
        ValueError, match=r"degree=0 needs at least 1 refinements.*element_degree=2"
    ):
        slod.create_space(create_problem(meshes))
    with pytest.raises(ValueError, match=r"element_degree=5.*up to degree=2"):
        slod.create_space(create_problem(meshes, element_degree=4), degree=3)
    assert error_of(slod.create_space(create_problem(meshes, element_degree=5), 1, degree=3)) < 1e-9
