"""The refined reference cell, of which every coarse cell is a copy."""

import functools
import itertools
from typing import Any

import basix
import basix.ufl
import numpy as np
import ufl

from .._support.arrays import number_distinct
from .._support.typing import Floats, Ints


class Template:
    """A reference cell with each edge cut into ``divisions`` parts.

    Nodes are ordered by the coarse entity that holds them: vertices, edges, faces, interior.
    The first ``num_skeleton`` of them thus lie on the cell's boundary. Saved spaces rely on
    this order.

    Attributes:
        points: Reference coordinates, shape (nodes, dim).
        hats: The coarse vertices' hat functions at the nodes, shape (nodes, vertices).
        cells: Nodes of each fine cell, shape (fine cells, vertices).
        entities: Vertices of each coarse entity, the cell itself last.
        entity_of_node: The entity that holds each node.
        facets: The positions of the facets in ``entities``.
        facet_vertices: Vertices of each facet, shape (facets, facet vertices).
        facet_cells: Fine cells along each coarse facet, shape (facets, fine facets).
        facet_sides: Which of their own facets lies on the coarse one, same shape.
        facet_nodes: Nodes of these fine facets, shape (facets, fine facets, facet vertices).
    """

    def __init__(self, cell_name: str, divisions: int) -> None:
        self.cell_name = cell_name
        self.cell_type = basix.CellType[cell_name]
        self.divisions = divisions
        self._linear = basix.create_element(basix.ElementFamily.P, self.cell_type, 1)
        topology = basix.topology(self.cell_type)
        self.dim = len(topology) - 1
        self.num_vertices = len(topology[0])
        self.is_simplex = self.num_vertices == self.dim + 1
        self.entities = [entity for level in topology for entity in level]
        self.facets = np.arange(-1 - len(topology[-2]), -1) + len(self.entities)
        self.facet_vertices = np.array(topology[-2])

        lattice = self._cut_simplex() if self.is_simplex else self._cut_cube()
        codes = lattice @ (divisions + 1) ** np.arange(self.dim)
        first, cells = number_distinct(codes.ravel())
        points = lattice.reshape(-1, self.dim)[first] / divisions
        holders = self._holding_entities(points)
        order = np.argsort(holders, kind="stable")
        self.points: Floats = points[order]
        self.hats = self.hats_at(self.points)
        self.entity_of_node = holders[order]
        self.cells: Ints = np.argsort(order)[cells].reshape(codes.shape)
        self.nodes_per_entity = np.bincount(holders, minlength=len(self.entities))
        self.num_nodes = len(points)
        self.num_skeleton = self.num_nodes - int(self.nodes_per_entity[-1])

        on_facet = np.isclose(self.hats[:, self.facet_vertices].sum(axis=2), 1, rtol=1e-12).T
        sides = self.cells[:, self.facet_vertices]
        found = np.array([np.nonzero(nodes[sides].all(axis=2)) for nodes in on_facet])
        self.facet_cells, self.facet_sides = found[:, 0], found[:, 1]
        self.facet_nodes = sides[self.facet_cells, self.facet_sides]

    def hats_at(self, points: Floats) -> Floats:
        """Evaluate the hat functions; unlike a tabulation, exactly so on the lattice."""
        if self.is_simplex:
            return np.column_stack([1 - points.sum(axis=1), points])
        corners = basix.geometry(self.cell_type)
        return np.where(corners == 1, points[:, None], 1 - points[:, None]).prod(axis=2)

    def slopes_at(self, points: Floats) -> Floats:
        """Return the hat functions' gradients, shape (points, dim, vertices)."""
        return np.asarray(self._linear.tabulate(1, points))[1:, :, :, 0].transpose(1, 0, 2)

    def unturn(self, points: Floats, symmetry: int) -> Floats:
        """Return the reference points that DOLFINx has for those of a turned cell."""
        return self.hats_at(points) @ self.points[self.symmetries[symmetry]]

    @property
    def midpoint(self) -> Floats:
        """The reference cell's midpoint, shape (1, dim)."""
        return self.points[: self.num_vertices].mean(axis=0, keepdims=True)

    def create_domain(self) -> ufl.Mesh:
        """Return a new UFL domain of straight cells of this type."""
        return ufl.Mesh(basix.ufl.element("Lagrange", self.cell_name, 1, shape=(self.dim,)))

    def element(self, family: str, degree: int, shape: tuple[int, ...] = ()) -> Any:
        """Return a UFL element on cells of this type."""
        return basix.ufl.element(family, self.cell_name, degree, shape=shape or None)

    def node_positions(self, vertex_order: Ints) -> Ints:
        """Return each skeleton node's position in its entity, on which neighbouring cells agree.

        Args:
            vertex_order: A cell's vertices, by their rising global numbers.
        """
        holders = self.entity_of_node[: self.num_skeleton]
        order = np.lexsort((*self.hats[: self.num_skeleton, vertex_order].T, holders))
        return np.argsort(order) - np.searchsorted(holders, holders)

    @functools.cached_property
    def symmetries(self) -> Ints:
        """The permutations of the vertices that map the cell onto itself."""
        if self.is_simplex:
            return np.array(list(itertools.permutations(range(self.num_vertices))))
        corners = basix.geometry(self.cell_type).astype(int)
        return np.array(
            [
                (corners[:, axes] ^ flips) @ 2 ** np.arange(self.dim)
                for axes in itertools.permutations(range(self.dim))
                for flips in corners
            ]
        )

    def sum_to_nodes(self, values: Floats, nodes: Ints | None = None) -> Floats:
        """Add up values, shape (coarse cells, *nodes.shape), at the nodes of the fine cells."""
        nodes = self.cells if nodes is None else nodes
        count = len(values)
        targets = self.num_nodes * np.arange(count)[:, None] + nodes.ravel()
        summed = np.bincount(targets.ravel(), values.ravel(), count * self.num_nodes)
        return summed.astype(np.float64, copy=False).reshape(count, self.num_nodes)

    def _cubes(self) -> Ints:
        return np.indices((self.divisions,) * self.dim).reshape(self.dim, -1).T[:, None, ::-1]

    def _cut_cube(self) -> Ints:
        return self._cubes() + basix.geometry(self.cell_type).astype(int)

    def _cut_simplex(self) -> Ints:
        """Cut by Freudenthal's rule: a fine cell is a path along the edges of a lattice cube."""
        steps = np.eye(self.dim, dtype=int)[list(itertools.permutations(range(self.dim)))]
        paths = np.pad(steps.cumsum(axis=1), ((0, 0), (1, 0), (0, 0)))
        cells = (self._cubes()[:, None] + paths).reshape(-1, self.num_vertices, self.dim)
        # This shear takes the simplex y₁ ≥ y₂ ≥ y₃ to the reference one.
        cells = -np.diff(cells, axis=2, append=0)
        return cells[(cells >= 0).all(axis=(1, 2))]

    def _holding_entities(self, points: Floats) -> Ints:
        bits = 2 ** np.arange(self.num_vertices)
        entity_of_support = np.zeros(2**self.num_vertices, np.int64)
        for number, vertices in enumerate(self.entities):
            entity_of_support[bits[vertices].sum()] = number
        return entity_of_support[(self.hats_at(points) > 0) @ bits]


def facet_areas(corners: Floats) -> Floats:
    """Return facets' areas by the midpoint rule, from corners of shape (..., vertices, dim)."""
    if corners.shape[-1] == 1:
        return np.ones(corners.shape[:-2])
    first = corners[..., -1, :] - corners[..., 0, :]
    if corners.shape[-1] == 2:
        return np.linalg.norm(first, axis=-1)
    # Two sides of a triangle, or the diagonals of a quadrilateral.
    second = corners[..., 2, :] - corners[..., 1, :]
    return np.linalg.norm(np.cross(first, second), axis=-1) / 2
