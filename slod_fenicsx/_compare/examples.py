"""The test problems of Bonizzoni, Freese and Peterseim, doi:10.1007/s10543-024-01035-8."""

import math
from typing import NamedTuple

from mpi4py import MPI

import ufl
from dolfinx import mesh

from .._meshes.limits import check_fine_cells
from .._meshes.pair import create_mesh_pair
from .._problem import ConvectionDiffusion
from .._support.checks import check_integer, check_option
from .._support.parallel import check_same, shared_errors
from .._support.typing import Value

# Fine cells along a side, in the paper.
FINE_CELLS = {"constant_2d": 2**10, "rotating_2d": 2**10, "constant_3d": 2**6}


class Example(NamedTuple):
    """A problem and its source."""

    problem: ConvectionDiffusion
    source: Value


def create_example(
    name: str,
    coarse_cells: int = 16,
    fine_cells: int | None = None,
    *,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Example:
    """Set up one of the paper's problems, on the unit square or cube. Collective.

    Args:
        name: ``"constant_2d"``, ``"rotating_2d"`` or ``"constant_3d"``.
        coarse_cells: 1/H.
        fine_cells: 1/h, which is 1/H times a power of two; by default the paper's.
        comm: The ranks that share the meshes.
    """
    with shared_errors(comm):
        check_option("name", name, FINE_CELLS)
        fine_cells = FINE_CELLS[name] if fine_cells is None else fine_cells
        check_integer("coarse_cells", coarse_cells)
        check_integer("fine_cells", fine_cells)
        refinements = int(fine_cells // coarse_cells).bit_length() - 1
        if refinements < 1 or int(coarse_cells) << refinements != fine_cells:
            raise ValueError(
                f"fine_cells must be coarse_cells={coarse_cells} times 2, 4, 8 or a higher power "
                f"of two, got {fine_cells}"
            )

    check_same(comm, name=name, coarse_cells=coarse_cells, fine_cells=fine_cells)
    n, dim = coarse_cells, 3 if name == "constant_3d" else 2
    check_fine_cells(comm, f"fine_cells={fine_cells}", int(fine_cells) ** dim // comm.size, 2**dim)
    if name == "constant_3d":
        coarse = mesh.create_unit_cube(comm, n, n, n, mesh.CellType.hexahedron)
        meshes = create_mesh_pair(coarse, refinements)
        return Example(
            ConvectionDiffusion(meshes, diffusion=2**-5, velocity=(math.pi / 4,) * 3), 1.0
        )

    coarse = mesh.create_unit_square(comm, n, n, mesh.CellType.quadrilateral)
    meshes = create_mesh_pair(coarse, refinements)
    if name == "constant_2d":
        velocity, source = (math.cos(0.7), math.sin(0.7)), 1.0
    else:
        x, y = ufl.SpatialCoordinate(meshes.fine)
        velocity, source = (-y, x), ufl.sin(ufl.pi * x) * ufl.cos(ufl.pi * y)
    return Example(ConvectionDiffusion(meshes, diffusion=2**-7, velocity=velocity), source)
