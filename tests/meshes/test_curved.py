"""Curved coarse cells, and the functions that live on them."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem

import slod_fenicsx as slod
from slod_fenicsx._meshes.points import interpolation_weights, locate
from slod_fenicsx._values.user_value import Field

from helpers import (
    CELL_TYPES,
    WORLD,
    check_spaces,
    create_curved,
    create_problem,
    distort,
    integrate,
    own_midpoints,
)

pytestmark = pytest.mark.parallel


def to_ring(x):
    """Take the unit square to a quarter of the ring 1 < r < 2."""
    angles = np.pi / 2 * x[:, 1]
    return (1 + x[:, :1]) * np.column_stack([np.cos(angles), np.sin(angles)])


def circle(radius):
    return lambda x: np.isclose(np.hypot(x[0], x[1]), radius, rtol=1e-9)


def create_radial_flow(cell_type, n, degree, refinements):
    """Return −Δu + 3 u_r / r = 0 on the ring, and its solution."""
    meshes = slod.create_mesh_pair(create_curved(cell_type, n, degree, to_ring), refinements)
    x = ufl.SpatialCoordinate(meshes.fine)
    boundary = [slod.Dirichlet(circle(1), 0), slod.Dirichlet(circle(2), 1)]
    velocity = 3 * x / ufl.dot(x, x)
    problem = slod.ConvectionDiffusion(meshes, diffusion=1, velocity=velocity, boundary=boundary)
    return problem, (ufl.dot(x, x) ** 1.5 - 1) / 7


@pytest.mark.parametrize(("cell_type", "degree"), [("triangle", 2), ("quadrilateral", 3)])
def test_the_error_on_a_ring_falls_as_h_squared(cell_type, degree):
    errors = []
    for refinements in 1, 2, 3:
        problem, exact = create_radial_flow(cell_type, 5, degree, refinements)
        errors.append(slod.compute_errors(problem, problem.solve_fine(0), exact).l2)
    assert -np.diff(np.log2(errors)) == pytest.approx(2, abs=0.1)


def test_a_space_on_a_ring(folder):
    problem, _ = create_radial_flow("triangle", 6, 2, 3)
    check_spaces(problem, folder)
    with pytest.raises(ValueError, match="another coarse mesh"):
        slod.load_space(folder / "space.h5", create_radial_flow("triangle", 6, 3, 3)[0])


def test_a_window_in_a_curved_wall_stays_open():
    meshes = slod.create_mesh_pair(create_curved("triangle", 1, 2, to_ring), 4)

    def wall(x):
        return (np.hypot(x[0], x[1]) < 1.02) & (np.abs(np.arctan2(x[1], x[0]) - 0.4) > 0.1)

    problem = create_problem(meshes, velocity=0, reaction=1, boundary=[slod.Neumann(wall, 1)])
    assert 1.1 < integrate(problem.solve_fine(0) * ufl.dx) < np.pi / 2 - 0.2


@pytest.mark.parametrize("cell_type", CELL_TYPES)
def test_volumes_and_points_are_those_of_the_fine_cells(cell_type):
    meshes = slod.create_mesh_pair(create_curved(cell_type, 2, 3, distort), 2)
    topology, template = meshes._inner.topology, meshes._inner.template
    assert topology.curvature.is_curved.all()
    v = ufl.TestFunction(fem.functionspace(meshes.fine, ("DG", 0)))
    volumes = fem.assemble_vector(fem.form(v * ufl.dx(degree=3))).array
    summed = np.bincount(meshes.parent_cells, volumes, len(topology.own))
    assert topology.volumes[topology.own] == pytest.approx(summed, rel=1e-12)

    cells, _ = locate(topology, "points", own_midpoints(meshes.fine))
    assert np.array_equal(cells, topology.own[meshes.parent_cells])
    points = np.random.default_rng(0).random((200, template.dim)).round(1)
    cells, reference = locate(topology, "points", points)
    nodes, weights = interpolation_weights(template, reference)
    corners = topology.node_coordinates(cells)[np.arange(len(cells))[:, None], nodes]
    assert (weights[:, None] @ corners)[:, 0] == pytest.approx(points, abs=1e-12)


def test_points_between_a_chord_and_its_arc():
    topology = slod.create_mesh_pair(create_curved("triangle", 2, 2, to_ring), 3)._inner.topology
    direction = np.array([[np.cos(np.pi / 8), np.sin(np.pi / 8)]])
    assert locate(topology, "points", 1.99 * direction)[0] >= 0
    with pytest.raises(ValueError, match="points must lie in the domain"):
        locate(topology, "points", 0.99 * direction)


def test_cells_with_the_same_corners_differ_by_their_curves():
    def bend_the_floor(x):
        return x - np.outer((x[:, 1] == 0) * np.sin(4 * np.pi * x[:, 0]) ** 2, [0, 0.02])

    meshes = slod.create_mesh_pair(create_curved("quadrilateral", 4, 2, bend_the_floor), 2)
    classes = create_problem(meshes)._current_operator().classes
    assert sorted(np.bincount(classes)) == [4, 12]


@pytest.mark.parametrize(
    ("cell_type", "family", "degree"),
    [
        ("interval", "DG", 4),
        ("triangle", "DG", 0),
        ("triangle", "DG", 4),
        ("quadrilateral", "DPC", 1),
        ("quadrilateral", "DPC", 4),
        ("tetrahedron", "DG", 3),
        ("hexahedron", "DPC", 2),
    ],
)
def test_legendre_functions_keep_their_reference_coordinates(cell_type, family, degree):
    meshes = slod.create_mesh_pair(create_curved(cell_type, 2, 2, distort), 1)
    nested, template = meshes._inner, meshes._inner.template
    variant = {"DG": {"lagrange_variant": basix.LagrangeVariant.legendre}}.get(
        family, {"dpc_variant": basix.DPCVariant.legendre}
    )
    element = basix.ufl.element(family, cell_type, degree, **variant)
    function = fem.Function(fem.functionspace(meshes.coarse, element))
    function.x.array[:] = np.random.default_rng(WORLD.rank).standard_normal(len(function.x.array))
    function.x.scatter_forward()

    point = 0.7 * template.midpoint
    field = Field("f", function, nested)
    values = field.sample(point, nested.children)[..., 0]
    reference = (template.hats_at(point) @ template.points[template.cells])[:, 0]
    for cell, symmetry in enumerate(nested.topology.own_symmetry):
        table = element.tabulate(0, template.unturn(reference, symmetry))[0]
        expected = table @ function.x.array[function.function_space.dofmap.list[cell]]
        assert values[cell] == pytest.approx(expected, abs=1e-10)
    if degree == 0:
        assert field.cellwise == pytest.approx(values[:, 0])


@pytest.mark.parametrize(
    ("cell_type", "family", "degree"),
    [
        ("quadrilateral", "RT", 2),
        ("quadrilateral", "BDM", 1),
        ("hexahedron", "RT", 1),
        ("tetrahedron", "BDM", 2),
        ("quadrilateral", "N1curl", 2),
        ("triangle", "iso", 1),
    ],
)
def test_functions_that_are_no_polynomials_keep_their_values(cell_type, family, degree):
    meshes = slod.create_mesh_pair(create_curved(cell_type, 2, 1, distort), 1)
    nested = meshes._inner
    b = fem.Function(fem.functionspace(meshes.coarse, (family, degree)))
    b.x.array[:] = np.random.default_rng(WORLD.rank).standard_normal(len(b.x.array))
    b.x.scatter_forward()
    point, cells = 0.7 * nested.template.midpoint, np.arange(nested.children.size)
    values = Field("b", b, nested, [b.ufl_shape]).sample(point, cells).ravel()
    x = nested.coordinates(cells, point)[:, 0]
    assert values == pytest.approx(b.eval(x, meshes.parent_cells, tol=1e-13).ravel(), abs=1e-8)
