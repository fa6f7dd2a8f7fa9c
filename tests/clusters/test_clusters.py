"""Clusters of any mesh, coefficients on them, and what is refused."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import slod_fenicsx as slod

from helpers import (
    WORLD,
    create_box,
    create_cells,
    create_curved,
    create_problem,
    dirichlet_dofs,
    error_of,
    own_midpoints,
    relative_error,
    side,
    solve_plainly,
)
from stepping_helpers import follow
from users_forms import convection, create_domain, elasticity, inlet

pytestmark = pytest.mark.parallel


@pytest.mark.parametrize("count", [1, 7, 24])
def test_clusters_are_equal_in_size_and_the_same_on_any_partition(count):
    def by_place(comm):
        meshes = slod.cluster_mesh(domain := create_domain(n=12, comm=comm), count)
        assert (meshes.fine, meshes.coarse, meshes.refinements) == (domain, None, None)
        assert isinstance(meshes, slod.MeshPair)
        rows = np.vstack(
            comm.allgather(np.column_stack([own_midpoints(domain), meshes.parent_cells]))
        )
        return rows[np.lexsort(rows.T[:2].round(9)), -1].astype(int)

    clusters = by_place(WORLD)
    assert (clusters == by_place(MPI.COMM_SELF)).all()
    assert (len(np.bincount(clusters)), np.ptp(np.bincount(clusters)) <= 1) == (count, True)


@pytest.mark.parametrize("cell_type", ["triangle", "quadrilateral"])
def test_points_are_found_in_curved_cells(cell_type):
    def to_ring(x):
        return (1 + x[:, :1]) * np.column_stack([np.cos(3 * x[:, 1]), np.sin(3 * x[:, 1])])

    problem = create_problem(
        slod.cluster_mesh(create_curved(cell_type, 6, 2, to_ring), 2), element_degree=2
    )
    # The first lies between a cell's curved side and its chord.
    points = to_ring(np.array([[0.999, 1 / 24], [0.3, 0.7]]))
    read = problem.create_stepper(1, lambda x: x[0] + 2 * x[1]).prepare_outputs(points=points)
    assert read() == pytest.approx(points @ [1, 2], rel=1e-10)
    with pytest.raises(ValueError, match="must lie in the domain"):
        problem.solve_fine(slod.PointSource(to_ring(np.array([[-0.002, 1 / 24]]))))
    assert error_of(slod.create_space(problem, degree=2)) < 1e-2


def test_a_mesh_in_two_parts():
    square = create_domain(n=16, comm=MPI.COMM_SELF)
    x, cells = square.geometry.x[:, :2], square.geometry.dofmaps[0]
    element = square.ufl_domain().ufl_coordinate_element()
    domain = create_cells(
        np.vstack([x, x + np.array([2, 0])]), np.vstack([cells, cells + len(x)]), element
    )
    meshes, inlets = (
        slod.cluster_mesh(domain, 12),
        [slod.Dirichlet(side(0, each), 1) for each in (0, 2)],
    )
    assert (
        error_of(
            slod.create_space(create_problem(meshes, velocity=(1, 0), boundary=inlets), degree=2)
        )
        < 1e-2
    )
    with pytest.raises(ValueError, match=r"on the part of the domain around x = \[2"):
        create_problem(meshes, boundary=inlets[:1]).solve_fine(1)


def test_coefficients_on_clusters_give_the_problem_of_nested_meshes():
    nested = slod.create_mesh_pair(create_domain("quadrilateral", 4), 3)
    arguments = {
        "diffusion": lambda x: 0.01 + 0.01 * x[1] ** 2,
        "reaction": 0.3,
        "boundary": [slod.Dirichlet(side(0, 0), lambda x: x[1]), slod.Robin(side(1, 0), 2, 1)],
        "conservative": True,
    }
    pairs = nested, slod.cluster_mesh(nested.fine, 16)
    first, second = (create_problem(each, **arguments) for each in pairs)
    f = slod.PointSource([(0.4, 0.3)]), lambda x: np.sin(x[0])
    assert second.solve_fine(f).x.array == pytest.approx(first.solve_fine(f).x.array, abs=1e-6)
    space = slod.create_space(second, tolerance=1e-3, sources=[1])
    assert error_of(space) < 1e-3
    fine = slod.create_space(first, degree=2).estimate_fine_error(1)
    assert space.estimate_fine_error(1) == pytest.approx(fine, rel=0.5)


def test_a_value_on_the_boundary_of_a_form_is_lifted():
    a, load, _ = convection(domain := create_domain())
    (v, u), x = a.arguments(), ufl.SpatialCoordinate(domain)
    weight = ufl.conditional(x[0] < 1e-9, 1e3, 0)
    a, load = a + weight * u * v * ufl.ds, load + weight * ufl.sin(9 * x[1]) * v * ufl.ds
    problem = slod.VariationalProblem(a, meshes=slod.cluster_mesh(domain, 16))
    u = slod.create_space(problem, degree=2).solve(load)
    assert relative_error(problem, u, solve_plainly(a, load, [])) < 1e-2


def test_a_mass_form_of_ones_own():
    a, load, bcs = convection(create_domain())
    v, u = a.arguments()
    heavy, plain = (
        slod.VariationalProblem(a, bcs, mass=each) for each in (3 * u * v * ufl.dx, None)
    )
    ours, fine = (
        slod.create_space(heavy, degree=2).create_stepper(0.1),
        plain.create_stepper(0.1, capacity=3),
    )
    for stepper in ours, fine:
        stepper.advance_to(0.5, load)
    assert relative_error(plain, ours.solution(), fine.solution(), "l2") < 1e-2


def test_what_needs_a_coarse_mesh_names_the_alternative():
    problem = create_problem(slod.cluster_mesh(create_domain(n=16), 4))
    space = slod.create_space(problem, degree=2)
    for call, alternative in [
        (lambda: space.source_space, "space.project"),
        (lambda: slod.solve_supg(problem, 1), "solve_fine"),
        (lambda: slod.solve_fem(problem, 1), "solve_fine"),
        (lambda: slod.create_space(problem, selection="weighted"), "selection='global'"),
        (lambda: space.patch_weights(0), "selection='global'"),
    ]:
        with pytest.raises(ValueError, match=alternative):
            call()


def test_what_cannot_work_is_refused():
    domain = create_domain(n=8)
    a, load, bcs = convection(domain)
    (v, u), other = a.arguments(), fem.functionspace(domain, ("Lagrange", 2))
    fluxes = fem.functionspace(domain, ("RT", 1))
    problem, mixed = slod.VariationalProblem, ufl.MixedFunctionSpace(other, other.clone())
    parts = ufl.TrialFunctions(mixed), ufl.TestFunctions(mixed)
    for call, kind, message in [
        (lambda: problem(load), TypeError, "a must be a bilinear.*a linear form"),
        (lambda: problem(fem.form(a)), TypeError, "pass the UFL"),
        (lambda: problem(a - load), ValueError, "a must be linear in its trial"),
        (lambda: problem(u**2 * v * ufl.dx), ValueError, "a must be linear in its trial"),
        (lambda: problem(1j * u * v * ufl.dx), TypeError, "real system of two"),
        (lambda: problem(u * ufl.TestFunction(other) * ufl.dx), ValueError, "one space"),
        (
            lambda: problem(ufl.dot(ufl.TrialFunction(fluxes), ufl.TestFunction(fluxes)) * ufl.dx),
            ValueError,
            "Lagrange",
        ),
        (
            lambda: problem(fem.Constant(domain, np.nan) * a.integrals()[0].integrand() * ufl.dx),
            ValueError,
            "finite",
        ),
        (lambda: problem(a, inlet(other)), ValueError, r"bcs\[0\] must be on the space"),
        (lambda: problem(sum(map(ufl.inner, *parts)) * ufl.dx), ValueError, "mixed_element"),
        (lambda: problem(a, [1]), TypeError, "bcs must be"),
        (lambda: problem(a, load), TypeError, "the linear form goes to space.solve"),
        (
            lambda: slod.create_space(problem(a, inlet(u.ufl_function_space()))).solve_means(load),
            TypeError,
            "space.project",
        ),
        (lambda: problem(a).solve_fine(2 * v), TypeError, "needs a measure"),
        (lambda: problem(a, mass=load), TypeError, "mass must be a bilinear"),
        (
            lambda: problem(a, meshes=slod.cluster_mesh(create_domain(n=8))),
            ValueError,
            "meshes must",
        ),
        (lambda: slod.cluster_mesh(domain, 0), ValueError, "count.*0"),
        (lambda: slod.cluster_mesh(domain, 129), ValueError, "count.*129"),
        (lambda: slod.cluster_mesh("domain"), TypeError, "mesh"),
    ]:
        with pytest.raises(kind, match=message):
            call()
    for count, degree in (4, 4), (100, 0):
        with pytest.raises(
            ValueError, match=f"count={count} is more clusters than the nodes allow"
        ):
            slod.create_space(
                problem(a, bcs, meshes=slod.cluster_mesh(domain, count)), degree=degree
            )


def test_a_saddle_point_with_singular_patches_is_refused():
    domain = create_domain(n=12)
    parts = [
        basix.ufl.element("P", "triangle", 2, shape=(2,)),
        basix.ufl.element("DG", "triangle", 0),
    ]
    W = fem.functionspace(domain, basix.ufl.mixed_element(parts))
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = (ufl.inner(ufl.grad(u), ufl.grad(v)) - p * ufl.div(v) - q * ufl.div(u)) * ufl.dx
    walls = [
        fem.dirichletbc(0.0, dirichlet_dofs(W.sub(0).sub(i), side(0, 0)), W.sub(0).sub(i))
        for i in range(2)
    ]
    with pytest.raises(slod.LocalSolveError, match="saddle point"):
        slod.create_space(
            slod.VariationalProblem(a, walls, meshes=slod.cluster_mesh(domain, 9)), degree=1
        )


def poisson(domain, where=lambda x: x[0] < 1e-9, **arguments):
    space = fem.functionspace(domain, ("Lagrange", 1))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    bcs = [fem.dirichletbc(1.0, fem.locate_dofs_geometrical(space, where), space)]
    arguments = {name: factor * u * v * ufl.dx for name, factor in arguments.items()}
    return slod.VariationalProblem(ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx, bcs, **arguments)


@pytest.mark.parametrize("case", ["stretched cells", "a lake"])
def test_the_default_clusters_all_have_free_nodes(case):
    if case == "a lake":
        problem = poisson(create_domain(n=40), lambda x: np.hypot(x[0] - 0.5, x[1] - 0.5) < 0.25)
    else:
        problem = poisson(mesh.create_rectangle(WORLD, [(0, 0), (1000, 20)], (50, 40)))
    space = slod.create_space(problem, degree=2)
    assert relative_error(problem, space.solve(1), problem.solve_fine(1)) < 1e-3


def test_the_scale_of_a_mass_form_is_a_unit_of_time(folder):
    def run(factor):
        space = slod.create_space(poisson(create_domain(), mass=factor), degree=1)
        parent, daughter = (space.create_stepper(0.01 * factor) for _ in range(2))
        for _ in range(3):
            parent.step(), daughter.step(50 * parent.state)
        return space, daughter

    (_, light), (space, heavy) = run(0.25), run(4e6)
    assert heavy.means() == pytest.approx(light.means(), rel=1e-4)
    assert heavy.estimate_error() == pytest.approx(light.estimate_error(), rel=0.2)
    light.save(folder / "run.h5")
    with pytest.raises(ValueError, match="another mass form"):
        space.load_stepper(folder / "run.h5")


def test_projecting_a_load_on_facets_warns():
    space = slod.create_space(poisson(create_domain()), degree=2)
    v = ufl.TestFunction(space.problem.function_space)
    with pytest.warns(slod.AccuracyWarning, match="polynomial part of f.*facets"):
        space.project(v * ufl.ds)
    assert not space.project(0 * v * ufl.dx(space.problem.meshes.fine)).any()


def check_closed(a, load, bcs, message):
    """A steady solve is refused, and a plain stepper is right."""
    space = slod.create_space(slod.VariationalProblem(a, bcs), degree=2)
    with pytest.raises(ValueError, match=f"no unique solution: any constant.*{message}"):
        space.solve(load)
    assert follow(space, load, dt=0.05) < 0.05


@pytest.mark.parametrize("diffusion", [0.3, 0])
def test_a_closed_component_is_noticed(diffusion):
    W = fem.functionspace(domain := create_box("triangle", 32), ("Lagrange", 1, (2,)))
    (u, w), (v, z), grad = ufl.TrialFunctions(W), ufl.TestFunctions(W), ufl.grad
    a = 0.03 * ufl.dot(grad(u), grad(v)) + u.dx(0) * v + u * (v - z)
    a += fem.Constant(domain, float(diffusion)) * ufl.dot(grad(w), grad(z))
    bcs = [fem.dirichletbc(1.0, dirichlet_dofs(W.sub(0), side(0, 0)), W.sub(0))]
    check_closed(a * ufl.dx, v * ufl.dx, bcs, "component 1 of u")


def test_a_closed_island_within_a_cluster_is_noticed():
    square = create_domain(n=24, comm=MPI.COMM_SELF)
    x, cells = square.geometry.x[:, :2], square.geometry.dofmaps[0]
    island = np.array([[1.02, 0], [1.06, 0], [1.02, 0.04]])
    element = square.ufl_domain().ufl_coordinate_element()
    domain = create_cells(
        np.vstack([x, island]), np.vstack([cells, len(x) + np.arange(3)]), element
    )
    check_closed(*convection(domain), r"around x = \[1.03")


@pytest.mark.parametrize("n", [16, 24])
def test_a_kernel_that_is_not_constant_makes_a_stepper_learn(n):
    W = fem.functionspace(domain := create_box("triangle", n), ("Lagrange", 1, (2,)))
    u, v, x = ufl.TrialFunction(W), ufl.TestFunction(W), ufl.SpatialCoordinate(domain)
    a = ufl.inner(ufl.sym(ufl.grad(u)), ufl.sym(ufl.grad(v))) * ufl.dx
    pivot = fem.locate_dofs_geometrical(W, lambda x: np.hypot(x[0], x[1]) < 1e-9)
    problem = slod.VariationalProblem(a, [fem.dirichletbc(np.zeros(2), pivot, W)])
    assert follow(slod.create_space(problem, degree=2), x[0] * v[1] * ufl.dx) < 1e-3


def test_a_component_that_is_given_on_half_the_domain():
    a, load, bcs = elasticity(domain := create_domain())
    W, half = a.arguments()[0].ufl_function_space(), mesh.locate_entities(domain, 2, is_left)
    domain.topology.create_connectivity(2, 2)
    bcs.append(fem.dirichletbc(0.0, fem.locate_dofs_topological(W.sub(1), 2, half), W.sub(1)))
    space = slod.create_space(problem := slod.VariationalProblem(a, bcs), degree=2)
    assert relative_error(problem, space.solve(load), problem.solve_fine(load)) < 1e-2
    sensor = space.prepare_outputs(points=[(0.7, 0.5)])
    assert sensor((1, 2)) == pytest.approx(sensor(space.project((1, 2))))


def is_left(x):
    return x[0] < 0.5
