"""The conservative form, against the balance of mass and closed forms."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem

import slod_fenicsx as slod
from slod_fenicsx._values.user_value import Field

from helpers import (
    CELL_TYPES,
    OBLIQUE,
    WORLD,
    check_spaces,
    create_curved,
    create_pair,
    create_problem,
    create_triangles,
    dirichlet_dofs,
    distort,
    dof_coordinates,
    integrate,
    relative_error,
    side,
    solve_plainly,
)

pytestmark = pytest.mark.parallel


@pytest.mark.parametrize("cell_type", CELL_TYPES)
def test_a_linear_solution_is_reproduced_with_supg(cell_type):
    meshes = create_pair(cell_type, 2, 1, move=distort)
    x, dim = ufl.SpatialCoordinate(meshes.fine), meshes.fine.topology.dim
    exact, b = 1 + 2 * x[0], ufl.as_vector([1 + each for each in x])
    boundary = [slod.Dirichlet(side(0, 0), 1), slod.Robin(side(0, 1), 1, 3 + 2e-3)]
    for velocity in b, lambda x: 1 + x[:dim]:
        problem = create_problem(
            meshes, diffusion=1e-3, velocity=velocity, boundary=boundary, conservative=True
        )
        u = problem.solve_fine(2 * b[0] + dim * exact)
        assert u.x.array == pytest.approx(1 + 2 * dof_coordinates(problem)[0], abs=1e-10)


def potential_flow(domain, family):
    """Return a velocity along x whose normal component jumps, or a Darcy flux."""
    if family == "P1":
        potential = fem.Function(fem.functionspace(domain, ("Lagrange", 1)))
        potential.interpolate(lambda x: x[0] + x[0] ** 2 / 2 + 0.1 * np.sin(3 * x[1]))
        return ufl.grad(potential)
    if family == "DG0":
        b = fem.Function(fem.functionspace(domain, ("DG", 0, (2,))))
        b.interpolate(lambda x: [1 + x[0] + 0.2 * np.sin(40 * x[1]), 0.3 * np.cos(9 * x[0])])
        return b
    cell = domain.basix_cell()
    element = basix.ufl.mixed_element(
        [basix.ufl.element(family, cell, 1), basix.ufl.element("DG", cell, 0)]
    )
    space = fem.functionspace(domain, element)
    (b, p), (w, q) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
    (x, y), n = ufl.SpatialCoordinate(domain), ufl.FacetNormal(domain)
    a = ((1 + x * y) * ufl.dot(b, w) - p * ufl.div(w) - q * ufl.div(b)) * ufl.dx
    return ufl.split(solve_plainly(a, x * ufl.dot(w, n) * ufl.ds, []))[0]


@pytest.mark.parametrize("which", ["coarse", "fine"])
@pytest.mark.parametrize(
    ("cell_type", "family"),
    [("triangle", "P1"), ("triangle", "DG0"), ("triangle", "BDM"), ("quadrilateral", "RT")],
)
def test_mass_balances(cell_type, family, which):
    meshes = create_pair(cell_type, 4, 2, move=distort)
    b = potential_flow(getattr(meshes, which), family)
    n = ufl.FacetNormal(meshes.fine)
    inlet = slod.Robin(side(0, 0), -ufl.dot(b, n), 1)
    problem = create_problem(
        meshes, diffusion=0.01, velocity=b, reaction=0.5, boundary=[inlet], conservative=True
    )
    assert problem._current_operator().coefficients.stabilized
    u = problem.solve_fine(2)
    flux = ufl.dot(Field("b", b, meshes._inner, [(2,)]).expression(), n)
    is_open = ufl.conditional(n[0] > -0.5, 1, 0)
    assert integrate(is_open * flux * u * ufl.ds + 0.5 * u * ufl.dx) == pytest.approx(3, rel=1e-11)


@pytest.mark.parametrize("is_curved", [False, True])
@pytest.mark.parametrize(("cell_type", "family"), [("triangle", "BDM"), ("quadrilateral", "RT")])
def test_a_coarse_darcy_flux_carries_a_constant(cell_type, family, is_curved):
    meshes = slod.create_mesh_pair(create_curved(cell_type, 4, 1 + is_curved, distort), 2)
    b = potential_flow(meshes.coarse, family)
    boundary = [slod.Dirichlet(side(0, 0), 300), slod.Robin(side(0, 1), 2, 600)]
    problem = create_problem(
        meshes, diffusion=0.01, velocity=b, boundary=boundary, conservative=True
    )
    assert problem.solve_fine(0).x.array == pytest.approx(300, rel=1e-11)
    load = problem._current_operator().load_of_one
    assert WORLD.allreduce(load.sum()) == pytest.approx(2)


def test_a_jet_with_no_derivative_outside():
    meshes = create_pair(n=4, refinements=2)
    x, y = ufl.SpatialCoordinate(meshes.fine)
    b = ufl.as_vector([ufl.sqrt(ufl.max_value(0.25 - x * y, 0)), 0])
    closed = slod.Robin(lambda x: True, -ufl.dot(b, ufl.FacetNormal(meshes.fine)), 0)
    problem = create_problem(
        meshes, diffusion=1e-3, velocity=b, reaction=1, boundary=[closed], conservative=True
    )
    assert integrate(problem.solve_fine(1) * ufl.dx) == pytest.approx(1, rel=1e-11)


def test_it_is_the_weak_form_of_dolfinx(folder):
    meshes = create_pair("triangle", 6, 3)
    b, n = potential_flow(meshes.fine, "P1"), ufl.FacetNormal(meshes.fine)
    boundary = [slod.Dirichlet(side(0, 0), 1), slod.Neumann(side(1, 1), 0.1)]
    arguments = {"diffusion": 0.1, "velocity": b, "boundary": boundary, "stabilization": None}
    problem = create_problem(meshes, **arguments, conservative=True)
    space = problem.function_space
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    a = ufl.dot(0.1 * ufl.grad(u) - b * u, ufl.grad(v)) * ufl.dx + ufl.dot(b, n) * u * v * ufl.ds
    load = v * ufl.dx + ufl.conditional(n[1] > 0.5, 0.1, 0) * v * ufl.ds
    bcs = [fem.dirichletbc(1.0, dirichlet_dofs(space, side(0, 0)), space)]
    for form in a, problem._equation.bilinear_form():
        plain = solve_plainly(form, load, bcs)
        assert relative_error(problem, problem.solve_fine(1), plain) < 1e-11
    assert problem._current_operator().load_of_one is None

    check_spaces(problem, folder)
    with pytest.raises(ValueError, match="does not match"):
        slod.load_space(folder / "space.h5", create_problem(meshes, **arguments))


@pytest.mark.parametrize("conservative", [False, True])
@pytest.mark.parametrize("flow", ["constant", "spreading", "wavy"])
def test_a_closed_vessel_needs_decay(flow, conservative):
    meshes = create_pair(n=4, refinements=2)
    (x, y), n = ufl.SpatialCoordinate(meshes.fine), ufl.FacetNormal(meshes.fine)
    b = {"constant": (1, 0.5), "spreading": (x, y), "wavy": (ufl.sin(3 * x + y), ufl.exp(x * y))}
    b = ufl.as_vector(b[flow])

    def define(decay):
        return create_problem(
            meshes,
            diffusion=0.1,
            velocity=b,
            reaction=decay if conservative or flow == "constant" else decay + ufl.div(b),
            boundary=[slod.Robin(lambda x: True, -ufl.dot(b, n), 0)],
            conservative=conservative,
        )

    with pytest.raises(ValueError, match="no unique solution: nothing leaves or decays"):
        define(0).solve_fine(1)
    for decay in 1e-3, 1e-6:
        mean = integrate(define(decay).solve_fine(1) * ufl.dx)
        assert mean == pytest.approx(1 / decay, rel=1e-3)


@pytest.mark.parametrize("conservative", [False, True])
def test_open_sides_leave_a_constant_free(conservative):
    meshes = create_pair(n=4, refinements=2)
    x, y = ufl.SpatialCoordinate(meshes.fine)
    for velocity in (1, 0.5), (-y, x), 0:
        arguments = {"velocity": velocity, "boundary": [], "conservative": conservative}
        with pytest.raises(ValueError, match="no unique solution: any constant can be added"):
            create_problem(meshes, **arguments).solve_fine(1)
        u = create_problem(meshes, reaction=1e-5, **arguments).solve_fine(1)
        assert u.x.array == pytest.approx(1e5, rel=1e-6)


def test_one_closed_part_of_two_is_found():
    points = np.array([[0, 0], [1, 0], [0, 1], [3, 0], [4, 0], [3, 1]], float)
    meshes = slod.create_mesh_pair(create_triangles(points, np.arange(6).reshape(2, 3)), 2)
    outflow = ufl.dot(ufl.as_vector(OBLIQUE), ufl.FacetNormal(meshes.fine))
    boundary = [slod.Dirichlet(side(0, 0), 0), slod.Robin(lambda x: x[0] > 2, -outflow, 0)]
    with pytest.raises(ValueError, match=r"nothing leaves or decays on the part .* x = \[3\.3"):
        create_problem(meshes, boundary=boundary).solve_fine(1)
