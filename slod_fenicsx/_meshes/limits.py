"""Refusing meshes that cannot fit."""

from mpi4py import MPI

from dolfinx import mesh

from .._support.memory import check_memory

# DOLFINx's peak memory while it builds a mesh, measured for each vertex of each cell.
BYTES_PER_CELL_VERTEX = 100

# DOLFINx indexes a rank's connectivity with 32-bit integers.
MAX_LOCAL_INDEX = 2**31 - 1

# Counts stop at this power of two, far beyond any machine, so that they remain floats.
MOST_DOUBLINGS = 900


def check_size(coarse: mesh.Mesh, refinements: int) -> None:
    """Refuse a refinement that cannot fit in the memory of the machines. Collective."""
    dim = coarse.topology.dim
    cells = coarse.topology.index_map(dim).size_local << min(dim * int(refinements), MOST_DOUBLINGS)
    vertices = coarse.ufl_cell().num_vertices
    check_fine_cells(coarse.comm, f"refinements={refinements}", cells, vertices)


def check_fine_cells(comm: MPI.Comm, argument: str, own_cells: int, vertices: int) -> None:
    """Refuse the ``argument`` that asks for too many cells, each of ``vertices``. Collective."""
    cells = float(min(own_cells, 2**MOST_DOUBLINGS))
    summary = f"{argument} gives {comm.allreduce(cells):.3g} fine cells"
    check_memory(comm, BYTES_PER_CELL_VERTEX * vertices * cells, summary, "refine less")
    if comm.allreduce(cells * vertices, MPI.MAX) > MAX_LOCAL_INDEX:
        raise ValueError(f"{summary}, more than DOLFINx can index on so few ranks")
