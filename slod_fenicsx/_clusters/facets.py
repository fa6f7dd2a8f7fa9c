"""The tags of a user's mesh, and its facets that can take a condition."""

import functools

import numpy as np
from dolfinx import mesh

from .._meshes.meshes import Facets, Meshes, Tags
from .._support.parallel import concatenate
from .._support.typing import Bools, Floats, Ints
from .geometry import Geometry
from .partition import Partition, sum_over_ranks


class ClusterTags(Tags):
    """`Tags` describes the members. Collective.

    Attributes:
        inner_points: A point in the domain, and then one under each cell tag.
    """

    def __init__(
        self,
        domain: mesh.Mesh,
        geometry: Geometry,
        partition: Partition,
        cell_tags: mesh.MeshTags | None,
        facet_tags: mesh.MeshTags | None,
    ) -> None:
        super().__init__(len(partition.clusters), cell_tags)
        self._domain, comm, keys = domain, domain.comm, partition.keys
        self.fine_cells, self.fine_facets = cell_tags, facet_tags
        groups = [np.flatnonzero(keys == 0)]
        if cell_tags is not None:
            own = cell_tags.indices < len(keys)
            present = np.unique(concatenate(comm, np.unique(cell_tags.values[own]))).tolist()
            self.first_cells = {tag: 1 + number for number, tag in enumerate(present)}
            self.cover_all_cells = comm.allreduce(int(own.sum())) == partition.sizes.sum()
            groups += [cell_tags.indices[own & (cell_tags.values == tag)] for tag in present]
        self.inner_points = []
        for cells in groups:
            first = cells[np.argsort(keys[cells])[:1]]
            rows = concatenate(comm, np.column_stack([keys[first], geometry.midpoints(first)]))
            self.inner_points.append(rows[rows[:, 0].argmin(), 1:])
        if facet_tags is not None:
            self.facet_values = np.unique(concatenate(comm, np.unique(facet_tags.values))).tolist()

    @functools.cached_property
    def sides(self) -> tuple[Ints, Bools, Bools, Ints]:
        """The own cells' sides on the boundary or with a tag: pairs, which of the two, the tag."""
        topology, tags, dim = self._domain.topology, self.fine_facets, self._domain.topology.dim
        topology.create_connectivity(dim - 1, dim)
        topology.create_connectivity(dim, dim - 1)
        index_map, count = topology.index_map(dim - 1), self._domain.ufl_cell().num_facets
        size = index_map.size_local + index_map.num_ghosts
        facets = topology.connectivity(dim, dim - 1).array.reshape(-1, count)
        facets = facets[: len(self.of_own_cells)]
        is_exterior = sum_over_ranks(index_map, np.bincount(facets.ravel(), minlength=size)) == 1
        # A rank need not have been given the tags of its ghosts.
        counts, sums = np.zeros((2, size))
        if tags is not None:
            counts[tags.indices], sums[tags.indices] = 1, tags.values
        counts, sums = (sum_over_ranks(index_map, each) for each in (counts, sums))
        pairs = np.argwhere((is_exterior | (counts > 0))[facets])
        listed = facets[*pairs.T]
        values = np.rint(sums[listed] / np.maximum(counts[listed], 1)).astype(int)
        return pairs, is_exterior[listed], counts[listed] > 0, values


class ClusterFacets(Facets):
    """`Facets` describes the members. Creating one is collective."""

    def __init__(self, meshes: Meshes, tags: ClusterTags) -> None:
        self._meshes = meshes
        self.pairs, self.is_exterior, self._is_tagged, self._values = tags.sides
        self.cells = self.pairs[:, 0]

    def with_tags(self, tags: list[int]) -> Ints:
        """See `Facets.with_tags`."""
        return np.flatnonzero(self._is_tagged & np.isin(self._values, tags))

    def sum_at_nodes(self, facets: Ints, values: Floats | float) -> Floats:
        """See `Facets.sum_at_nodes`."""
        meshes, (cells, sides) = self._meshes, self.pairs[facets].T
        sums = meshes.blocks.create_function()
        dofmap = sums.function_space.dofmap
        dofs = dofmap.list[cells[:, None], meshes.template.facet_dofs[sides]]
        np.add.at(sums.x.array, dofs, values)
        sums.x.array[:] = sum_over_ranks(dofmap.index_map, sums.x.array)
        return meshes.blocks.split(sums)[:, : meshes.cells.width]
