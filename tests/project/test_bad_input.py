"""Bad input raises at once, on every rank, with the argument's name and its value."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

import slod_fenicsx as slod
from slod_fenicsx._selection.weighted_rule import WeightedRule
from slod_fenicsx._support import memory

from helpers import (
    WORLD,
    create_box,
    create_pair,
    create_problem,
    create_triangles,
    integrate,
    rough_values,
    side,
    tag_facets,
)

pytestmark = pytest.mark.parallel
BAD = (ValueError, TypeError)


@pytest.fixture(scope="module")
def meshes():
    coarse = create_box("quadrilateral", 6)
    tags = tag_facets(coarse, {1: side(0, 0), 4: side(0, 1)})
    return slod.create_mesh_pair(coarse, 2, facet_tags=tags)


@pytest.fixture(scope="module")
def space(meshes):
    return slod.create_space(create_problem(meshes), 2)


def in_a_corner(bad, good):
    return lambda x: np.where((x[0] > 0.9) & (x[1] > 0.9), bad, good)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"diffusion": 0}, "diffusion must be positive everywhere, got 0"),
        ({"diffusion": in_a_corner(-2, 1)}, "diffusion must be positive everywhere, got -2 near"),
        ({"diffusion": ((1, 2), (2, 1))}, "diffusion must be positive definite.*eigenvalue -1"),
        ({"diffusion": (1, 2, 3)}, r"diffusion must be a scalar or .*got shape \(3,\)"),
        ({"diffusion": "1e-3"}, "diffusion must hold real numbers, got '1e-3'"),
        ({"diffusion": 1j}, "diffusion must hold real numbers, got 1j"),
        ({"diffusion": np.inf}, "diffusion must be finite everywhere, got inf"),
        ({"diffusion": {1: 2.0}}, "diffusion is given by cell tag, but"),
        ({"velocity": (1, 0, 0)}, r"velocity must be of shape \(2,\).*\(1, 0, 0\)"),
        ({"velocity": 1}, r"velocity must be of shape \(2,\)"),
        ({"velocity": None}, "velocity must hold real numbers, got None"),
        ({"velocity": lambda x, y: (x, y)}, "velocity must take points x"),
        ({"reaction": in_a_corner(np.nan, 0)}, "reaction must be finite everywhere, got nan"),
        ({"stabilization": "gls"}, "stabilization must be one of 'supg', None, got 'gls'"),
        ({"conservative": "yes"}, "conservative must be True or False, got 'yes'"),
        ({"boundary": "walls"}, "boundary must be None or a list.*'walls'"),
        ({"boundary": []}, "no unique solution"),
        ({"boundary": [slod.Neumann(1, 1), slod.Robin(4, 0, 1)]}, "no unique solution"),
        ({"boundary": [slod.Dirichlet(2, 0)]}, r"unknown tag 2.*present are \[1, 4\]"),
        ({"boundary": [slod.Dirichlet("left", 0)]}, r"boundary\[0\].where.*'left'"),
        ({"boundary": [slod.Dirichlet(side(0, 0.5), 0)]}, "matches no facet"),
        ({"boundary": [slod.Dirichlet(lambda x: x[0], 0)]}, "one boolean a point"),
        ({"boundary": [slod.Dirichlet(4, 0), slod.Neumann(side(0, 1), 0)]}, "overlap"),
        ({"boundary": [slod.Dirichlet(4, in_a_corner(np.inf, 0))]}, r"\.value must be finite"),
        ({"boundary": [slod.Robin(4, (1, 2), 0)]}, r"\.coefficient must be a scalar"),
    ],
)
def test_problem(meshes, arguments, message):
    with pytest.raises(BAD, match=message):
        create_problem(meshes, **arguments).solve_fine(1)


def test_values_of_another_mesh(space):
    other = create_box("quadrilateral", 24)
    function = fem.Function(fem.functionspace(other, ("Lagrange", 1)))
    for value in function, 1 + ufl.SpatialCoordinate(other)[0], fem.Constant(other, 1.0):
        with pytest.raises(ValueError, match=r"reaction holds .* of another mesh"):
            create_problem(space.problem.meshes, reaction=value)
        with pytest.raises(ValueError, match=r"f holds .* of another mesh"):
            space.solve(value)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        *(
            ({"layers": bad}, f"layers must be an integer.*got {bad}")
            for bad in (0, 1.5, True, None)
        ),
        ({"selection": "best"}, "selection must be one of 'global', 'weighted', got 'best'"),
        ({"backend": "gpu"}, "backend must be one of 'auto', 'submesh', 'condensed', got 'gpu'"),
        ({"tolerance": 0}, "tolerance must be a finite number above 0, got 0"),
        ({"tolerance": np.nan}, "tolerance must be.*got nan"),
        ({"p": 0.5}, "p must be.*got 0.5"),
        ({"p_w": "2"}, "p_w must be.*got '2'"),
        ({"petsc_options": {"ksp_type": "magic"}}, "petsc_options=.*magic"),
        ({"petsc_options": {"pc_type": "lu"}, "backend": "condensed"}, "backend is 'condensed'"),
        ({"coarse_options": "lu"}, "coarse_options must be a dict.*'lu'"),
    ],
)
def test_create_space(space, arguments, message):
    with pytest.raises(BAD, match=message):
        slod.create_space(space.problem, **arguments)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: s.solve(1, "fem"), "method must be one of 'slod', .*got 'fem'"),
        (lambda s: s.solve(np.nan), "f must be finite everywhere, got nan"),
        (lambda s: s.solve(in_a_corner(np.inf, 1)), "f must be finite everywhere"),
        (lambda s: s.solve((1, 2)), r"f must be a scalar.*\(1, 2\)"),
        (lambda s: s.solve_means(np.ones(99)), r"values must have shape.*got shape \(99,\)"),
        (lambda s: s.solve_means(np.inf * rough_values(s.problem.meshes)), "values must be finite"),
        (lambda s: s.prepare_outputs(), "points or functionals"),
        (lambda s: s.prepare_outputs(points=[(2, 0)]), r"points must lie in.*\[2.0, 0.0\]"),
        (lambda s: s.prepare_outputs(functionals=[1]), "functionals must be linear"),
        (lambda s: s.basis_function(36), "cell must be from 0 to 35, got 36"),
        (lambda s: s.patch_eigenvalues(0, 0), "layers must be an integer"),
        (lambda s: s.save(None), "path must be a string or a Path, got None"),
        (lambda s: slod.create_space(s), "problem must be a ConvectionDiffusion"),
        (lambda s: slod.solve_supg(s.problem, 1, -1), "delta must be.*got -1"),
        (lambda s: slod.write_vtk("u.xdmf", s.solve(1)), r"path must end in \.pvd, got 'u.xdmf'"),
        (lambda s: slod.write_vtk("u.pvd", 3), "functions must be a Function, got 3"),
        (lambda s: slod.create_example("hemker"), "name must be one of 'constant_2d'"),
        (lambda s: slod.create_example("constant_2d", 16, 48), "fine_cells must be.*got 48"),
    ],
)
def test_other_calls(space, call, message):
    with pytest.raises(BAD, match=message):
        call(space)


def test_create_mesh_pair(meshes):
    coarse, other = meshes.coarse, create_box("triangle", 3)
    for arguments, message in [
        ((None, 2), "coarse must be a Mesh of DOLFINx, got None"),
        ((coarse, -1), "refinements must be an integer.*got -1"),
        ((coarse, 2.0), "refinements must be an integer.*got 2.0"),
        ((coarse, 20), "refinements=20 .* GiB"),
        ((coarse, 10**6), "refinements=1000000"),
    ]:
        with pytest.raises(BAD, match=message):
            slod.create_mesh_pair(*arguments)
    with pytest.raises(ValueError, match="facet_tags must belong to coarse"):
        slod.create_mesh_pair(coarse, 1, facet_tags=tag_facets(other, {1: side(0, 0)}))
    with pytest.raises(ValueError, match="cell_tags must tag entities of dimension 2"):
        slod.create_mesh_pair(coarse, 1, cell_tags=tag_facets(coarse, {1: side(0, 0)}))


@pytest.mark.parametrize("which", ["coarse", "fine"])
def test_moved_meshes(which):
    meshes = create_pair(n=3, refinements=4)
    problem, x = create_problem(meshes), getattr(meshes, which).geometry.x
    original, mean = x.copy(), integrate(problem.solve_fine(1) * ufl.dx)
    one_point = original.copy()
    one_point[1 : 1 + (WORLD.rank == 0), 0] += 1e-12
    for moved in one_point, original[:, [1, 0, 2]], -original:
        x[:] = moved
        for call in lambda: create_problem(meshes), lambda: problem.solve_fine(1):
            with pytest.raises(ValueError, match="points of meshes have moved"):
                call()
    with pytest.raises(ValueError, match="points of meshes have moved"):
        meshes._inner.check_unmoved(glance=True)
    x[:] = original
    assert integrate(problem.solve_fine(1) * ufl.dx) == pytest.approx(mean)


def test_patches_that_cannot_fit(space, monkeypatch):
    limits = [memory.Limit("the test's limit", 3 * 10**5, 0, (WORLD.rank,))]
    monkeypatch.setattr(memory, "_find_limits", lambda: limits)
    assert slod.create_space(space.problem, 1).layers == 1
    with pytest.raises(ValueError, match=r"layers=500 gives patches of 36 cells.* GiB"):
        slod.create_space(space.problem, 500)


def test_a_curved_cell_that_folds_over():
    points = np.array([[0, 0], [1, 0], [0, 1], [0.05, 0.05], [0, 0.5], [0.5, 0]])
    with pytest.raises(ValueError, match="curved cell that folds over at"):
        slod.create_mesh_pair(create_triangles(points, [range(6)], degree=2), 2)


@pytest.mark.parametrize(
    ("axes", "message"),
    [
        ([0, 2, 1], "manifolds are not supported; read a flat Gmsh mesh with gdim=2"),
        ([0, 1, 2], r"along x and z, so swap its coordinates.*points\[:, \[0, 2\]\]"),
        ([1, 0, 2], r"along y and z, so swap its coordinates.*points\[:, \[1, 2\]\]"),
        ([0, 2, 2], "if it is flat, rotate it"),
        ([0, 1], r"the same y.*swap its coordinates.*points\[:, \[0, 2\]\]"),
        ([1, 0], r"the same x.*swap its coordinates.*points\[:, \[1, 2\]\]"),
    ],
)
def test_flat_meshes_in_space(axes, message):
    points = np.array([[0, 5, 0], [1, 5, 0], [0, 5, 1], [1, 5, 1]], float)
    with pytest.raises(ValueError, match=message):
        slod.create_mesh_pair(create_triangles(points[:, axes], [[0, 1, 2], [1, 2, 3]]), 1)


@pytest.mark.filterwarnings("ignore:overflow")
@pytest.mark.parametrize("backend", ["condensed", "submesh"])
def test_a_failed_local_solve(backend):
    problem = create_problem(create_pair("interval", 8, 1), diffusion=1e-320, stabilization=None)
    with pytest.raises(slod.LocalSolveError, match="stabilization='supg'"):
        slod.create_space(problem, 1, backend=backend)


def test_a_patch_with_an_open_inflow_names_the_remedy():
    # In 1D, SUPG takes nothing from downstream, so nothing fixes the value at this inflow.
    meshes, flow = create_pair("interval", 10, 3), {"diffusion": 1e-8, "velocity": (0.7,)}
    outlet = slod.Dirichlet(side(0, 1), 0)
    with pytest.raises(slod.LocalSolveError, match="Give each inflow a Dirichlet or Robin"):
        slod.create_space(slod.ConvectionDiffusion(meshes, **flow, boundary=[outlet]), degree=2)
    for inlet in slod.Dirichlet(side(0, 0), 0), slod.Robin(side(0, 0), 0.7, 0):
        problem = slod.ConvectionDiffusion(meshes, **flow, boundary=[inlet, outlet])
        u = slod.create_space(problem, degree=2).solve(1)
        assert slod.compute_errors(problem, u, problem.solve_fine(1)).l2 < 1e-10


def test_dependent_sources_are_not_taken_for_a_basis(monkeypatch):
    # Without its tie-break, the weighted rule picks one source twice at a 1D outflow.
    monkeypatch.setattr(f"{WeightedRule.__module__}.NEGLIGIBLE_WEIGHT", -1)
    for diffusion in 1, 0.3, 0.1, 0.01:
        problem = create_problem(create_pair("interval", 11, 5), diffusion=diffusion)
        with pytest.raises(slod.SingularBasisError, match="selection='global'"):
            slod.create_space(problem, 1, selection="weighted")
