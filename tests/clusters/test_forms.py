"""A user's own form on clusters gives what plain DOLFINx gives, in all that a space does."""

import functools

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem

import slod_fenicsx as slod

import users_forms
from helpers import WORLD, cell_means, integrate, relative_error, solve_plainly
from users_forms import FORMS, convection, create_domain, elasticity, immobile_water, upwind

pytestmark = pytest.mark.parallel

POINTS = [(0.3, 0.6), (0.81, 0.22)]


def define(form, domain=None, count=16):
    domain = domain or create_domain()
    a, load, bcs = form(domain)
    return slod.VariationalProblem(a, bcs, meshes=slod.cluster_mesh(domain, count)), load, bcs


@functools.cache
def build(form):
    problem, load, bcs = define(form)
    return slod.create_space(problem, degree=2), load, bcs


def gap(u, reference):
    sizes = (
        np.abs(each).max(initial=0) for each in (u.x.array - reference.x.array, reference.x.array)
    )
    return np.divide(*(u.function_space.mesh.comm.allreduce(each, MPI.MAX) for each in sizes))


def name(form):
    return form.__name__


@pytest.mark.parametrize("form", FORMS, ids=name)
def test_solutions_are_those_of_plain_dolfinx(form):
    space, load, bcs = build(form)
    problem = space.problem
    reference, u = solve_plainly(problem.bilinear_form, load, bcs), space.solve(load)
    assert u.function_space is problem.function_space is reference.function_space
    assert gap(problem.solve_fine(load), reference) < 1e-10
    assert gap(u, reference) < 2e-2
    assert gap(space.solve(load, tolerance=1e-8), reference) < 1e-7
    error = relative_error(
        problem, u, reference, "l2" if form is users_forms.finite_volumes else "h1"
    )
    assert 1 / 3 < space.estimate_error(load).total / error < 3
    assert space.estimate_error(load, measured=True).total == pytest.approx(error, rel=0.3)


@pytest.mark.parametrize(
    ("cell_type", "n", "count"),
    [
        ("interval", 200, 10),
        ("tetrahedron", 10, 8),
        ("quadrilateral", 32, 15),
        ("hexahedron", 12, 8),
    ],
)
@pytest.mark.sweep(2)
def test_other_cells(cell_type, n, count):
    problem, load, bcs = define(convection, create_domain(cell_type, n), count)
    space, reference = (
        slod.create_space(problem, degree=2),
        solve_plainly(problem.bilinear_form, load, bcs),
    )
    assert gap(space.solve(load), reference) < 2e-2
    assert gap(space.solve(load, tolerance=1e-8), reference) < 1e-7


@pytest.mark.parametrize("form", [convection, upwind, immobile_water], ids=name)
def test_means_outputs_and_point_sources(form):
    space, load, _ = build(form)
    problem, shape = space.problem, space.problem.function_space.value_shape
    v, ones = (
        ufl.TestFunction(problem.function_space),
        ufl.as_tensor(np.ones(shape).tolist()) if shape else 1,
    )
    x = ufl.SpatialCoordinate(problem.meshes.fine)
    f, wanted = x[0] * x[1] * ones, {"points": POINTS, "functionals": [ufl.inner(ones, v) * ufl.dx]}
    u, rows = space.solve(f), space.project(f)
    stepper = problem.create_stepper(1, u)
    assert space.solve_means(rows) == pytest.approx(stepper.means(), abs=1e-8)
    assert stepper.means().shape[1:] == shape
    outputs = space.prepare_outputs(**wanted)(rows)
    assert outputs == pytest.approx(stepper.prepare_outputs(**wanted)(), abs=1e-8)
    assert outputs[-1] == pytest.approx(integrate(ufl.inner(ones, u) * ufl.dx))

    well = slod.PointSource([(0.2, 0.5)], np.ones(shape))
    assert gap(space.solve(well), problem.solve_fine(well)) < 2e-2
    exact = problem.create_stepper(1, problem.solve_fine([well, load])).prepare_outputs(**wanted)()
    assert space.prepare_outputs(**wanted, tolerance=1e-9)([well, load]) == pytest.approx(
        exact, abs=1e-7
    )


@pytest.mark.parametrize("form", [convection, upwind, immobile_water], ids=name)
def test_steps_are_those_of_plain_dolfinx_and_resume(form, folder):
    space, load, bcs = build(form)
    problem, a = space.problem, space.problem.bilinear_form
    (v, u), x = a.arguments(), ufl.SpatialCoordinate(problem.meshes.fine)
    old, mass = fem.Function(problem.function_space), (1 + x[0]) / 0.05 * ufl.dx(degree=3)
    ours, fine = (
        each.create_stepper(0.05, capacity=1 + x[0], scheme="euler") for each in (space, problem)
    )
    for step in range(4):
        if step == 2:
            for each, file in (ours, "ours.h5"), (fine, "fine.h5"):
                each.save(folder / file)
            ours, fine = (
                space.load_stepper(folder / "ours.h5"),
                problem.load_stepper(folder / "fine.h5"),
            )
        ours.step(load), fine.step(load)
        (integral,) = mass.integrals()
        forms = [
            ufl.Form([integral.reconstruct(integral.integrand() * ufl.inner(w, v))])
            for w in (u, old)
        ]
        old.x.array[:] = solve_plainly(a + forms[0], load + forms[1], bcs).x.array
    assert gap(fine.solution(), old) < 1e-9
    error = relative_error(problem, ours.solution(), old, "l2")
    assert error < min(2e-2, 5 * ours.estimate_error() + 1e-8)


@pytest.mark.parametrize("form", [convection, upwind, elasticity], ids=name)
def test_a_saved_space_loads_on_other_ranks(form, folder):
    space, load, _ = build(form)
    space.save(folder / "space.h5")
    problem, same_load, _ = define(form, create_domain(comm=MPI.COMM_SELF))
    loaded = slod.load_space(folder / "space.h5", problem)
    expected = space.prepare_outputs(points=POINTS)(load)
    assert loaded.prepare_outputs(points=POINTS)(same_load) == pytest.approx(expected, rel=1e-8)


def test_a_saved_space_refuses_another_mesh_or_matrix(folder):
    build(convection)[0].save(folder / "space.h5")
    changed = define(convection)[0]
    changed.bilinear_form.constants()[0].value *= 1 + 1e-6
    others = {
        "another matrix": changed,
        "another mesh": define(convection, create_domain(n=33))[0],
        "16 clusters, not .* 15 clusters": define(convection, count=15)[0],
        "other elements": define(users_forms.quadratic)[0],
        "Dirichlet dofs": slod.VariationalProblem(changed.bilinear_form, meshes=changed.meshes),
        "clusters or a VariationalProblem": slod.create_example("constant_2d", 4, 16)[0],
    }
    for message, problem in others.items():
        with pytest.raises(ValueError, match=message):
            slod.load_space(folder / "space.h5", problem)


@pytest.mark.parametrize("form", [convection, upwind, immobile_water], ids=name)
@pytest.mark.sweep(1)
def test_the_backends_agree_and_show_their_patches(form):
    space, load, _ = build(form)
    plain = slod.create_space(space.problem, degree=2, backend="submesh")
    assert gap(plain.solve(load), space.solve(load)) < 1e-3
    first, second = (each.solve_patch((0.1, 0.1), 1) for each in (space, plain))
    assert first.gram == pytest.approx(second.gram, abs=1e-9 * first.gram.max())
    response, cells = first.responses[0], first.mesh.topology.index_map(2).size_local
    assert cells == 2 * 32**2 // 16 * len(first.cells)
    if form is convection:  # The response solves the equation, so a(u, u) = (g, u) > 0.
        x = ufl.SpatialCoordinate(first.mesh)
        assert response.x.array.min() > -1e-3 * response.x.array.max()
        assert integrate(response * x[0] * ufl.dx) / integrate(response * ufl.dx) < 0.4
    function, index_map = space.basis_function(3), space.problem.function_space.dofmap.index_map
    assert space.basis_matrix().shape == (index_map.size_local, space.dimension)
    assert slod.compute_norms(space.problem, function).l2 > 0
    assert slod.compute_norms(space.problem, space.basis_source(3)).l2 == pytest.approx(1, rel=0.1)


def test_boundary_values_are_followed_and_coefficients_are_not():
    domain = create_domain()
    a, load, _ = convection(domain)
    level = fem.Constant(domain, 0.0)
    bcs = users_forms.inlet(a.arguments()[1].ufl_function_space(), level)
    space = slod.create_space(slod.VariationalProblem(a, bcs), degree=2)
    stepper, rows = space.create_stepper(10.0, scheme="euler"), space.project(0)
    for level.value in 300, 2:
        assert gap(space.solve(load), solve_plainly(a, load, bcs)) < 1e-3
        assert space.solve_means(rows) == pytest.approx(float(level))
        stepper.advance_to(stepper.time + 100)
        assert stepper.means() == pytest.approx(float(level), rel=1e-4)
    a.constants()[0].value = 0.1
    with pytest.raises(slod.StaleSpaceError, match="a has changed"):
        space.solve(load)
    assert gap(space.problem.solve_fine(load), solve_plainly(a, load, bcs)) < 1e-10


@pytest.mark.parametrize("form", [convection, users_forms.gradient_jumps], ids=name)
@pytest.mark.sweep(1)
def test_training_for_constants_in_the_form(form, folder):
    domain = create_domain()
    a, load, bcs = form(domain)
    (v, u), (eps,), decay = a.arguments(), a.constants(), fem.Constant(domain, 0.0)
    a += ufl.exp(decay * ufl.SpatialCoordinate(domain)[1]) * u * v * ufl.dx
    problem = slod.VariationalProblem(a, bcs, meshes=slod.cluster_mesh(domain, 9))
    ranges = {eps: (0.02, 0.1), decay: (0, 2)}
    slod.create_space(problem, degree=2).train(parameters=ranges, dt=0.05, modes=6).save(
        folder / "space.h5"
    )
    family = slod.load_space(folder / "space.h5", problem)
    ours, fine = (each.create_stepper(0.05) for each in (family, problem))
    for eps.value, decay.value in (0.021, 1.9), (0.09, 0.3):
        assert gap(family.solve(load), solve_plainly(a, load, bcs)) < 1e-2
        assert gap(family.solve(load, tolerance=1e-8), solve_plainly(a, load, bcs)) < 1e-7
        ours.step(load), fine.step(load)
        assert gap(ours.solution(), fine.solution()) < 2e-2


def test_the_fine_error_is_estimated():
    space, load, _ = build(convection)
    problem = space.problem
    a, better_load, bcs = convection(problem.meshes.fine, 3)
    error = relative_error(problem, problem.solve_fine(load), solve_plainly(a, better_load, bcs))
    assert space.estimate_fine_error(load) == pytest.approx(error, rel=0.4)


def test_a_closed_domain_has_steppers_that_keep_the_mass():
    domain = create_domain()
    _, u, v, b, f = users_forms.arguments(domain, ("Lagrange", 1))
    a = ufl.dot(0.1 * ufl.grad(u) - b * u, ufl.grad(v)) * ufl.dx
    space = slod.create_space(slod.VariationalProblem(a), degree=2)
    with pytest.raises(ValueError, match="nothing leaves"):
        space.solve(1)
    stepper = space.create_stepper(0.05, 2 + f)
    mass = stepper.prepare_outputs(functionals=[v * ufl.dx])
    before = mass()
    stepper.advance_to(0.5)
    assert mass() == pytest.approx(before, rel=1e-9)


def test_a_form_on_nested_meshes_has_their_coarse_cells():
    meshes = slod.create_mesh_pair(create_domain("quadrilateral", 4), 3)
    a, load, bcs = convection(meshes.fine)
    space = slod.create_space(slod.VariationalProblem(a, bcs, meshes=meshes), 1, degree=2)
    assert gap(space.solve(load), solve_plainly(a, load, bcs)) < 1e-2
    assert space.solve_means(space.project(1)) == pytest.approx(cell_means(meshes, space.solve(1)))


def test_files_and_pictures(folder):
    for form in convection, immobile_water:
        space, load, _ = build(form)
        u, indicator = space.solve(load), space.estimate_error(load).indicator
        slod.write_vtk(folder / "u.pvd", u, indicator, space.basis_patch(0))
        assert (folder / "u.pvd").exists()
    slod.plot.basis_function(build(convection)[0], (0.5, 0.5), folder / "basis.png")
    WORLD.barrier()
    assert (folder / "basis.png").exists()
