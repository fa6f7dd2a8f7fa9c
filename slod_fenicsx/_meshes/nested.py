"""A coarse mesh and its refinement, as the inner code sees them."""

import copy
import functools

import numpy as np
from dolfinx import fem, mesh
from scipy import sparse

from .._kernels.compiler import call
from .._support.arrays import batches
from .._support.typing import Floats, Ints
from .blocks import Blocks
from .cells import NestedCells
from .facets import NestedFacets
from .meshes import Meshes, Sampler
from .points import interpolation_weights, locate
from .polynomials import NestedPolynomials, check_degree, highest_degree
from .refine import FineMesh, dofs_by_cell
from .tags import NestedTags
from .topology import CoarseTopology


class NestedMeshes(Meshes):
    """Coarse cells that are copies of one refined template. `Meshes` describes the members."""

    maker = "create_mesh_pair"
    blocks: "NestedBlocks"
    tags: NestedTags

    def __init__(
        self,
        fine: FineMesh,
        cell_tags: mesh.MeshTags | None = None,
        facet_tags: mesh.MeshTags | None = None,
    ) -> None:
        super().__init__(fine, fine.coarse, fine.coarse_topology.template, fine.children)
        self.refinements = self.template.divisions.bit_length() - 1
        self.tags = NestedTags(fine, cell_tags, facet_tags)
        self._take(fine.coarse_topology)
        self._by_degree = {1: self}

    def with_degree(self, degree: int) -> "NestedMeshes":
        """See `Meshes.with_degree`."""
        if degree not in self._by_degree:
            other = self._by_degree[degree] = copy.copy(self)
            other._take(self.topology.with_degree(degree))
        return self._by_degree[degree]

    def facets(self) -> NestedFacets:
        """See `Meshes.facets`."""
        return NestedFacets(self, self.topology, self.tags)

    def polynomials(self, degree: int) -> NestedPolynomials:
        """See `Meshes.polynomials`."""
        return NestedPolynomials(self, self.topology, degree)

    @property
    def highest_degree(self) -> int:
        """See `Meshes.highest_degree`."""
        return highest_degree(self.template)

    def check_degree(self, degree: int) -> None:
        """See `Meshes.check_degree`."""
        check_degree(self.template, degree)

    def coordinates(self, cells: Ints, points: Floats) -> Floats:
        """See `Meshes.coordinates`."""
        geometry = self.fine.geometry
        return self.template.hats_at(points) @ geometry.x[geometry.dofmaps[0][cells]]

    def inner_point(self, cell: int) -> Floats:
        """See `Meshes.inner_point`."""
        return self.topology.inner_point(cell)

    def longest_steps(self) -> Floats:
        """See `Meshes.longest_steps`."""
        topology, template = self.topology, self.template
        jacobians = template.slopes_at(template.points[: template.num_vertices])
        lengths = np.linalg.norm(jacobians @ topology.corners[topology.own, None], 2, axis=(2, 3))
        longest = lengths.max(axis=1) + topology.curvature.stretches(topology.own)
        # The inner cells of a cut tetrahedron are up to twice as long as the outer ones.
        return longest * (2 if template.is_simplex else 1) / template.resolution

    def cellwise_function(self, values: Floats, name: str) -> fem.Function:
        """See `Meshes.cellwise_function`. It lives on the coarse mesh."""
        return self._piecewise(values, name)

    def locate(self, name: str, points: Floats) -> Ints:
        """See `Meshes.locate`."""
        return locate(self.topology, name, points)[0]

    def point_rows(self, name: str, points: Floats) -> sparse.csr_array:
        """See `Meshes.point_rows`."""
        topology, template = self.topology, self.template
        cells, reference = locate(topology, name, points)
        mine = np.flatnonzero(topology.owner[cells] == self.comm.rank)
        nodes, weights = interpolation_weights(template, reference[mine])
        columns = template.num_nodes * topology.position[cells[mine], None] + nodes
        places = (mine.repeat(nodes.shape[1]), columns.ravel())
        return sparse.csr_array((weights.ravel(), places), (len(points), self.cells.masses.size))

    def interpolate(self, sample: Sampler) -> Floats:
        """See `Meshes.interpolate`."""
        template, cells = self.template, self.cells
        samples = sample(template.element_nodes, self.children)
        counts = np.broadcast_to(1.0 * np.bincount(template.cells.ravel()), cells.masses.shape)
        return cells.add_up(template.sum_to_nodes(samples)) / cells.add_up(counts)

    def _take(self, topology: CoarseTopology) -> None:
        self.topology, self.template = topology, topology.template
        self.element, self.cells = self.template.lagrange, NestedCells(topology)
        self.blocks = NestedBlocks(self)


class NestedBlocks(Blocks):
    """`Blocks` describes the members. A rank has the dofs of its own coarse cells."""

    def __init__(self, meshes: NestedMeshes) -> None:
        template, self._create = meshes.template, meshes.create_function
        super().__init__(meshes.fine, meshes.compile, template.element("DG", template.degree))
        self._topology, self._template, self._children = meshes.topology, template, meshes.children

    def create_function(self, name: str = "f") -> fem.Function:
        """See `Blocks.create_function`."""
        return self._create(self._fine, self._template.lagrange, name)

    @functools.cached_property
    def dofs(self) -> Ints:
        """The local dof of each entry of the blocks."""
        return dofs_by_cell(self._topology, self.space, self._children)

    @functools.cached_property
    def entry_of_dof(self) -> Ints:
        """One entry of the flattened blocks for each local dof."""
        index_map = self.space.dofmap.index_map
        entries = np.empty(index_map.size_local + index_map.num_ghosts, np.intp)
        entries[self.dofs.ravel()] = np.arange(self.dofs.size)
        return entries

    def join(self, blocks: Floats, name: str) -> fem.Function:
        """See `Blocks.join`."""
        function = self.create_function(name)
        np.take(blocks, self.entry_of_dof, out=function.x.array, mode="clip")
        function.x.scatter_forward()
        return function

    def split(self, function: fem.Function) -> Floats:
        """See `Blocks.split`."""
        return function.x.array[self.dofs]

    def own_rows(self, matrix: sparse.csr_array) -> sparse.csr_array:
        """See `Blocks.own_rows`."""
        return matrix[self.entry_of_dof[: self.space.dofmap.index_map.size_local]]

    def raised(self, blocks: Floats, lower: Blocks) -> Floats:
        """See `Blocks.raised`."""
        assert isinstance(lower, NestedBlocks)
        template, given = self._template, lower._template
        values = np.empty((len(blocks), template.num_nodes))
        weights = given.shape_functions_at(template.element_nodes)
        for cells in batches(np.arange(len(blocks)), template.cells.size):
            by_cell = blocks[cells][:, given.cells] @ weights.T
            values[cells[0] : cells[-1] + 1, template.cells] = by_cell
        return values

    def _gather(self, load: fem.Function) -> Floats:
        template, children = self._template, self._children
        blocks = np.zeros((len(children), template.num_nodes))
        sizes = (*children.shape, template.num_nodes, template.cells.shape[1])
        cells, dofs = template.cells.astype(np.int32, order="C"), self.broken_space.dofmap.list
        call("gather_shares", *sizes, cells, children, dofs, load.x.array, blocks)
        return blocks
