"""The problems that are measured. All have u = 0 on the boundary of the unit box."""

import functools
import math
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy.spatial import Delaunay

import slod_fenicsx as slod

sys.path.insert(0, str(Path(__file__).parents[1] / "demos"))

from _aquifer import create_flows, spill

# The aquifer's diffusion. Its medium has half as many cells along a side as the fine mesh.
AQUIFER_DIFFUSION = 2e-3
aquifer_flows = functools.lru_cache(maxsize=1)(create_flows)

# Velocities in 2D.
FLOWS = {
    "oblique": lambda x, y: (math.cos(0.7), math.sin(0.7)),
    "along the mesh": lambda x, y: (1, 0),
    "rotating": lambda x, y: (-y, x),
    "closed": lambda x, y: (8 * (2 * y - 1) * x * (1 - x), -8 * (2 * x - 1) * y * (1 - y)),
}


class Case(NamedTuple):
    """A flow on a mesh with ``n`` coarse cells along a side; or so many ``clusters`` for them."""

    flow: str
    cells: str
    n: int
    refinements: int
    degree: int = 2
    layers: int = 1
    element_degree: int = 1
    clusters: int = 0

    def create_meshes(self) -> slod.MeshPair:
        """Return the coarse and the fine mesh."""
        comm, n = MPI.COMM_WORLD, self.n
        if self.cells == "hexahedra":
            coarse = mesh.create_unit_cube(comm, n, n, n, mesh.CellType.hexahedron)
        elif self.cells == "tetrahedra":
            coarse = mesh.create_unit_cube(comm, n, n, n, mesh.CellType.tetrahedron)
        elif self.cells == "squares":
            coarse = mesh.create_unit_square(comm, n, n, mesh.CellType.quadrilateral)
        else:
            # The Delaunay triangles of a shaken grid: hardly two patches have the same shape.
            points = np.mgrid[0 : n + 1, 0 : n + 1].reshape(2, -1).T / n
            points += (
                (points % 1 > 0) * np.random.default_rng(0).uniform(-0.4, 0.4, points.shape) / n
            )
            domain = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)))
            keep = slice(None if comm.rank == 0 else 0)
            coarse = mesh.create_mesh(comm, Delaunay(points).simplices[keep], domain, points[keep])
        meshes = slod.create_mesh_pair(coarse, self.refinements)
        if self.flow == "aquifer":  # The flow is input, so no solver is timed for it.
            aquifer_flows(meshes.fine, n << self.refinements - 1)
        return meshes

    def coefficients(self, meshes: slod.MeshPair) -> tuple[float, Any]:
        """Return the diffusion and the velocity."""
        x = ufl.SpatialCoordinate(meshes.fine)
        if self.flow == "aquifer":
            return AQUIFER_DIFFUSION, aquifer_flows(meshes.fine, self.n << self.refinements - 1)[0]
        if len(x) == 3:
            return 2**-5, (math.pi / 4,) * 3 if self.flow == "constant" else (-x[1], x[0], x[2])
        return 2**-7, FLOWS["oblique" if self.flow == "constant" else self.flow](*x)

    def source(self, meshes: slod.MeshPair) -> Any:
        """Return a spill in the aquifer, and else the smooth source."""
        return spill(meshes.fine) if self.flow == "aquifer" else smooth_source(meshes)


def smooth_source(meshes: slod.MeshPair) -> Any:
    """Return sin πx cos πy."""
    x = ufl.SpatialCoordinate(meshes.fine)
    return ufl.sin(ufl.pi * x[0]) * ufl.cos(ufl.pi * x[1])


def create_norm(space: fem.FunctionSpace, *, gradient: bool) -> Callable[[np.ndarray], float]:
    """Return a function from nodal values to their H¹ seminorm or their L² norm, in serial."""
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    form = (ufl.dot(ufl.grad(u), ufl.grad(v)) if gradient else u * v) * ufl.dx
    matrix = fem.assemble_matrix(fem.form(form)).to_scipy().copy()
    return lambda values: float(np.sqrt(values @ matrix @ values))


CASES = {
    "aquifer": Case("aquifer", "squares", 32, 5),
    "constant_2d": Case("constant", "squares", 16, 6),
    "rotating_2d": Case("rotating", "squares", 32, 5),
    "rotating_q4": Case("rotating", "squares", 16, 3, element_degree=4),
    "rotating_q4_small": Case("rotating", "squares", 16, 2, element_degree=4),
    "rotating_triangles": Case("rotating", "triangles", 32, 5),
    "rotating_3d": Case("rotating", "hexahedra", 8, 3),
    "rotating_3d_q3": Case("rotating", "hexahedra", 8, 1, element_degree=3),
    "rotating_tetrahedra": Case("rotating", "tetrahedra", 8, 3, degree=1),
    "clustered_tetrahedra": Case("rotating", "tetrahedra", 8, 3, degree=1, clusters=512),
    "rotating_2d_small": Case("rotating", "squares", 16, 5),
    "rotating_2d_large": Case("rotating", "squares", 64, 5),
}
