"""Refusing meshes that cannot fit."""

from mpi4py import MPI

from dolfinx import mesh

from .._support.memory import machine_memory
from .._support.parallel import shared_errors

# DOLFINx's peak memory while it builds a mesh, measured for each vertex of each cell.
BYTES_PER_CELL_VERTEX = 100

# DOLFINx indexes a rank's connectivity with 32-bit integers.
MAX_LOCAL_INDEX = 2**31 - 1


def check_size(coarse: mesh.Mesh, refinements: int) -> None:
    """Refuse a refinement that cannot fit in the memory of the machines. Collective."""
    dim = coarse.topology.dim
    cell_map = coarse.topology.index_map(dim)
    # The cap keeps the estimate a float; it is far beyond any machine.
    growth = 2.0 ** min(dim * int(refinements), 900)
    vertices = cell_map.size_local * growth * coarse.geometry.dofmaps[0].shape[1]
    ranks = coarse.comm.allgather((MPI.Get_processor_name(), vertices))
    needed = BYTES_PER_CELL_VERTEX * sum(n for host, n in ranks if host == MPI.Get_processor_name())
    summary = f"refinements={refinements} gives {cell_map.size_global * growth:.3g} fine cells"
    with shared_errors(coarse.comm):
        if needed > machine_memory():
            raise ValueError(
                f"{summary}, which need about {needed / 2**30:.3g} GiB of memory on a machine "
                f"that has {machine_memory() / 2**30:.3g} GiB; use fewer refinements"
            )
        if vertices > MAX_LOCAL_INDEX:
            raise ValueError(f"{summary}, more than DOLFINx can index on so few ranks")
