"""The method's `Cells`, for clusters."""

import functools
import itertools

import basix
import numpy as np
from dolfinx import fem
from scipy import sparse
from scipy.sparse import csgraph

from .._interface.cells import LEAST_SLOPE, Cells, WhiteNoise
from .._kernels.dissection import LEAF_ROWS, Dissection, Plans
from .._support.arrays import cofactors, random_signs
from .._support.parallel import concatenate
from .._support.quadrature import create_quadrature
from .._support.typing import Floats, Ints
from .dofs import Dofs
from .geometry import Geometry
from .junctions import Junctions
from .numbering import Numbering
from .partition import Partition, are_shared

# A node that is padding, or lies in none of a cluster's own cells, has this share of its volume.
NO_MASS = 1e-40

# Patches of several layers that overlap this much are joined, which halves the work on them.
OVERLAP = 0.7


class ClusterCells(Cells):
    """Clusters, with the dofs of one function space for nodes. `Cells` describes the members."""

    # The sources of least flux gather at one end of an irregular patch. With too few of them the
    # basis barely spans the other end, and the error can be 1,000 times as large.
    reserve = 2

    def __init__(
        self,
        partition: Partition,
        numbering: Numbering,
        geometry: Geometry,
        space: fem.FunctionSpace,
    ) -> None:
        domain, dofs = space.mesh, Dofs(space.ufl_element())
        self._numbering, self._dofs, self._cell_type = numbering, dofs, domain.basix_cell()
        self.comm, self.dim, self.num_cells = domain.comm, domain.topology.dim, len(partition.sizes)
        self.owner, self.position = partition.owner, partition.position
        self.by_dolfinx_index = partition.order
        self.own = partition.order[self.owner[partition.order] == self.comm.rank]
        self.width, self.num_nodes = numbering.width, numbering.num_nodes
        self.summary, self.remedy = f"count={self.num_cells}", "take more clusters"
        self._counts, self.num_fine_cells = partition.sizes[self.own], int(partition.sizes.max())

        rows = list(geometry.jacobians().transpose(1, 2, 0))
        adjugates = np.array(cofactors(rows))
        roots = np.sqrt(np.abs((rows[0] * adjugates[0]).sum(axis=0)))
        self._roots = numbering.of_cells(roots)
        self.own_fine_volumes = roots**2 * basix.cell.volume(self._cell_type)
        self._factors = numbering.of_cells((adjugates / roots).transpose(2, 1, 0))  # ±J⁻ᵀ √|det J|
        volumes = np.square(self._roots) * basix.cell.volume(self._cell_type)
        self.volumes = self.gather(volumes.sum(axis=1))
        self.sides = self.volumes ** (1 / self.dim)
        masses = numbering.sum_to_nodes(volumes[..., None] * dofs.weights)
        self.masses = np.maximum(masses, NO_MASS * self.volumes[self.own, None])

        cells, size = numbering.local[: len(roots), : dofs.count], numbering.num_local_dofs
        x, components = np.zeros((size, self.dim)), np.zeros(size, np.int64)
        x[cells], components[cells] = geometry.map(dofs.points), dofs.components
        self._x, components = numbering.split(x), numbering.split(components)
        is_real, count = numbering.dofs >= 0, len(dofs.is_discontinuous)
        self.ones = 1.0 * (is_real[..., None] & (components[..., None] == np.arange(count)))
        self.components = count
        self._inside = self.gather(self.ones[:, self.width :].sum(axis=1)).astype(int)
        self.least_inside = int(self._inside.min(axis=0).sum())
        nodes = np.median(self.gather(is_real.sum(axis=1))) / count
        self.resolution = max(1, round(nodes ** (1 / self.dim)))
        self._find_boxes(geometry)
        self._find_neighbours(partition, geometry, space)

    @property
    def fewest_inside(self) -> int:
        """The fewest nodes that a component has inside a cluster."""
        return int(self._inside.min())

    def labels(self, cells: Ints) -> Ints:
        """See `Cells.labels`. A node is known by its place in the first cluster that has it."""
        return self._labels[cells]

    def valences(self, cells: Ints) -> Ints:
        """See `Cells.valences`."""
        return self._valences[cells]

    def connections(self, cells: Ints) -> tuple[np.ndarray, ...]:
        """See `Cells.connections`. No two sets of clusters are alike."""
        return (cells,)

    def overlap(self, layers: int) -> float:
        """See `Cells.overlap`."""
        return OVERLAP if layers > 1 else 1

    def fine_cells(self, cell: int) -> Ints:
        """See `Cells.fine_cells`."""
        return self._numbering.nodes[cell, : self._numbering.sizes[cell]]

    def dissect(self, cells: Ints, *, keeps_skeleton: bool, loads: int = 0) -> Plans:
        """See `Cells.dissect`."""
        plans, is_inside = [], np.arange(self.num_nodes) >= self.width
        for cell in cells.tolist():
            nodes, is_real = self.fine_cells(cell), self._numbering.dofs[cell] >= 0
            centres, kept = self._x[cell][nodes].mean(axis=1), is_real & ~is_inside & keeps_skeleton
            leaf = max(1, LEAF_ROWS // nodes.shape[1])
            plans.append(
                Dissection(nodes, centres, inner=is_inside, kept=kept, leaf=leaf, loads=loads)
            )
        return Plans(plans, self.num_nodes + loads)

    @functools.cached_property
    def node_parts(self) -> tuple[int, Ints]:
        """The number of connected sets of nodes, and the blocks of each node's set. Collective.

        Unlike ``parts``, these tell apart two pieces of the domain that lie in one cluster.
        """
        counts, local = np.zeros(len(self.own), np.int64), np.empty(self.masses.shape, np.int64)
        for cell in range(len(self.own)):
            nodes = self.fine_cells(cell)
            edges = nodes[:, 0].repeat(nodes.shape[1] - 1), nodes[:, 1:].ravel()
            counts[cell], local[cell] = _connect(edges, self.num_nodes)
        counts = self.gather(counts)
        local += (np.cumsum(counts) - counts)[self.own, None]
        shared = self.gather(local[:, : self.width]).ravel()
        count, joined = _connect((shared, shared[self._labels.ravel()]), int(counts.sum()))
        return count, joined[local]

    def rim_masses(self, cells: Ints) -> Floats:
        """See `Cells.rim_masses`. A rim is jagged, so each of its nodes gets an equal share."""
        return (self.sides[cells, None] / self.resolution) ** (self.dim - 1) / self.valences(cells)

    def hats(self, cells: Ints) -> Floats:
        """See `Cells.hats`."""
        return self._hats[cells]

    def own_hats(self) -> Floats:
        """See `Cells.own_hats`."""
        hats = np.empty((len(self.own), self.num_nodes, self.vertices.shape[1]))
        for values, cell, x in zip(hats, self.own, self._x, strict=True):
            points = np.append(self._points[cell], np.full(self.num_nodes - self.width, cell))
            values[:] = self._junctions.hats(cell, points, x, self._spacing)
        return hats

    def coordinates(self, cells: Ints) -> Floats:
        """See `Cells.coordinates`."""
        return self._x[self.position[cells]]

    def squared_seminorms(self, blocks: Floats, cells: Ints | None = None) -> Floats:
        """See `Cells.squared_seminorms`."""
        pairs = zip(range(len(self.own)) if cells is None else cells.tolist(), blocks, strict=True)
        return np.array([np.square(self.gradient(cell) @ values).sum() for cell, values in pairs])

    def white_noise(self, count: int) -> WhiteNoise:
        """See `Cells.white_noise`."""
        slopes, values = self._reference_gradient
        rows = self.num_fine_cells * (len(slopes) * self.dim + len(values))
        return _Noise(self, random_signs(1, rows, count))

    def gradient(self, cell: int) -> sparse.csr_array:
        """Return G with ‖Gu‖² = ∫ |∇u|² on an own cluster, for each cell's central Jacobian.

        That misses the jumps of a discontinuous component, so a little of its L² norm counts too.
        """
        (slopes, values), count = self._reference_gradient, self._counts[cell]
        factors = self._factors[cell, :count].reshape(-1, self.dim)
        entries = (factors @ np.hstack(list(slopes))).reshape(count, -1, self._dofs.count)
        if len(values):
            entries = np.hstack([entries, self._roots[cell, :count, None, None] * values])
        nodes = self._numbering.nodes[cell, :count, None, : self._dofs.count]
        starts = np.arange(0, entries.size + 1, self._dofs.count, dtype=np.int32)
        arrays = entries.ravel(), np.broadcast_to(nodes, entries.shape).ravel(), starts
        return sparse.csr_array(arrays, (len(starts) - 1, self.num_nodes))

    @functools.cached_property
    def _reference_gradient(self) -> tuple[Floats, Floats]:
        """The shape functions' derivatives and values, a row for each component at each point."""
        dofs, is_simplex = self._dofs, len(basix.geometry(self._cell_type)) == self.dim + 1
        *_, points, weights = create_quadrature(
            self._cell_type, max(1, 2 * (dofs.degree - is_simplex))
        )
        masks = dofs.components == np.arange(len(dofs.is_discontinuous))[:, None]
        table = np.einsum("aqi,q,ci->cqai", dofs.tabulate(points), np.sqrt(weights), masks)
        values = table[dofs.is_discontinuous, :, 0].reshape(-1, dofs.count)
        return table[:, :, 1:].reshape(
            -1, self.dim, dofs.count
        ), LEAST_SLOPE / self.diameter * values

    @functools.cached_property
    def _hats(self) -> Floats:
        pairs = enumerate(zip(self._points, self._skeleton_x, strict=True))
        return np.array([self._junctions.hats(cell, *each, self._spacing) for cell, each in pairs])

    def _find_boxes(self, geometry: Geometry) -> None:
        x = self._numbering.of_cells(geometry.points_of())
        boxes = np.empty((len(x), 2, self.dim))
        for box, points, count in zip(boxes, x, self._counts, strict=True):
            axes = points[:count].reshape(-1, self.dim).T.copy()
            box[:] = axes.min(axis=1), axes.max(axis=1)
        boxes, ends = self.gather(boxes), np.array([*itertools.product((0, 1), repeat=self.dim)])
        self.corners, self.midpoints = boxes[:, ends, np.arange(self.dim)], boxes.mean(axis=1)
        self._spacing = float(self.sides.min()) / self.resolution

    def _find_neighbours(
        self, partition: Partition, geometry: Geometry, space: fem.FunctionSpace
    ) -> None:
        """Find the shared nodes and the junctions. The first points are the clusters' own."""
        dofs, count = self.gather(self._numbering.dofs[:, : self.width]), self.num_cells
        dofs = np.where(dofs < 0, -1 - np.arange(dofs.size).reshape(dofs.shape), dofs)
        _, first, numbers, valences = np.unique(dofs, True, True, True)
        numbers = numbers.reshape(dofs.shape)
        self._labels, self._valences = first[numbers], valences[numbers]
        self._points, self._skeleton_x = count + numbers, self.gather(self._x[:, : self.width])
        self._points[dofs < 0] = np.nonzero(dofs < 0)[0]
        self.num_entities, self.interior_entities = 2 * count, count + self.own

        rows = [np.arange(count), count + numbers.ravel()]
        clusters: list[Ints] = [np.arange(count), np.arange(count).repeat(self.width)]
        points = [self.midpoints, self._skeleton_x.reshape(-1, self.dim)[first]]
        if self._dofs.is_discontinuous.any():  # Its dofs do not show where three clusters meet.
            vertices, holders, x = _shared_vertices(partition, geometry, space)
            _, distinct, numbers = np.unique(vertices, True, True)
            rows.append(count + len(first) + numbers)
            clusters.append(holders)
            points.append(x[distinct])
        places, x = (np.concatenate(rows), np.concatenate(clusters)), np.concatenate(points)
        incidence = sparse.csr_array((np.ones(len(places[0]), bool), places), (len(x), count))
        is_marked = np.zeros(len(x), bool)
        is_marked[self._points[self.gather(self._numbering.is_marked)]] = True
        self._junctions = Junctions(incidence.astype(np.int64), x, is_marked)
        self.vertices = self._junctions.vertices
        self.neighbours = sparse.csr_array(incidence.T @ incidence)
        self.parts = csgraph.connected_components(self.neighbours, directed=False)[1]


class _Noise(WhiteNoise):
    """The loads Gᵀξ, with the same random signs ξ on every cluster."""

    def __init__(self, cells: ClusterCells, signs: Floats) -> None:
        self._cells, self._signs = cells, signs

    def loads(self, cells: Ints) -> Floats:
        loads = np.empty((len(cells), self._cells.num_nodes, self._signs.shape[1]))
        for each, gradient in zip(loads, map(self._cells.gradient, cells), strict=True):
            each[:] = gradient.T @ self._signs[: gradient.shape[0]]
        return loads

    def project(self, blocks: Floats, cells: Ints) -> Floats:
        products = np.empty((len(cells), self._signs.shape[1]))
        for each, cell, values in zip(products, cells, blocks, strict=True):
            slopes = self._cells.gradient(cell) @ values
            each[:] = slopes @ self._signs[: len(slopes)]
        return products


def _connect(edges: tuple[Ints, Ints], size: int) -> tuple[int, Ints]:
    graph = sparse.coo_array((np.ones(len(edges[0])), edges), (size, size))
    return csgraph.connected_components(graph, directed=False)


def _shared_vertices(
    partition: Partition, geometry: Geometry, space: fem.FunctionSpace
) -> tuple[Ints, Ints, Floats]:
    """List the mesh's points that several clusters share, once for each of these. Collective."""
    domain, nodes = space.mesh, geometry.nodes
    index_map = domain.geometry.index_map()
    cells, corners = np.nonzero(are_shared(index_map, 1, nodes, partition.clusters)[nodes])
    local = nodes[cells, corners]
    found = index_map.local_to_global(local), partition.clusters[cells]
    x = domain.geometry.x[local, : domain.topology.dim]
    vertices, clusters, points = (concatenate(domain.comm, each) for each in (*found, x))
    return vertices, clusters, points
