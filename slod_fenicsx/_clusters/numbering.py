"""A function space's dofs as the nodes of the clusters, and the ways between the two.

An *element* is a fine cell; where the form couples cells across facets, a pair of cells is one too.
A cluster's nodes are the dofs of its elements. Those that it shares, and those that can take
boundary data, form its skeleton. All clusters are padded to the same number of each kind.
"""

import functools

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from scipy import sparse

from .._support.parallel import concatenate, fetch
from .._support.typing import Bools, Floats, Ints
from .partition import Partition, Route, are_shared, sum_over_ranks


class Numbering:
    """The nodes of the own clusters, in an order that no partition affects. All is collective.

    Args:
        partition: The clusters.
        space: The function space.
        marked: Which of this rank's dofs can take boundary data.
        couples_cells: Whether the form has integrals over interior facets.

    Attributes:
        local: The dofs of this rank's elements, its own cells first.
        sizes: The number of elements of each own cluster, its cells first.
        nodes: The nodes of each of these elements, shape (own clusters, slots, dofs).
        dofs: Each node's global dof, or −1 for padding.
        is_marked: Which skeleton nodes were marked.
    """

    def __init__(
        self, partition: Partition, space: fem.FunctionSpace, marked: Bools, *, couples_cells: bool
    ) -> None:
        dofmap, self._comm = space.dofmap, space.mesh.comm
        comm, index_map, size = self._comm, dofmap.index_map, dofmap.index_map_bs
        by_cell, self.cell_dofs = unroll(dofmap), dofmap.bs * dofmap.list.shape[1]
        clusters, slots = partition.clusters, partition.slots
        self.local = by_cell[: len(clusters)]
        self._cell_route = _route(comm, partition, clusters, slots, int(partition.sizes.max()))
        self._cell_slots, self._route = int(partition.sizes.max()), self._cell_route
        sizes = partition.sizes
        if couples_cells:
            pairs, more, places, sizes = _pair_cells(partition, space.mesh)
            joined = by_cell[pairs].reshape(len(pairs), 2 * self.cell_dofs)
            self.local = np.vstack([np.tile(self.local, 2), joined])
            clusters, slots = np.append(clusters, more), np.append(slots, places)
            self._route = _route(comm, partition, clusters, slots, int(sizes.max()))
        own = partition.order[partition.owner[partition.order] == comm.rank]
        self.sizes, self._slots = sizes[own], int(sizes.max())

        marked = sum_over_ranks(index_map, marked, size) > 0
        is_inside = ~marked & ~are_shared(index_map, size, self.local, clusters)
        blocks = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
        dofs = (size * index_map.local_to_global(blocks)[:, None] + np.arange(size)).ravel()
        self._number(self.of_elements((2 * dofs + is_inside)[self.local]))

        starts = size * np.array(comm.allgather(index_map.local_range[0]))
        self._real = np.flatnonzero(self.dofs >= 0)
        self._ranks = np.searchsorted(starts, self.dofs.flat[self._real], side="right") - 1
        self._places = self.dofs.flat[self._real] - starts[self._ranks]
        self._dof_route = Route(comm, self._ranks, self._places)
        self._own_dofs = size * index_map.size_local
        self.num_local_dofs = len(dofs)
        self.is_marked = self.split(marked)[:, : self.width]

    def of_cells(self, values: np.ndarray) -> np.ndarray:
        """Arrange a row for each own fine cell as (own clusters, slots, ...), padded with 0."""
        return self._arrange(self._cell_route, self._cell_slots, values)

    def of_elements(self, values: np.ndarray) -> np.ndarray:
        """Do the same for a row for each of this rank's elements."""
        return self._arrange(self._route, self._slots, values)

    def to_cells(self, arranged: np.ndarray) -> np.ndarray:
        """The inverse of `of_cells`."""
        return self._cell_route.fetch(arranged.reshape(-1, *arranged.shape[2:]))

    def sum_to_nodes(self, values: Floats) -> Floats:
        """Return the blocks of the sums of values, as `of_cells` or `of_elements` arranges them."""
        sums, nodes = np.zeros(self.dofs.shape), self.nodes[:, : values.shape[1], : values.shape[2]]
        for cell, (places, terms) in enumerate(zip(nodes, values, strict=True)):
            sums[cell] = np.bincount(places.ravel(), terms.ravel(), self.num_nodes)
        return sums

    def sum_cells(self, values: Floats) -> Floats:
        """Return the blocks of the sums of values at the dofs of each own fine cell."""
        pairs = zip(self._cell_entries, self._cell_route.deliver(values), strict=True)
        first, *others = (np.bincount(a, b.ravel(), self.dofs.size) for a, b in pairs)
        return sum(others, first).astype(float, copy=False).reshape(self.dofs.shape)

    @functools.cached_property
    def _cell_entries(self) -> list[Ints]:
        """The entries of the flattened blocks at the dofs of the cells that each rank sends."""
        entries = self.nodes[:, : self._cell_slots, : self.cell_dofs].astype(np.int64)
        entries += self.num_nodes * np.arange(len(entries))[:, None, None]
        return [
            entries.reshape(-1, self.cell_dofs)[each].ravel() for each in self._cell_route.places
        ]

    def split(self, array: np.ndarray) -> np.ndarray:
        """Return the blocks of an array with a row for each of this rank's dofs."""
        blocks = np.zeros((self.dofs.size, *array.shape[1:]), array.dtype)
        blocks[self._real] = self._dof_route.fetch(array)
        return blocks.reshape(*self.dofs.shape, *array.shape[1:])

    def join(self, blocks: np.ndarray, array: np.ndarray) -> None:
        """Write blocks to the own dofs of such an array."""
        self._dof_route.send(blocks.ravel()[self._real], array)

    def route_of(self, nodes: Bools) -> Route:
        """Return the route from some skeleton nodes to their dofs."""
        chosen = np.pad(nodes, ((0, 0), (0, self.num_nodes - self.width))).flat[self._real]
        return Route(self._comm, self._ranks[chosen], self._places[chosen])

    def own_rows(self, matrix: sparse.csr_array) -> sparse.csr_array:
        """Return the rows for the own dofs, of a matrix with a row for each entry of the blocks."""
        comm, entries = self._comm, np.empty(self._own_dofs, np.int64)
        self.join(comm.size * np.arange(self.dofs.size) + comm.rank, entries)
        return fetch(comm, entries // comm.size, entries % comm.size, matrix.__getitem__)

    def _arrange(self, route: Route, slots: int, values: np.ndarray) -> np.ndarray:
        arranged = np.zeros((len(self.sizes) * slots, *values.shape[1:]), values.dtype)
        route.send(values, arranged)
        return arranged.reshape(len(self.sizes), slots, *values.shape[1:])

    def _number(self, codes: Ints) -> None:
        """Number each cluster's nodes as they first appear, given 2 · dof + (1 if inside)."""
        self.nodes, found = np.zeros(codes.shape, np.int32), []
        for nodes, elements, size in zip(self.nodes, codes, self.sizes, strict=True):
            distinct, first, numbers = np.unique(elements[:size], True, True)
            order = np.lexsort((first, distinct % 2))
            nodes[:size] = np.argsort(order)[numbers].reshape(size, -1)
            found.append(np.split(distinct[order] // 2, [np.count_nonzero(distinct % 2 == 0)]))
        self.width, inside = (
            self._comm.allreduce(max((len(each[kind]) for each in found), default=0), MPI.MAX)
            for kind in range(2)
        )
        self.width = max(self.width, 1)
        self.num_nodes = self.width + inside
        self.dofs = np.full((len(found), self.num_nodes), -1)
        for nodes, dofs, (skeleton, interior) in zip(self.nodes, self.dofs, found, strict=True):
            dofs[: len(skeleton)], dofs[self.width :][: len(interior)] = skeleton, interior
            nodes += (self.width - len(skeleton)) * (nodes >= len(skeleton))


def unroll(dofmap: fem.DofMap) -> Ints:
    """Return each cell's dofs, one for each component of a block."""
    dofs = dofmap.bs * dofmap.list[..., None] + np.arange(dofmap.bs, dtype=np.int32)
    return dofs.reshape(len(dofs), dofmap.bs * dofmap.list.shape[1])


def keys_with_ghosts(partition: Partition, domain: mesh.Mesh) -> Ints:
    """Return `Partition.keys` for the ghost cells too. Collective."""
    index_map = domain.topology.index_map(domain.topology.dim)
    shares = np.pad(partition.keys, (0, index_map.num_ghosts))
    return sum_over_ranks(index_map, shares).astype(np.int64)


def _route(comm: MPI.Comm, partition: Partition, clusters: Ints, slots: Ints, room: int) -> Route:
    return Route(comm, partition.owner[clusters], partition.position[clusters] * room + slots)


def _pair_cells(partition: Partition, domain: mesh.Mesh) -> tuple[Ints, Ints, Ints, Ints]:
    """Return the two cells at each own interior facet, its cluster and slot, and all sizes."""
    topology, comm = domain.topology, domain.comm
    topology.create_connectivity(topology.dim - 1, topology.dim)
    links = topology.connectivity(topology.dim - 1, topology.dim)
    starts = links.offsets[: topology.index_map(topology.dim - 1).size_local + 1]
    pairs = links.array[starts[:-1][np.diff(starts) == 2, None] + np.arange(2)]
    keys = keys_with_ghosts(partition, domain)
    pairs = np.take_along_axis(pairs, keys[pairs].argsort(axis=1), axis=1)
    every = concatenate(comm, keys[pairs])
    clusters, order = every[:, 0] // partition.sizes.max(), np.lexsort(every.T[::-1])
    slots = (
        partition.sizes[clusters] + np.argsort(order) - np.searchsorted(clusters[order], clusters)
    )
    own = slice(first := comm.exscan(len(pairs)) or 0, first + len(pairs))
    sizes = partition.sizes + np.bincount(clusters, minlength=len(partition.sizes))
    return pairs, clusters[own], slots[own], sizes
