"""Quadrature rules read no coefficient on an interface, and keep a positive one positive."""

import basix
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from scipy import special

import slod_fenicsx as slod
from slod_fenicsx._support.quadrature import create_quadrature

from helpers import (
    CELL_TYPES,
    create_box,
    create_pair,
    create_problem,
    dof_coordinates,
    relative_error,
    side,
    tag_cells,
)


@pytest.mark.parametrize("cell_type", CELL_TYPES)
def test_every_rule_is_exact_with_interior_points_and_positive_weights(cell_type):
    kind, is_simplex = basix.CellType[cell_type], cell_type in ("triangle", "tetrahedron")
    for degree in range(1, 14):
        *_, points, weights = create_quadrature(kind, degree)
        largest = points.sum(axis=1) if is_simplex else points
        assert min(weights.min(), points.min(), 1 - largest.max()) > 0
        exact = 1 / np.prod(degree + 1 + np.arange(points.shape[1] if is_simplex else 1))
        assert weights @ points[:, 0] ** degree == pytest.approx(exact, rel=1e-12)


@pytest.mark.parallel
@pytest.mark.parametrize("element_degree", [1, 2, 3])
@pytest.mark.sweep(1)
def test_a_barrier_along_the_tetrahedra_does_not_leak(element_degree):
    problem = slod.ConvectionDiffusion(
        create_pair("tetrahedron", 2, 2),
        diffusion=lambda x: np.where((x[0] > 0.375) & (x[0] < 0.625), 1e-6, 1),
        velocity=(0, 0, 0),
        boundary=[slod.Dirichlet(side(0, end), end) for end in (0, 1)],
        element_degree=element_degree,
    )
    resistance = np.cumsum([0, 0.375, 0.25 / 1e-6, 0.375])
    exact = np.interp(
        dof_coordinates(problem)[0], [0, 0.375, 0.625, 1], resistance / resistance[-1]
    )
    assert problem.solve_fine(0).x.array == pytest.approx(exact, abs=1e-8)


def test_diffusion_with_a_jump_inside_the_tetrahedra_loses_energy():
    meshes = create_pair("tetrahedron", 2, 2)
    x = ufl.SpatialCoordinate(meshes.fine)[0]
    problem = slod.ConvectionDiffusion(
        meshes,
        diffusion=ufl.conditional(x > 0.4, 1, 1e-3),
        velocity=(0, 0, 0),
        boundary=[slod.Dirichlet(side(0, 1), 0)],
    )
    stepper, norms = problem.create_stepper(1e-3, 1 - x, scheme="euler"), []
    for time in 0.01 * np.arange(11):
        stepper.advance_to(time)
        norms.append(slod.compute_norms(problem, stepper.solution()).l2)
    assert (np.diff(norms) < 0).all()


@pytest.mark.parallel
def test_a_flux_that_jumps_at_a_vertex_is_read_on_either_side():
    """With 1 on half of the wall and no other flux, ∫ cu = 1/2."""
    wall = slod.Neumann(side(1, 0), lambda x: 1.0 * (x[0] <= 0.5))
    problem = create_problem(create_pair(n=4), velocity=(0, 0), reaction=1, boundary=[wall])
    means = problem.create_stepper(1, problem.solve_fine(0)).means()
    assert problem.meshes.fine.comm.allreduce(means.sum()) / 16 == pytest.approx(0.5, rel=1e-10)


@pytest.mark.parametrize("refinements", [1, 3])
def test_a_bessel_function_of_fractional_order_keeps_its_order(refinements):
    problem = create_problem(create_pair(n=4, refinements=refinements), diffusion=1)
    x = ufl.SpatialCoordinate(problem.meshes.fine)[0]
    expected = problem.solve_fine(lambda x: special.jv(0.5, 1 + x[0]))
    assert relative_error(problem, problem.solve_fine(ufl.bessel_J(0.5, 1 + x)), expected) < 1e-3
    with pytest.raises(ValueError, match=r"f holds.*bessel"):
        problem.solve_fine(ufl.bessel_J(0.5, x) * ufl.TestFunction(problem.function_space) * ufl.dx)


def test_a_saved_space_loads_under_another_default_rule(tmp_path, monkeypatch):
    def as_in_the_next_basix(cell, degree, rule=basix.QuadratureType.default, *more, **named):
        if cell == basix.CellType.tetrahedron and rule.name == "default" and 4 <= degree <= 8:
            rule = basix.QuadratureType.xiao_gimbutas
        return present(cell, degree, rule, *more, **named)

    meshes, present = create_pair("tetrahedron", 1, 2), basix.make_quadrature
    arguments = {"diffusion": lambda x: 1 + np.sin(5 * x[1]) / 2, "velocity": (1, 0, 0)}
    space = slod.create_space(slod.ConvectionDiffusion(meshes, **arguments), 1)
    space.save(tmp_path / "space.h5")
    monkeypatch.setattr(basix, "make_quadrature", as_in_the_next_basix)
    loaded = slod.load_space(tmp_path / "space.h5", slod.ConvectionDiffusion(meshes, **arguments))
    assert loaded.solve(1).x.array == pytest.approx(space.solve(1).x.array, abs=1e-12)


def test_tags_whose_topology_is_the_python_one(monkeypatch):
    """DOLFINx gives that one after 0.11."""
    wrapped = property(lambda tags: mesh.Topology(tags._cpp_object.topology))
    monkeypatch.setattr(mesh.MeshTags, "topology", wrapped)
    coarse = create_box("triangle", 2)
    meshes = slod.create_mesh_pair(coarse, 1, cell_tags=tag_cells(coarse, lambda x: x[0] < 0.5))
    assert meshes.cell_tags.values.sum() == 16


@pytest.mark.parallel
def test_a_form_on_the_users_own_space_and_a_negated_well():
    problem = create_problem(create_pair(n=4), diffusion=0.1)
    v = ufl.TestFunction(fem.functionspace(problem.meshes.fine, ("Lagrange", 1)))
    well = slod.PointSource([(0.3, 0.4)])
    for f, same in (v * ufl.dx, 1), (-well, -1 * well), (well / 2, 0.5 * well):
        assert relative_error(problem, problem.solve_fine(f), problem.solve_fine(same)) < 1e-12
