"""Gmsh meshes that have no coarse parent, and the potential flow through them."""

from collections.abc import Callable

from mpi4py import MPI

import gmsh
import numpy as np
import ufl
from dolfinx import fem, io, mesh
from dolfinx.fem.petsc import LinearProblem

MUMPS = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


def generate(dim: int, draw: Callable[[], None], size: Callable[..., float]) -> io.gmsh.MeshData:
    """Mesh what a function draws, with cells of a size at (x, y, z), and tag each part."""
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    if MPI.COMM_WORLD.rank == 0:
        draw()
        gmsh.model.occ.synchronize()
        for _, part in gmsh.model.getEntities(dim):
            gmsh.model.addPhysicalGroup(dim, [part], part)
        gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
        gmsh.model.mesh.setSizeCallback(lambda _, __, x, y, z, ___: size(x, y, z))
        gmsh.model.mesh.generate(dim)
    partitioner = mesh.create_cell_partitioner(mesh.GhostMode.shared_facet, 2)
    data = io.gmsh.model_to_mesh(gmsh.model, MPI.COMM_WORLD, 0, dim, partitioner)
    gmsh.finalize()
    return data


def square(h: float) -> mesh.Mesh:
    """Return the unit square."""
    return generate(2, lambda: gmsh.model.occ.addRectangle(0, 0, 0, 1, 1), lambda *_: h).mesh


def holes(h: float) -> mesh.Mesh:
    """Return the unit square less 40 discs of radius 0.03, at least 0.09 apart."""
    random, centres, occ = np.random.default_rng(0), [], gmsh.model.occ
    while len(centres) < 40:
        place = random.uniform(0.06, 0.94, 2)
        centres += [place] if all(np.hypot(*place - each) >= 0.09 for each in centres) else []

    def draw() -> None:
        discs = [(2, occ.addDisk(*each, 0, 0.03, 0.03)) for each in centres]
        occ.cut([(2, occ.addRectangle(0, 0, 0, 1, 1))], discs)

    return generate(2, draw, lambda *_: h).mesh


def pipe(h: float) -> mesh.Mesh:
    """Return (0, 2) × (0, 1) less a disc of radius 0.1, at which the cells are six times finer."""
    occ = gmsh.model.occ

    def draw() -> None:
        occ.cut([(2, occ.addRectangle(0, 0, 0, 2, 1))], [(2, occ.addDisk(0.5, 0.5, 0, 0.1, 0.1))])

    def size(x: float, y: float, _: float) -> float:
        return h * min(1, 1 / 6 + 3 * abs(np.hypot(x - 0.5, y - 0.5) - 0.1))

    return generate(2, draw, size).mesh


def rod(h: float) -> mesh.Mesh:
    """Return the unit cube less a cylinder of radius 0.12 along z."""
    occ = gmsh.model.occ

    def draw() -> None:
        occ.cut(
            [(3, occ.addBox(0, 0, 0, 1, 1, 1))], [(3, occ.addCylinder(0.4, 0.5, 0, 0, 0, 1, 0.12))]
        )

    return generate(3, draw, lambda *_: h).mesh


def dofs_at(space: fem.FunctionSpace, x0: float) -> np.ndarray:
    """Return a space's dofs on the wall x = x0."""
    dim = space.mesh.topology.dim - 1
    facets = mesh.locate_entities_boundary(space.mesh, dim, lambda x: np.isclose(x[0], x0))
    return fem.locate_dofs_topological(space, dim, facets)


def potential_flow(
    domain: mesh.Mesh, length: float = 1, options: dict = MUMPS
) -> ufl.core.expr.Expr:
    """Return ∇φ, for Δφ = 0 with φ = x at both ends."""
    space = fem.functionspace(domain, ("Lagrange", 1))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    ends = [fem.dirichletbc(float(each), dofs_at(space, each), space) for each in (0, length)]
    a, load = ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx, fem.Constant(domain, 0.0) * v * ufl.dx
    return ufl.grad(
        LinearProblem(
            a, load, bcs=ends, petsc_options=options, petsc_options_prefix="flow_"
        ).solve()
    )


def rough(domain: mesh.Mesh) -> ufl.core.expr.Expr:
    """Return a coefficient between 0.14 and 7.4, with some twenty waves along each side."""
    x, y = ufl.SpatialCoordinate(domain)
    return ufl.exp(
        2 * ufl.sin(61 * x + 3 * ufl.sin(17 * y)) * ufl.cos(53 * y + 2 * ufl.sin(23 * x))
    )
