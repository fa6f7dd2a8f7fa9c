"""A channel with round obstacles, meshed by Gmsh."""

from collections.abc import Sequence

from mpi4py import MPI

import gmsh
import numpy as np
from dolfinx.io import gmsh as gmsh_io

INLET, OUTLET, WALLS, OBSTACLES = 1, 2, 3, 4


def create_channel(
    comm: MPI.Comm,
    low: tuple[float, float],
    high: tuple[float, float],
    discs: Sequence[tuple[float, float, float]],
    size: float,
) -> gmsh_io.MeshData:
    """Mesh a rectangle less some discs (x, y, radius) with curved triangles, and tag its sides."""
    gmsh.initialize(interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    if comm.rank == 0:
        shapes = gmsh.model.occ
        box = shapes.addRectangle(*low, 0, high[0] - low[0], high[1] - low[1])
        holes = [(2, shapes.addDisk(x, y, 0, radius, radius)) for x, y, radius in discs]
        (domain,), _ = shapes.cut([(2, box)], holes)
        shapes.synchronize()
        gmsh.model.addPhysicalGroup(2, [domain[1]], 1)

        curves: dict[int, list[int]] = {INLET: [], OUTLET: [], WALLS: [], OBSTACLES: []}
        for _, curve in gmsh.model.getBoundary([domain], oriented=False):
            x, y, _ = shapes.getCenterOfMass(1, curve)
            sides = np.isclose([x, x, y, y], [low[0], high[0], low[1], high[1]])
            tag = (INLET, OUTLET, WALLS, WALLS)[sides.argmax()] if sides.any() else OBSTACLES
            curves[tag].append(curve)
        for tag, members in curves.items():
            gmsh.model.addPhysicalGroup(1, members, tag)
        gmsh.option.setNumber("Mesh.MeshSizeMax", size)
        gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", 12)
        gmsh.model.mesh.generate(2)
        gmsh.model.mesh.setOrder(2)
    data = gmsh_io.model_to_mesh(gmsh.model, comm, rank=0, gdim=2)
    gmsh.finalize()
    return data
