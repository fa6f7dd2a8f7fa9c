"""The whole coarse mesh, held by every rank in an order that no partition affects."""

import copy
import functools
import math

import numpy as np
from dolfinx import mesh
from scipy import sparse
from scipy.sparse import csgraph

from .._support.arrays import SAME_DATA, batches, number_distinct
from .._support.parallel import concatenate, total
from .._support.typing import Bools, Floats, Ints
from .curvature import Curvature, vertex_nodes
from .template import Template, facet_areas

# Coordinates closer than this fraction of the domain's size sort as equal.
SORTING_TOLERANCE = 1e-10


class CoarseTopology:
    """Cells, entities and owners of the coarse mesh.

    Cells and vertices are numbered by their position, and each cell is turned so that its
    lowest vertices come first. Translated copies of a patch then look alike, and a saved space
    fits any partition. Throughout the package a "cell" is a number in this order.

    Attributes:
        corners: Coordinates of each cell's vertices, shape (cells, vertices, dim).
        entities: Global numbers of each cell's entities, in the template's order.
        valence: For each entity, the number of cells that share it.
        owner: The rank that owns each cell.
        own: This rank's cells, in the order that DOLFINx gives them.
        position: Each cell's place in its owner's ``own``.
        by_dolfinx_index: The cell for each of DOLFINx's global cell indices.
        own_symmetry: For each own cell, the template symmetry that turned it.
        curvature: What cells of a higher degree add to the straight ones through ``corners``.
        volumes: Each cell's volume, which is that of its fine cells.
        is_folded: Which curved cells have fine cells that are turned inside out.
    """

    def __init__(self, coarse: mesh.Mesh, template: Template) -> None:
        self.comm = comm = coarse.comm
        self.template = template
        geometry = coarse.geometry
        num_own = coarse.topology.index_map(template.dim).size_local
        nodes = geometry.dofmaps[0][:num_own, vertex_nodes(coarse)]
        labels = concatenate(comm, geometry.index_map().local_to_global(nodes.ravel()))
        corners = concatenate(comm, geometry.x[nodes, : template.dim])
        counts = np.array(comm.allgather(num_own))

        first, vertices = number_distinct(labels)
        points = corners.reshape(-1, template.dim)[first]
        vertices = _rank_by_position(points)[vertices].reshape(corners.shape[:2])
        turned = vertices[:, template.symmetries]
        symmetry = np.lexsort(turned.T[::-1], axis=0)[0]
        rows = np.arange(len(corners))[:, None]
        turn = template.symmetries[symmetry]

        self.by_dolfinx_index = _rank_by_position(corners.mean(axis=1))
        order = np.argsort(self.by_dolfinx_index)
        starts = np.cumsum(counts) - counts
        mine = slice(starts[comm.rank], starts[comm.rank] + num_own)
        self.num_cells = len(order)
        self.corners: Floats = corners[rows, turn][order]
        self.vertices: Ints = vertices[rows, turn][order]
        self.owner: Ints = np.repeat(np.arange(comm.size), counts)[order]
        self.position: Ints = order - starts[self.owner]
        self.own = self.by_dolfinx_index[mine]
        self.own_symmetry = symmetry[mine]
        self.entities = _number_entities(self.vertices, template)
        self.valence = np.bincount(self.entities.ravel())
        self.midpoints: Floats = self.corners.mean(axis=1)
        self.curvature = Curvature(coarse, template, self.own_symmetry, order)
        self._moves = self.curvature.weights_at(template.points)
        self.volumes, self.is_folded = self._measure()
        self._linear: CoarseTopology | None = None

    def with_degree(self, degree: int) -> "CoarseTopology":
        """Return the same cells, filled with elements of another degree. Not collective."""
        linear = self._linear or self
        if degree == 1:
            return linear
        other = copy.copy(linear)
        vars(other).pop("_positions", None)
        template = Template(self.template.cell_name, self.template.divisions, degree)
        # The fine cells are straight, so their vertices place all their other nodes.
        moves = np.empty((template.num_nodes, linear._moves.shape[1]))
        at_corners = linear._moves[linear.template.cells]
        moves[template.cells] = template.hats_at(template.element_nodes) @ at_corners
        other.template, other._moves, other._linear = template, moves, linear
        return other

    @functools.cached_property
    def neighbours(self) -> sparse.csr_array:
        """Which cells share a vertex, each cell with itself included."""
        starts = np.arange(self.num_cells + 1) * self.template.num_vertices
        touches = sparse.csr_array(
            (np.ones(self.vertices.size, bool), self.vertices.flatten(), starts)
        )
        return sparse.csr_array(touches @ touches.T)

    @functools.cached_property
    def parts(self) -> Ints:
        """For each cell, the number of the connected part of the domain that holds it."""
        return csgraph.connected_components(sparse.csr_matrix(self.neighbours))[1]

    @functools.cached_property
    def bounding_boxes(self) -> tuple[Floats, Floats]:
        """The lowest and the highest corner of a box around each cell's fine nodes."""
        reach = np.abs(self._moves).max(axis=0) @ np.abs(self.curvature.bulges)
        return self.corners.min(axis=1) - reach, self.corners.max(axis=1) + reach

    @property
    def sides(self) -> Floats:
        """Each cell's size H: the side of the square or cube that such cells would fill."""
        dim = self.template.dim
        cells_per_cube = math.factorial(dim) if self.template.is_simplex else 1
        return (cells_per_cube * self.volumes) ** (1 / dim)

    @functools.cached_property
    def facet_areas(self) -> Floats:
        """The area of each cell's facets, taken as straight, shape (cells, facets)."""
        return facet_areas(self.corners[:, self.template.facet_vertices])

    @functools.cached_property
    def is_affine(self) -> Bools:
        """Which cells are straight simplices, parallelograms or parallelepipeds."""
        slopes = self.template.slopes_at(self.template.points[: self.template.num_vertices])
        jacobians = slopes @ (self.corners - self.corners[:, :1])[:, None]
        changes = np.linalg.pinv(jacobians[:, :1]) @ (jacobians - jacobians[:, :1])
        return (np.abs(changes).max(axis=(1, 2, 3)) < SAME_DATA) & ~self.curvature.is_curved

    @functools.cached_property
    def facets(self) -> Ints:
        """Entity numbers of each cell's facets, shape (cells, facets)."""
        return self.entities[:, self.template.facets]

    def node_coordinates(self, cells: Ints) -> Floats:
        """Return the fine nodes of some cells, shape (cells, nodes, dim)."""
        nodes = self.template.hats @ self.corners[cells]
        if (curved := self.curvature.is_curved[cells]).any():
            nodes[curved] += self._moves @ self.curvature.bulges[cells][curved]
        return nodes

    def shapes(self, cells: Ints) -> Floats:
        """Return what fixes the cells' fine nodes up to a translation, shape (cells, n, dim)."""
        corners = self.corners[cells] - self.corners[cells, :1]
        straight = self.template.hats_at(self.curvature.points) @ corners
        return np.hstack([corners, straight + self.curvature.bulges[cells]])

    def inner_point(self, cell: int) -> Floats:
        """Return a point that lies in a cell, as the midpoint of a curved one need not."""
        template = self.template
        offsets = template.points[template.corners].mean(axis=1) - template.midpoint
        middle = template.corners[np.abs(offsets).sum(axis=1).argmin()]
        return self.node_coordinates(np.array([cell]))[0, middle].mean(axis=0)

    def holders(self, cells: Ints) -> Ints:
        """Return the entity that holds each skeleton node of some cells."""
        return self.entities[cells][:, self.template.entity_of_node[: self.template.num_skeleton]]

    def rim_facets(self, cells: Ints) -> tuple[Ints, ...]:
        """Return the facets that some cells share with others, as places in ``facets[cells]``."""
        facets = self.facets[cells]
        _, numbers, counts = np.unique(facets, return_inverse=True, return_counts=True)
        return np.nonzero(counts[numbers].reshape(facets.shape) < self.valence[facets])

    def number_skeleton(self, cells: Ints, entity_starts: Ints) -> Ints:
        """Number the cells' skeleton nodes, given the first number of each of their entities."""
        template = self.template
        holders = template.entity_of_node[: template.num_skeleton]
        return entity_starts[:, holders] + self.node_positions(cells)

    def node_positions(self, cells: Ints) -> Ints:
        """Return each skeleton node's position in its entity, shape (cells, skeleton nodes)."""
        table, rows = self._positions
        return table[rows[cells]]

    @functools.cached_property
    def _positions(self) -> tuple[Ints, Ints]:
        orders = np.argsort(self.vertices, axis=1)
        first, rows = number_distinct(orders)
        return np.array([self.template.node_positions(each) for each in orders[first]]), rows

    def _measure(self) -> tuple[Floats, Bools]:
        """Return the cells' volumes, and which of them are folded."""
        template, is_curved = self.template, self.curvature.is_curved
        *_, points, weights = template.quadrature(0 if template.is_simplex else 2)
        slopes = template.slopes_at(np.asarray(points))

        def determinants(corners: Floats) -> Floats:
            return np.linalg.det(slopes @ (corners - corners[..., :1, :])[..., None, :, :])

        volumes = np.abs(determinants(self.corners)) @ weights
        is_folded = np.zeros(self.num_cells, bool)
        if is_curved.any():
            own = np.zeros((2, self.num_cells))
            signs = np.sign(determinants(template.points[template.corners]))
            for cells in batches(self.own[is_curved[self.own]], signs.size * template.dim**2):
                shares = signs * determinants(self.node_coordinates(cells)[:, template.corners])
                own[0, cells] = (np.abs(shares) @ weights).sum(axis=1)
                own[1, cells] = np.ptp(np.sign(shares), axis=(1, 2))
            measured = total(self.comm, own)
            volumes[is_curved], is_folded = measured[0, is_curved], measured[1] > 0
        return volumes, is_folded


def _rank_by_position(points: Floats) -> Ints:
    """Return each point's place when sorted by z, then y, then x."""
    tolerance = SORTING_TOLERANCE * np.ptp(points, axis=0).max()
    levels = np.empty(points.T.shape, np.int64)
    for level, coordinates in zip(levels, points.T, strict=True):
        order = np.argsort(coordinates)
        rising = coordinates[order]
        level[order] = np.cumsum(np.diff(rising, prepend=rising[0]) > tolerance)
    return np.argsort(np.lexsort(levels))


def _number_entities(vertices: Ints, template: Template) -> Ints:
    entities = np.empty((len(vertices), len(template.entities)), np.int64)
    sizes = np.array([len(entity) for entity in template.entities])
    count = 0
    for size in np.unique(sizes):
        local = np.flatnonzero(sizes == size)
        keys = np.sort(vertices[:, [template.entities[i] for i in local]], axis=2)
        first, numbers = number_distinct(keys.reshape(-1, size))
        entities[:, local] = count + numbers.reshape(len(vertices), -1)
        count += len(first)
    return entities
