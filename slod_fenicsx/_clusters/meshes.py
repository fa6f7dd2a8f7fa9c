"""A user's mesh with its clusters, as the inner code sees it."""

import copy
import functools
import itertools

import numpy as np
from dolfinx import fem, la, mesh
from scipy import sparse

from .._meshes.blocks import Blocks
from .._meshes.meshes import Meshes, Sampler
from .._meshes.points import check_points
from .._meshes.template import Template
from .._support.rounding import ROUNDING
from .._support.typing import Bools, Floats, Ints
from .cells import ClusterCells
from .dofs import Dofs, rebuild
from .facets import ClusterFacets, ClusterTags
from .geometry import Geometry
from .numbering import Numbering, unroll
from .partition import Partition
from .polynomials import ClusterPolynomials


class ClusterMeshes(Meshes):
    """A mesh whose cells are sorted into clusters. `with_space` gives it elements.

    To users' values, each fine cell is a coarse one with a single child. `Meshes` describes the
    members.
    """

    maker = "cluster_mesh"
    cells: ClusterCells
    tags: ClusterTags
    dofs: Dofs
    numbering: Numbering

    def __init__(
        self,
        domain: mesh.Mesh,
        partition: Partition,
        cell_tags: mesh.MeshTags | None = None,
        facet_tags: mesh.MeshTags | None = None,
    ) -> None:
        children = np.arange(len(partition.clusters), dtype=np.int32)[:, None]
        super().__init__(domain, None, Template(domain.topology.cell_name(), 1), children)
        self.partition, self.geometry = partition, Geometry(domain, self.template)
        self.tags = ClusterTags(domain, self.geometry, partition, cell_tags, facet_tags)
        ghosts = domain.topology.index_map(self.template.dim).num_ghosts
        self.has_ghosts = self.comm.allreduce(ghosts) > 0
        self._by_degree: dict[int, ClusterMeshes] = {}

    def with_space(
        self, space: fem.FunctionSpace, marked: Bools, *, couples_cells: bool = False
    ) -> "ClusterMeshes":
        """Return the same clusters with a space's dofs for nodes; see `Numbering`."""
        other, element = copy.copy(self), space.ufl_element()
        other.element, other.shape, other.dofs = element, space.value_shape, Dofs(element)
        other.template = Template(self.template.cell_name, 1, max(1, other.dofs.degree))
        other.numbering = Numbering(self.partition, space, marked, couples_cells=couples_cells)
        other.cells = ClusterCells(self.partition, other.numbering, self.geometry, space)
        other.blocks = _Blocks(other, space)
        return other

    def with_degree(self, degree: int) -> "ClusterMeshes":
        """See `Meshes.with_degree`. All facets that can take a condition are on the skeleton."""
        if degree not in self._by_degree:
            template = Template(self.template.cell_name, 1, degree)
            space = self.create_function(self.fine, template.lagrange).function_space
            index_map, (cells, sides) = space.dofmap.index_map, self.facets().pairs.T
            marked = np.zeros(index_map.size_local + index_map.num_ghosts, bool)
            marked[space.dofmap.list[cells[:, None], template.facet_dofs[sides]]] = True
            self._by_degree[degree] = self.with_space(space, marked)
        return self._by_degree[degree]

    def facets(self) -> ClusterFacets:
        """See `Meshes.facets`."""
        return ClusterFacets(self, self.tags)

    def polynomials(self, degree: int) -> ClusterPolynomials:
        """See `Meshes.polynomials`."""
        return ClusterPolynomials(self, self.partition.clusters, degree)

    @property
    def highest_degree(self) -> int:
        """See `Meshes.highest_degree`. A cluster needs a node inside for each polynomial."""
        room = self.cells.fewest_inside * self.cells.components
        return next(p for p in itertools.count() if self.cells.count_polynomials(p) > room) - 1

    def check_degree(self, degree: int) -> None:
        """See `Meshes.check_degree`."""
        if degree > (highest := self.highest_degree):
            raise ValueError(
                f"{self.cells.summary} is more clusters than the nodes allow for degree={degree}: "
                f"one has {self.cells.fewest_inside} nodes inside, which carry "
                + (f"up to degree={highest}" if highest >= 0 else "no source")
                + ". Give the problem a cluster_mesh with a smaller count. Dirichlet dofs are not "
                "inside; a VariationalProblem with no meshes allows for regions of them"
            )

    def coordinates(self, cells: Ints, points: Floats) -> Floats:
        """See `Meshes.coordinates`."""
        x = np.zeros((np.size(cells), len(points), 3))
        x[..., : self.template.dim] = self.geometry.map(points, np.ravel(cells))
        return x.reshape(*np.shape(cells), len(points), 3)

    def inner_point(self, cell: int) -> Floats:
        """See `Meshes.inner_point`."""
        return self.tags.inner_points[cell]

    def longest_steps(self) -> Floats:
        """See `Meshes.longest_steps`."""
        x, template = self.geometry.points_of(), self.template
        extents = np.linalg.norm(np.ptp(x.swapaxes(0, 1).copy(), axis=0), axis=1)
        return extents * np.sqrt(template.dim) / template.degree

    def cellwise_function(self, values: Floats, name: str) -> fem.Function:
        """See `Meshes.cellwise_function`. It lives on the fine mesh."""
        return self._piecewise(self.cells.gather(values)[self.partition.clusters], name)

    def locate(self, name: str, points: Floats) -> Ints:
        """See `Meshes.locate`."""
        return self._locate(name, points)[0]

    def point_rows(self, name: str, points: Floats) -> sparse.csr_array:
        """See `Meshes.point_rows`."""
        coarse, dofs = self.cells, self.dofs
        clusters, slots, reference = self._locate(name, points)
        mine = np.flatnonzero(coarse.owner[clusters] == self.comm.rank)
        positions = coarse.position[clusters[mine]]
        nodes = self.numbering.nodes[positions, slots[mine], : dofs.count]
        rows = coarse.components * mine[:, None] + dofs.components
        places = rows.ravel(), (coarse.num_nodes * positions[:, None] + nodes).ravel()
        weights = dofs.tabulate(reference[mine])[0].ravel() if len(mine) else np.empty(0)
        weights[np.abs(weights) < ROUNDING] = 0
        shape = coarse.components * len(points), coarse.masses.size
        return sparse.csr_array((weights, places), shape)

    def interpolate(self, sample: Sampler) -> Floats:
        """See `Meshes.interpolate`."""
        dofs, numbering, coarse = self.dofs, self.numbering, self.cells
        values = sample(dofs.points, self.children).reshape(-1, dofs.count, coarse.components)
        values = values[:, np.arange(dofs.count), dofs.components]
        sums, counts = (
            coarse.add_up(numbering.sum_cells(each)) for each in (values, np.ones_like(values))
        )
        return sums / np.maximum(counts, 1)

    def _locate(self, name: str, points: Floats) -> tuple[Ints, Ints, Floats]:
        points, partition = check_points(name, points, self.template.dim), self.partition
        keys, reference = self.geometry.locate(name, points, partition)
        return *np.divmod(keys, partition.sizes.max()), reference


class _Blocks(Blocks):
    """`Blocks` describes the members."""

    def __init__(self, meshes: ClusterMeshes, space: fem.FunctionSpace) -> None:
        super().__init__(meshes.fine, meshes.compile, rebuild(space.ufl_element(), broken=True))
        self._zero, self._numbering = fem.Function(space), meshes.numbering
        self._dofs, self._count = meshes.dofs, len(meshes.children)

    def create_function(self, name: str = "f") -> fem.Function:
        function = self._zero.copy()
        function.name = name
        return function

    def join(self, blocks: Floats, name: str) -> fem.Function:
        function = self.create_function(name)
        self._numbering.join(blocks, function.x.array)
        function.x.scatter_forward()
        return function

    def split(self, function: fem.Function) -> Floats:
        return self._numbering.split(function.x.array)

    def own_rows(self, matrix: sparse.csr_array) -> sparse.csr_array:
        return self._numbering.own_rows(matrix)

    def raised(self, blocks: Floats, lower: Blocks) -> Floats:
        assert isinstance(lower, _Blocks)
        ours, theirs = self._dofs, lower._dofs
        weights = theirs.tabulate(ours.points)[0] * (ours.components[:, None] == theirs.components)
        weights[np.abs(weights) < ROUNDING] = 0
        given, function = lower.join(blocks, "f").x.array, self.create_function()
        function.x.array[unroll(self.space.dofmap)] = given[unroll(lower.space.dofmap)] @ weights.T
        return self.split(function)

    def _gather(self, load: fem.Function) -> Floats:
        load.x.scatter_reverse(la.InsertMode.add)
        return self._numbering.sum_cells(load.x.array.take(self._broken))

    @functools.cached_property
    def _broken(self) -> Ints:
        return unroll(self.broken_space.dofmap)[: self._count].astype(np.int64)
