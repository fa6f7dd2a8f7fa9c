"""Point sources, forms, sums, narrow sources, and what the user is told of them."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import slod_fenicsx as slod
from slod_fenicsx._coarse.lift import Lifter
from slod_fenicsx._equation.smooth import integrate_smooth

from flows import create_flow, gaussian, smooth_source
from helpers import (
    CELL_TYPES,
    METHODS,
    WORLD,
    create_pair,
    create_problem,
    error_of,
    integrate,
    mixed_boundary,
    relative_error,
    rough_values,
    side,
)

POINT = slod.PointSource([(0.43, 0.37)])


@pytest.fixture(scope="module")
def space():
    return slod.create_space(
        create_flow(create_pair(n=16, refinements=4), "rotating", 2**-7), 1, degree=2
    )


@pytest.fixture(scope="module")
def small():
    return slod.create_space(
        create_problem(create_pair(n=6), boundary=mixed_boundary()), 1, degree=2
    )


@pytest.mark.parallel
def test_a_point_source_in_1d_gives_greens_function():
    problem = create_problem(create_pair("interval", 8, 3), diffusion=1, velocity=0)
    x = problem.function_space.tabulate_dof_coordinates()[:, 0]
    exact = sum(s * np.minimum(x * (1 - a), a * (1 - x)) for a, s in [(0.31, 2), (0.5, -1)])
    source = slod.PointSource([0.31, 0.5], [2, fem.Constant(problem.meshes.fine, -1.0)])
    assert problem.solve_fine(source).x.array == pytest.approx(exact, abs=1e-12)
    assert slod.create_space(problem, 1).solve(source).x.array == pytest.approx(exact, abs=1e-9)


@pytest.mark.parallel
@pytest.mark.parametrize("cell_type", CELL_TYPES[1:])
@pytest.mark.sweep(2)
def test_a_point_source_on_every_cell_type(cell_type):
    is_3d = cell_type.endswith("hedron")
    meshes = create_pair(cell_type, 3 if is_3d else 6, 2 if is_3d else 3)
    space = slod.create_space(create_problem(meshes, diffusion=0.1, boundary=mixed_boundary()), 2)
    points = np.array([(0.43, 0.37, 0.6), (1 / 3, 2 / 3, 1 / 3), (1, 0.2, 0.1)])[:, : 2 + is_3d]
    for method in METHODS:
        assert error_of(space, slod.PointSource(points, [1, -2, 3]), method) < 2e-3


def test_a_point_source_in_the_rotating_flow(space):
    assert error_of(space, POINT) < 5e-4


def test_a_wide_plume_is_not_followed(space, monkeypatch):
    monkeypatch.delattr(Lifter, "lift_flux")
    assert error_of(space, slod.PointSource([(0.1, 0.8)])) < 1e-4


@pytest.mark.slow
def test_a_thin_plume_is_followed(space):
    problem = create_flow(space.problem.meshes, "along the mesh", 1e-5)
    along = slod.create_space(problem, 2, degree=2)
    for source in POINT, slod.PointSource([(0.1, 0.8)]):
        error = error_of(along, source)
        assert error < 1e-2
        assert along.estimate_error(source).total > error / 3


def test_a_narrow_source_warns_or_meets_its_tolerance(space):
    problem, f = space.problem, gaussian(space.problem.meshes, (0.43, 0.37), 0.008)
    reference = problem.solve_fine(f)
    with pytest.warns(slod.AccuracyWarning, match=r"solve\(f, tolerance=.*degree=3") as caught:
        error = relative_error(problem, space.solve(f), reference)
    assert [type(each.message) for each in caught] == [slod.AccuracyWarning]
    estimate = space.estimate_error(f)
    assert estimate.localization < 1e-3 < error / 3 < estimate.source <= estimate.total < 3 * error
    assert 1e-7 < relative_error(problem, space.solve(f, tolerance=1e-3), reference) < 1e-3
    with pytest.raises(slod.ToleranceError, match=r"tolerance=1e-17.*rounding") as failure:
        space.solve(f, tolerance=1e-17)
    assert failure.value.space is space
    assert 1e-17 < failure.value.reached < 1e-10


@pytest.mark.parallel
def test_a_narrow_discharge_keeps_its_mass():
    coarse = mesh.create_rectangle(WORLD, [(0, 0), (25, 10)], (20, 8), mesh.CellType.quadrilateral)
    meshes, inlet = slod.create_mesh_pair(coarse, 3), [slod.Dirichlet(side(0, 0), 0)]
    space = slod.create_space(
        create_problem(meshes, diffusion=0.1, velocity=(1, 0), boundary=inlet)
    )
    f = gaussian(meshes, (6.3, 5.1), 0.1)
    for u in space.solve(slod.PointSource((6.3, 5.1))), space.solve(f, tolerance=1e-3):
        assert integrate(u * ufl.FacetNormal(meshes.fine)[0] * ufl.ds) == pytest.approx(1, abs=1e-3)
    with pytest.warns(slod.AccuracyWarning, match="more layers do not help"):
        space.solve(f)


@pytest.mark.parallel
def test_forms_and_lists(small):
    problem = small.problem
    f, v = smooth_source(problem.meshes), ufl.TestFunction(problem.function_space)
    for solve in small.solve, problem.solve_fine:
        assert relative_error(problem, solve(f * v * ufl.dx), solve(f)) < 1e-9
        parts = [solve(each).x.array - solve([]).x.array for each in (f, 2, POINT)]
        summed = solve([f * v * ufl.dx, [2, 3 * POINT]]).x.array - solve(0).x.array
        assert summed == pytest.approx(parts[0] + parts[1] + 3 * parts[2], abs=1e-7)
    line = ufl.SpatialCoordinate(problem.meshes.fine)[0] * v * ufl.ds
    u = small.solve(line, tolerance=1e-2)
    assert relative_error(problem, u, problem.solve_fine(line)) < 1e-2


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("create", "message"),
    [
        (lambda V: slod.PointSource([(2, 0.5)]), r"f.points must lie in the domain.*\[2.0, 0.5\]"),
        (lambda V: slod.PointSource([(0.5,)]), "f.points must have 2 coordinates"),
        (lambda V: slod.PointSource([(np.nan, 0)]), "f.points must be finite"),
        (lambda V: slod.PointSource([(0, 0)], [1, 2]), r"f.strengths.* 1 points, got \[1, 2\]"),
        (lambda V: slod.PointSource([(0, 0)], "1"), "f.strengths must hold real numbers"),
        (lambda V: slod.PointSource([(0, 0)], fem.Function(V)), "f.strengths must hold numbers"),
        (lambda V: ufl.TrialFunction(V) * ufl.TestFunction(V) * ufl.dx, "got a bilinear form"),
        (lambda V: fem.Function(V) * ufl.dx, "f must be a linear form.*got a functional"),
        (
            lambda V: ufl.TestFunction(fem.functionspace(V.mesh, ("P", 2))) * ufl.dx,
            "f must act on problem.function_space",
        ),
    ],
)
def test_bad_sources(small, create, message):
    f = create(small.problem.function_space)
    for solve in small.solve, small.estimate_error, small.problem.solve_fine:
        with pytest.raises((ValueError, TypeError), match=message):
            solve(f)


@pytest.mark.parallel
def test_prepared_functionals_follow_their_inputs(small):
    meshes, V = small.problem.meshes, small.problem.function_space
    factor, weight = fem.Constant(meshes.fine, 1.0), fem.Function(V)
    weight.x.array[:] = 1
    outputs = small.prepare_outputs(functionals=[factor * weight * ufl.TestFunction(V) * ufl.dx])
    before = outputs(rough_values(meshes))
    factor.value = 2
    weight.x.array[:] = 3
    assert outputs(rough_values(meshes)) == pytest.approx(6 * before)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("cell", "refinements", "degree"),
    [("quadrilateral", 4, 1), ("triangle", 3, 2), ("hexahedron", 2, 2), ("tetrahedron", 3, 1)],
)
@pytest.mark.sweep(2)
def test_the_coarse_rule_serves_smooth_sources_alone(cell, refinements, degree):
    meshes = create_pair(cell, n=3, refinements=refinements)
    problem = create_problem(meshes, diffusion=1, element_degree=degree)
    inner, x = problem._equation.meshes, ufl.SpatialCoordinate(meshes.fine)
    smooth = ufl.cos(x[1] / 2) * ufl.exp(x[0]) + ufl.div(ufl.dot(x, x) * x)
    v = ufl.TestFunction(inner.blocks.broken_space)
    assert integrate_smooth(smooth, inner.topology, 8) == pytest.approx(
        inner.blocks.assemble(smooth * v * ufl.dx(degree=8)), rel=1e-9, abs=1e-14
    )
    many = sum(ufl.sin(k / 200 * x[0]) for k in range(1, 200))
    assert integrate_smooth(many, inner.topology, 8) is not None
    # A peak of a sixth of a fine cell's width, in the middle of one.
    h = 2.0**-refinements / 3
    narrow = gaussian(meshes, (7.5 * h,) * len(x), h / 6)
    for f in smooth + narrow, abs(smooth), 1 / x[0]:
        assert integrate_smooth(f, inner.topology, 8) is None


def create_slow_mode(name):
    meshes, b = create_pair(n=12), ufl.as_vector([1, 0.5])
    closed = [slod.Robin(lambda x: True, -ufl.dot(b, ufl.FacetNormal(meshes.fine)), 0)]
    arguments = {
        "closed vessel": {"reaction": 1e-3, "boundary": closed},
        "natural walls": {"reaction": 1e-5, "boundary": []},
        "natural inflow": {"diffusion": 0.05, "boundary": [slod.Dirichlet(side(0, 1), 0)]},
    }
    return create_problem(meshes, **{"diffusion": 0.1, "velocity": b} | arguments[name])


@pytest.mark.parallel
@pytest.mark.parametrize("name", ["closed vessel", "natural walls", "natural inflow"])
@pytest.mark.sweep(1)
def test_a_slow_mode_is_seen(name):
    problem = create_slow_mode(name)
    reference, space = problem.solve_fine(1), slod.create_space(problem)
    with pytest.warns(slod.LocalizationWarning):
        assert relative_error(problem, space.solve(1), reference, "l2") > 0.1
    with pytest.warns(slod.LocalizationWarning):
        space.solve_means(1 + 0 * rough_values(problem.meshes))
    for arguments in {}, {"sources": [1]}:
        space = slod.create_space(problem, tolerance=1e-2, **arguments)
        assert relative_error(problem, space.solve(1), reference, "l2") < 1e-2


@pytest.mark.parallel
def test_a_penalty_on_the_boundary_costs_no_accuracy():
    meshes, errors = create_pair(n=8), []
    for penalty in 1, 1e8:
        boundary = [slod.Dirichlet(side(0, 0), 0), slod.Robin(side(1, 0), penalty, penalty)]
        space = slod.create_space(create_problem(meshes, boundary=boundary))
        errors.append(error_of(space))
        assert 1 / 3 < space.estimate_error(1).total / errors[-1] < 3
    assert errors[1] < 5 * errors[0]


def test_inexact_patch_solves_enter_the_estimate():
    options = {"ksp_type": "gmres", "pc_type": "ilu", "ksp_rtol": 1e-4}
    space = slod.create_space(create_problem(create_pair(n=6)), 3, petsc_options=options)
    assert 1 / 3 < space.estimate_error(1).total / error_of(space) < 10
    assert error_of(space) > 1e-7
