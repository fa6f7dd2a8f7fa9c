"""Fine meshes, made by copying the template into coarse cells."""

import os
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh

from .._support.compat import create_mesh_in_place
from .._support.parallel import shared_errors
from .._support.typing import Ints
from .topology import CoarseTopology

# DOLFINx's peak memory while it builds a mesh, measured for each vertex of each cell.
BYTES_PER_CELL_VERTEX = 100

# DOLFINx indexes a rank's connectivity with 32-bit integers.
MAX_LOCAL_INDEX = 2**31 - 1


class FineMesh(mesh.Mesh):
    """A refinement that knows its origin, so that any function on it leads there. Collective.

    Attributes:
        children: Its cells within each own coarse one, shape (own cells, template cells).
    """

    def __init__(self, coarse: mesh.Mesh, topology: CoarseTopology) -> None:
        plain, self.children = refine(topology, topology.own, topology.comm)
        super().__init__(plain._cpp_object, plain.ufl_domain())
        self.coarse, self.coarse_topology = coarse, topology


def refine(topology: CoarseTopology, cells: Ints, comm: MPI.Comm) -> tuple[mesh.Mesh, Ints]:
    """Refine the coarse ``cells`` that each rank of ``comm`` names, leaving them on that rank.

    Returns:
        The mesh, and its cells within each coarse one, shape (cells, template cells).
    """
    template = topology.template
    entities = topology.entities[cells]

    # DOLFINx wants the nodes in one contiguous range a rank: a shared entity goes to the lowest.
    holder = np.full(len(topology.valence), comm.size, np.int32)
    holder[entities] = comm.rank
    comm.Allreduce(MPI.IN_PLACE, holder, MPI.MIN)
    sizes = np.zeros(len(holder), np.int64)
    sizes[topology.entities] = template.nodes_per_entity
    order = np.argsort(holder, kind="stable")
    starts = np.empty_like(sizes)
    starts[order] = np.cumsum(sizes[order]) - sizes[order]

    interior = starts[entities[:, -1:]] + np.arange(template.nodes_per_entity[-1])
    nodes = np.hstack([topology.number_skeleton(cells, starts[entities]), interior])
    held = (holder[entities] == comm.rank)[:, template.entity_of_node]
    points = np.empty((sizes[holder == comm.rank].sum(), template.dim))
    points[nodes[held] - sizes[holder < comm.rank].sum()] = topology.node_coordinates(cells)[held]

    connectivity = nodes[:, template.cells].reshape(-1, template.num_vertices)
    fine = create_mesh_in_place(comm, connectivity, points, template.create_domain())
    children = np.argsort(fine.topology.original_cell_index).astype(np.int32)
    return fine, children.reshape(len(cells), len(template.cells))


def dofs_by_cell(topology: CoarseTopology, space: fem.FunctionSpace, children: Ints) -> Ints:
    """Return the dof of a degree-1 space at each coarse cell's nodes, shape (cells, nodes)."""
    dofs = np.empty((len(children), topology.template.num_nodes), np.int32)
    dofs[:, topology.template.cells] = space.dofmap.list[children]
    return dofs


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


def machine_memory() -> int:
    """Return the bytes of memory that this machine, or the container on it, offers."""
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    container_limit = Path("/sys/fs/cgroup/memory.max")
    if container_limit.exists() and (limit := container_limit.read_text().strip()).isdigit():
        return min(memory, int(limit))
    return memory
