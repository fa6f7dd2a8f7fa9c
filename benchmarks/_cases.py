"""The problems that are measured. All have u = 0 on the boundary of the unit box."""

import math
from typing import Any, NamedTuple

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import mesh
from scipy.spatial import Delaunay

import slod_fenicsx as slod

# Velocities in 2D.
FLOWS = {
    "oblique": lambda x, y: (math.cos(0.7), math.sin(0.7)),
    "along the mesh": lambda x, y: (1, 0),
    "rotating": lambda x, y: (-y, x),
    "closed": lambda x, y: (8 * (2 * y - 1) * x * (1 - x), -8 * (2 * x - 1) * y * (1 - y)),
}


class Case(NamedTuple):
    """A flow on a mesh with ``n`` coarse cells along a side."""

    flow: str
    cells: str
    n: int
    refinements: int
    layers: int = 2

    def create_meshes(self) -> slod.MeshPair:
        """Return the coarse and the fine mesh."""
        comm, n = MPI.COMM_WORLD, self.n
        if self.cells == "hexahedra":
            coarse = mesh.create_unit_cube(comm, n, n, n, mesh.CellType.hexahedron)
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
        return slod.create_mesh_pair(coarse, self.refinements)

    def coefficients(self, meshes: slod.MeshPair) -> tuple[float, Any]:
        """Return the diffusion and the velocity."""
        x = ufl.SpatialCoordinate(meshes.fine)
        if self.cells == "hexahedra":
            return 2**-5, (math.pi / 4,) * 3 if self.flow == "constant" else (-x[1], x[0], x[2])
        return 2**-7, FLOWS["oblique" if self.flow == "constant" else self.flow](*x)


CASES = {
    "constant_2d": Case("constant", "squares", 32, 5),
    "constant_3d": Case("constant", "hexahedra", 16, 2),
    "rotating_2d": Case("rotating", "squares", 64, 4),
    "rotating_2d_3_layers": Case("rotating", "squares", 64, 4, layers=3),
    "rotating_triangles": Case("rotating", "triangles", 32, 5),
    "rotating_3d": Case("rotating", "hexahedra", 8, 3),
    "rotating_2d_small": Case("rotating", "squares", 32, 4),
    "rotating_2d_large": Case("rotating", "squares", 128, 4),
    "constant_2d_huge": Case("constant", "squares", 128, 5),
}
