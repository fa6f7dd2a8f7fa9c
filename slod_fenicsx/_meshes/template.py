"""The refined reference cell, of which every coarse cell is a copy."""

import functools
import itertools
from typing import Any

import basix
import basix.ufl
import numpy as np
import ufl

from .._support.arrays import number_distinct
from .._support.quadrature import Quadrature, create_quadrature
from .._support.typing import Bools, Floats, Ints


class Template:
    """A reference cell with each edge cut into ``divisions`` parts, and Lagrange elements on these.

    Nodes are ordered by the coarse entity that holds them: vertices, edges, faces, interior.
    The first ``num_skeleton`` of them thus lie on the cell's boundary. Saved spaces rely on
    this order.

    Attributes:
        degree: k, the degree of the elements.
        resolution: The spaces between the nodes along an edge, k · divisions.
        lagrange: The element, as UFL knows it.
        points: The nodes' reference coordinates, shape (nodes, dim).
        hats: The coarse vertices' hat functions at the nodes, shape (nodes, vertices).
        cells: Nodes of each fine cell in the element's order, shape (fine cells, dofs).
        corners: The first of these, which are its vertices, shape (fine cells, vertices).
        entities: Vertices of each coarse entity, the cell itself last.
        entity_of_node: The entity that holds each node.
        facets: The positions of the facets in ``entities``.
        facet_vertices: Vertices of each facet, shape (facets, facet vertices).
        facet_dofs: The element's dofs on each facet, vertices first, shape (facets, facet dofs).
        facet_cells: Fine cells along each coarse facet, shape (facets, fine facets).
        facet_sides: Which of their own facets lies on the coarse one, same shape.
        facet_nodes: Nodes of these fine facets, shape (facets, fine facets, facet dofs).
    """

    def __init__(self, cell_name: str, divisions: int, degree: int = 1) -> None:
        self.cell_name = cell_name
        self.cell_type = basix.CellType[cell_name]
        self.divisions, self.degree, self.resolution = divisions, degree, divisions * degree
        self._linear = basix.create_element(basix.ElementFamily.P, self.cell_type, 1)
        self.lagrange = self.element("Lagrange", degree)
        topology = basix.topology(self.cell_type)
        self.dim = len(topology) - 1
        self.num_vertices = len(topology[0])
        self.is_simplex = self.num_vertices == self.dim + 1
        self.entities = [entity for level in topology for entity in level]
        self.facets = np.arange(-1 - len(topology[-2]), -1) + len(self.entities)
        self.facet_vertices = np.array(topology[-2])
        self.facet_dofs = np.array(self.lagrange.entity_closure_dofs[-2])

        # Nodes are told apart by the integer places that they would have if equally spaced.
        corners = self._cut_simplex() if self.is_simplex else self._cut_cube()
        variant = basix.LagrangeVariant.equispaced
        even = basix.create_element(basix.ElementFamily.P, self.cell_type, degree, variant).points
        lattice = np.rint(degree * self.hats_at(even) @ corners).astype(np.int64)
        codes = lattice @ (self.resolution + 1) ** np.arange(self.dim)
        first, cells = number_distinct(codes.ravel())
        even_hats = self.hats_at(lattice.reshape(-1, self.dim)[first] / self.resolution)
        levels = np.rint(even_hats * float(self.resolution) ** self.dim)
        holders = self._holding_entities(levels > 0)
        order = np.argsort(holders, kind="stable")
        places = self.hats_at(self.element_nodes) @ corners / divisions
        self._levels = levels[order]
        self.points: Floats = places.reshape(-1, self.dim)[first[order]]
        self.hats = self.hats_at(self.points) * (self._levels > 0)
        self.entity_of_node = holders[order]
        self.cells: Ints = np.argsort(order)[cells].reshape(codes.shape)
        self.corners: Ints = self.cells[:, : self.num_vertices]
        self.nodes_per_entity = np.bincount(holders, minlength=len(self.entities))
        self.num_nodes = len(first)
        self.num_skeleton = self.num_nodes - int(self.nodes_per_entity[-1])

        on_facet = self._levels.sum(axis=1) == self._levels[:, self.facet_vertices].sum(axis=2).T
        sides = self.cells[:, self.facet_dofs]
        found = np.array([np.nonzero(nodes[sides].all(axis=2)) for nodes in on_facet])
        self.facet_cells, self.facet_sides = found[:, 0], found[:, 1]
        self.facet_nodes = sides[self.facet_cells, self.facet_sides]

    @property
    def element_nodes(self) -> Floats:
        """The element's nodes in the reference cell, shape (dofs, dim)."""
        return np.asarray(self.lagrange.basix_element.points)

    def shape_functions_at(self, points: Floats) -> Floats:
        """Evaluate the element's basis, shape (points, dofs); what is rounding becomes zero."""
        values = self.lagrange.basix_element.tabulate(0, np.ascontiguousarray(points))[0, :, :, 0]
        return np.where(np.abs(values) < 1e-14, 0, values)

    @functools.cached_property
    def element_weights(self) -> Floats:
        """The diagonal of the element's mass matrix, scaled to sum to 1.

        Unlike the row sums, it is positive at every degree.
        """
        *_, points, weights = self.quadrature(2 * self.degree)
        diagonal = weights @ self.shape_functions_at(points) ** 2
        return diagonal / diagonal.sum()

    @functools.cached_property
    def node_weights(self) -> Floats:
        """The fraction of the cell's volume that each node stands for: its lumped mass."""
        shares = np.broadcast_to(self.element_weights / len(self.cells), (1, *self.cells.shape))
        return self.sum_to_nodes(shares)[0]

    def quadrature(self, degree: int) -> Quadrature:
        """Return the rule of a degree for cells of this type."""
        return create_quadrature(self.cell_type, degree)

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
        """Map reference points of a cell in our vertex order to those in DOLFINx's order."""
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
        order = np.lexsort((*self._levels[: self.num_skeleton, vertex_order].T, holders))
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

    def _holding_entities(self, supports: Bools) -> Ints:
        bits = 2 ** np.arange(self.num_vertices)
        entity_of_support = np.zeros(2**self.num_vertices, np.int64)
        for number, vertices in enumerate(self.entities):
            entity_of_support[bits[vertices].sum()] = number
        return entity_of_support[supports @ bits]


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
