"""Fine meshes, made by copying the template into coarse cells."""

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh

from .._support.compat import create_mesh_in_place
from .._support.typing import Ints
from .topology import CoarseTopology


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
    topology = topology.with_degree(1)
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
    """Return the dof of a Lagrange space at each coarse cell's nodes, shape (cells, nodes)."""
    dofs = np.empty((len(children), topology.template.num_nodes), np.int32)
    dofs[:, topology.template.cells] = space.dofmap.list[children]
    return dofs
