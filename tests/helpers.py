"""Meshes, flows and plain DOLFINx solves that the tests share. All of them work under mpirun."""

import math
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from scipy.spatial import Delaunay

import slod_fenicsx as slod
from slod_fenicsx._meshes.template import Template
from slod_fenicsx._support.compat import create_mesh_in_place

ROOT = Path(__file__).parents[1]
WORLD = MPI.COMM_WORLD
CELL_TYPES = ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]
METHODS = ["slod", "slod_galerkin", "collocation"]
BACKENDS = ["condensed", "submesh"]
OBLIQUE = (math.cos(0.7), math.sin(0.7))


def create_cells(points, cells, element, comm=WORLD):
    """Make a mesh of points and cells that every rank has whole."""
    keep = slice(None if comm.rank == 0 else 0)
    cells, points, domain = np.array(cells, np.int64), points[keep].copy(), ufl.Mesh(element)
    if len(cells) <= comm.size:
        # ParMETIS, the default of some builds, fails on so few cells.
        return create_mesh_in_place(comm, cells[comm.rank : comm.rank + 1], points, domain)
    return mesh.create_mesh(comm, cells[keep], domain, points)


def create_box(cell_type, n, comm=WORLD):
    if n == 1 and comm.size > 1:
        box = create_box(cell_type, n, MPI.COMM_SELF)
        geometry, element = box.geometry, box.ufl_domain().ufl_coordinate_element()
        return create_cells(geometry.x[:, : geometry.dim], geometry.dofmaps[0], element, comm)
    if cell_type == "interval":
        return mesh.create_unit_interval(comm, n)
    if cell_type in ("triangle", "quadrilateral"):
        return mesh.create_unit_square(comm, n, n, mesh.CellType[cell_type])
    return mesh.create_unit_cube(comm, n, n, n, mesh.CellType[cell_type])


def create_pair(cell_type="quadrilateral", n=8, refinements=3, comm=WORLD, move=None):
    coarse = create_box(cell_type, n, comm)
    if move:
        x = coarse.geometry.x[:, : coarse.topology.dim]
        x[:] = move(x)
    return slod.create_mesh_pair(coarse, refinements)


def distort(x):
    """Move the inner points of the unit box, so that no cell is affine or like another."""
    return x + 0.06 * np.sin(np.pi * x).prod(axis=1, keepdims=True) * np.cos(5 * x[:, ::-1] + 1)


def create_triangles(points, cells, comm=WORLD, degree=1):
    element = basix.ufl.element("Lagrange", "triangle", degree, shape=(points.shape[1],))
    return create_cells(points, cells, element, comm)


def create_unstructured(n, seed=0, comm=WORLD):
    """Triangulate a shaken grid on the unit square, with each cell's vertices in any order."""
    random = np.random.default_rng(seed)
    points = np.mgrid[0 : n + 1, 0 : n + 1].reshape(2, -1).T / n
    points += (points % 1 > 0) * random.uniform(-0.3, 0.3, points.shape) / n
    return create_triangles(points, random.permuted(Delaunay(points).simplices, axis=1), comm)


def create_curved(cell_type, n, degree, move, comm=WORLD):
    """Map the unit box's cells by ``move``, to this degree and each turned at random."""
    box, random = create_box(cell_type, n, MPI.COMM_SELF), np.random.default_rng(0)
    dim, template = box.topology.dim, Template(cell_type, 1)
    corners = box.geometry.x[box.geometry.dofmaps[0], :dim]
    turns = random.choice(template.symmetries, len(corners))
    corners = np.take_along_axis(corners, turns[..., None], axis=1)
    variant = basix.LagrangeVariant.equispaced
    element = basix.ufl.element("Lagrange", cell_type, degree, variant, shape=(dim,))
    nodes = template.hats_at(element.basix_element.points) @ corners
    points = move(np.rint(nodes * n * degree).reshape(-1, dim) / (n * degree))
    _, first, cells = np.unique(points.round(9) + 0, True, True, axis=0)
    return create_cells(points[first], cells.reshape(len(corners), -1), element, comm)


def swirl(meshes):
    """Return a velocity that differs on every coarse cell, in any dimension."""
    x = ufl.SpatialCoordinate(meshes.fine)
    dim = len(x)
    return ufl.as_vector([(-1) ** i * (0.3 + x[(i + 1) % dim]) for i in range(dim)])


def create_problem(meshes=None, **arguments):
    meshes = meshes or create_pair()
    velocity = (*OBLIQUE, 0.4)[: meshes.fine.topology.dim]
    return slod.ConvectionDiffusion(meshes, **{"diffusion": 0.02, "velocity": velocity} | arguments)


def side(axis, value):
    return lambda x: np.isclose(x[axis], value)


def mixed_boundary():
    """Return inhomogeneous conditions of all kinds on the unit box; some walls are left out."""
    return [
        slod.Dirichlet(side(0, 0), lambda x: 1 + np.sin(3 * x[1])),
        slod.Robin(side(0, 1), 0.5, 0.2),
    ]


def create_variable(comm=WORLD, cell_type="triangle", n=5, refinements=2, move=distort, **changes):
    meshes = create_pair(cell_type, n, refinements, comm, move)
    arguments = {"diffusion": 0.05, "velocity": swirl(meshes), "boundary": mixed_boundary()}
    return create_problem(meshes, **arguments | changes)


def relative_error(problem, u, reference, norm="h1"):
    errors = slod.compute_errors(problem, u, reference)
    norms = slod.compute_norms(problem, reference)
    return getattr(errors, norm) / getattr(norms, norm)


def error_of(space, f=1, method="slod_galerkin"):
    """Return the relative H¹ difference between a SLOD solution and the fine one."""
    return relative_error(space.problem, space.solve(f, method), space.problem.solve_fine(f))


def check_spaces(problem, folder, f=1, bound=5e-3):
    """Check spaces of two degrees against the fine solution, and against themselves reloaded."""
    reference = problem.solve_fine(f)
    for degree in 0, 2:
        space = slod.create_space(problem, 2, degree=degree)
        u = space.solve(f)
        assert relative_error(problem, u, reference) < bound
        space.save(folder / "space.h5")
        loaded = slod.load_space(folder / "space.h5", problem)
        assert relative_error(problem, loaded.solve(f), u) < 1e-10


def dof_coordinates(problem):
    return problem.function_space.tabulate_dof_coordinates().T


def own_midpoints(domain):
    count = domain.topology.index_map(domain.topology.dim).size_local
    return domain.geometry.x[domain.geometry.dofmaps[0][:count]].mean(axis=1)


def rough_values(meshes, seed=0):
    """Return noise on the own coarse cells that depends on their places, not on the partition."""
    direction = np.random.default_rng(seed).uniform(200, 400, 3)
    return np.sin(own_midpoints(meshes.coarse) ** 2 @ direction + seed)


def cellwise(domain, values):
    function = fem.Function(fem.functionspace(domain, ("DG", 0)))
    function.x.array[: len(values)] = values
    function.x.scatter_forward()
    return function


def rough_source(meshes, seed=0):
    return cellwise(meshes.coarse, rough_values(meshes, seed))


def integrate(form):
    compiled = fem.form(form)
    return compiled.mesh.comm.allreduce(fem.assemble_scalar(compiled))


def cell_means(meshes, u):
    """Return a fine function's means on the own coarse cells, by plain assembly."""
    space = fem.functionspace(meshes.fine, ("DG", 0))
    v, parents = ufl.TestFunction(space), meshes.parent_cells
    integrals, volumes = (
        fem.assemble_vector(fem.form(form)).array[space.dofmap.list[: len(parents), 0]]
        for form in (u * v * ufl.dx, v * ufl.dx)
    )
    if meshes.coarse:
        count = len(own_midpoints(meshes.coarse))
        return np.bincount(parents, integrals, count) / np.bincount(parents, volumes, count)
    owner, comm = meshes._inner.partition.owner, meshes.fine.comm
    sums = [comm.allreduce(np.bincount(parents, each, len(owner))) for each in (integrals, volumes)]
    return np.divide(*sums)[owner == comm.rank]


def solve_plainly(a, load, bcs):
    options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    return LinearProblem(a, load, bcs=bcs, petsc_options=options, petsc_options_prefix="p_").solve()


def facets_where(domain, where):
    dim = domain.topology.dim
    domain.topology.create_connectivity(dim - 1, dim)
    return mesh.locate_entities_boundary(domain, dim - 1, where)


def dirichlet_dofs(space, where=lambda x: np.full(x.shape[1], True)):
    facets = facets_where(space.mesh, where)
    return fem.locate_dofs_topological(space, space.mesh.topology.dim - 1, facets)


def tag_cells(domain, tag_at):
    values = np.asarray(tag_at(own_midpoints(domain).T), np.int32)
    return mesh.meshtags(
        domain, domain.topology.dim, np.arange(len(values), dtype=np.int32), values
    )


def tag_facets(domain, places):
    dim = domain.topology.dim - 1
    domain.topology.create_connectivity(dim, dim + 1)
    facets = [mesh.locate_entities(domain, dim, where) for where in places.values()]
    values = np.repeat(list(places), [len(each) for each in facets]).astype(np.int32)
    order = np.argsort(np.concatenate(facets))
    return mesh.meshtags(domain, dim, np.concatenate(facets)[order], values[order])


def run_python(*arguments, ranks=None, cwd=ROOT, timeout=350, **variables):
    """Run Python, under the environment's own mpirun if asked, and return all that it printed."""
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    launcher = [shutil.which("mpirun", path=path), "-n", str(ranks)] if ranks else []
    folders = [str(ROOT), str(ROOT / "tests"), *filter(None, [os.environ.get("PYTHONPATH")])]
    environment = os.environ | variables | {"PYTHONPATH": os.pathsep.join(folders)}
    # Open MPI refuses more ranks than cores unless told.
    environment["PRTE_MCA_rmaps_default_mapping_policy"] = ":oversubscribe"
    with subprocess.Popen(
        [*launcher, sys.executable, *map(str, arguments)],
        cwd=cwd,
        env=environment,
        text=True,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        start_new_session=True,
    ) as process:
        try:
            output = process.communicate(timeout=timeout)[0]
        except subprocess.TimeoutExpired:
            os.killpg(process.pid, signal.SIGTERM)
            raise AssertionError(f"no end in {timeout} s:\n{process.communicate()[0]}") from None
    assert process.returncode == 0, output
    return output
