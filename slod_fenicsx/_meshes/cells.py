"""The method's `Cells`, for coarse cells that are copies of one refined template."""

import numpy as np

from .._interface.cells import Cells, WhiteNoise
from .._kernels.dissection import Dissection, Plans
from .._support.arrays import batches, cofactors, random_signs
from .._support.typing import Floats, Ints
from .template import facet_areas
from .topology import CoarseTopology

# Neighbouring tetrahedra have nearly the same patch. This overlap about halves their number.
TETRAHEDRAL_OVERLAP = 0.85

# Fine cells that are merged in one step at degree 1, by cell type.
LEAF_CELLS = {"interval": 8, "triangle": 32, "quadrilateral": 16, "tetrahedron": 96}
LEAF_CELLS["hexahedron"] = 32


class NestedCells(Cells):
    """The cells of a `CoarseTopology`. `Cells` describes the members."""

    def __init__(self, topology: CoarseTopology) -> None:
        self._topology, self._template = topology, topology.template
        self.comm, self.num_cells, self.own = topology.comm, topology.num_cells, topology.own
        self.owner, self.position = topology.owner, topology.position
        self.by_dolfinx_index, self.vertices = topology.by_dolfinx_index, topology.vertices
        self.neighbours, self.parts = topology.neighbours, topology.parts
        self.corners, self.midpoints = topology.corners, topology.midpoints
        self.volumes, self.sides, template = topology.volumes, topology.sides, topology.template
        self.dim, self.resolution = template.dim, template.resolution
        self.width, self.num_nodes = template.num_skeleton, template.num_nodes
        self.masses = self.volumes[self.own, None] * template.node_weights
        self.num_fine_cells, self.least_inside = len(template.cells), self.num_nodes - self.width
        self.components, self.ones = 1, np.broadcast_to(1.0, (*self.masses.shape, 1))
        self.num_entities = len(topology.valence)
        self.interior_entities = topology.entities[self.own, -1]
        self.remedy = "use fewer refinements"
        self.summary = f"refinements={template.divisions.bit_length() - 1}"
        self.summary += f" at element_degree={template.degree}" * (template.degree > 1)

    def labels(self, cells: Ints) -> Ints:
        """See `Cells.labels`. A node is known by its coarse entity, and its position in that."""
        return self._topology.holders(cells) * self.width + self._topology.node_positions(cells)

    def valences(self, cells: Ints) -> Ints:
        """See `Cells.valences`."""
        return self._topology.valence[self._topology.holders(cells)]

    def connections(self, cells: Ints) -> tuple[np.ndarray, ...]:
        """See `Cells.connections`. They number the entities, and mark those of other cells too."""
        entities = self._topology.entities[cells, :-1]
        distinct, numbers, counts = np.unique(entities, return_inverse=True, return_counts=True)
        return numbers, counts < self._topology.valence[distinct]

    def overlap(self, layers: int) -> float:
        """See `Cells.overlap`."""
        return (
            TETRAHEDRAL_OVERLAP if (self._template.cell_name, layers) == ("tetrahedron", 1) else 1
        )

    def fine_cells(self, cell: int) -> Ints:
        """See `Cells.fine_cells`."""
        return self._template.cells

    def dissect(self, cells: Ints, *, keeps_skeleton: bool, loads: int = 0) -> Plans:
        """See `Cells.dissect`. One plan serves all."""
        template = self._template
        corners = template.points[template.corners]
        if template.is_simplex:
            # In these coordinates the fine cells fill lattice cubes, between which cuts are flat.
            corners = corners[..., ::-1].cumsum(axis=2)
        inner, places = np.arange(self.num_nodes) >= self.width, corners.min(axis=1)
        leaf = max(1, LEAF_CELLS[template.cell_name] // template.degree**template.dim)
        kept = ~inner & keeps_skeleton
        plan = Dissection(template.cells, places, inner=inner, kept=kept, leaf=leaf, loads=loads)
        return Plans([plan], plan.num_variables)

    def rim_masses(self, cells: Ints) -> Floats:
        """See `Cells.rim_masses`. The facets' areas come from the coarse cells' corners."""
        template, topology = self._template, self._topology
        on_rim, facets = topology.rim_facets(cells)
        nodes = template.facet_nodes[facets]
        if template.cell_name == "hexahedron":
            corners = template.hats[nodes[..., :4]] @ topology.corners[cells[on_rim], None]
            areas = facet_areas(corners)
        else:  # Every other facet is cut into equal parts.
            areas = topology.facet_areas[cells[on_rim], facets, None] / nodes.shape[1]
        targets = self.width * on_rim[:, None, None] + nodes
        lumped = template.element_weights[template.facet_dofs[0]]
        shares = np.broadcast_to(areas[..., None] * lumped / lumped.sum(), targets.shape)
        sums = np.bincount(targets.ravel(), shares.ravel(), len(cells) * self.width)
        return sums.reshape(-1, self.width)

    def hats(self, cells: Ints) -> Floats:
        """See `Cells.hats`. These are the hat functions of the coarse vertices."""
        hats = self._template.hats[: self.width]
        return np.broadcast_to(hats, (len(cells), *hats.shape))

    def own_hats(self) -> Floats:
        """See `Cells.own_hats`."""
        return np.broadcast_to(self._template.hats, (len(self.own), *self._template.hats.shape))

    def coordinates(self, cells: Ints) -> Floats:
        """See `Cells.coordinates`."""
        return self._topology.node_coordinates(cells)

    def white_noise(self, count: int) -> WhiteNoise:
        """See `Cells.white_noise`."""
        template, own = self._template, self.own
        *_, points, weights = template.quadrature(2 * (template.degree - template.is_simplex))
        slopes = template.lagrange.tabulate(1, points)[1:].reshape(self.dim, len(points), -1)
        slopes = slopes * np.sqrt(weights / weights.sum() / len(template.cells))[:, None]
        middle, (rows, axes) = template.slopes_at(template.midpoint), np.triu_indices(self.dim)
        noise = random_signs(1, self.dim, len(template.cells), len(points), count)
        local = np.einsum("dqi,acqp->acdip", slopes, noise, optimize=True)
        inverses = np.linalg.inv(middle @ template.points[template.corners])
        shares = np.einsum("ced,acdip->aepci", inverses, local, optimize=True)[rows, axes]
        table = template.sum_to_nodes(shares.reshape(-1, *template.cells.shape)).T
        # Turning white noise leaves it white, so only the triangular factor of J⁻¹ matters.
        factors = np.linalg.qr(np.linalg.inv(middle @ self.corners[own]), mode="r")
        factors *= np.sign(factors.diagonal(axis1=1, axis2=2))[..., None]
        factors = factors[:, rows, axes] * np.sqrt(self.volumes[own, None])
        return _Noise(table.reshape(-1, len(rows), count), factors)

    def squared_seminorms(self, blocks: Floats, cells: Ints | None = None) -> Floats:
        """See `Cells.squared_seminorms`."""
        topology, template = self._topology, self._template
        own = topology.own if cells is None else topology.own[cells]
        # The rule is exact on affine cells.
        *_, points, weights = template.quadrature(2 * (template.degree - template.is_simplex))
        slopes = template.lagrange.tabulate(1, points)[1:].reshape(template.dim, len(points), -1)
        hat_slopes, squares = template.slopes_at(np.asarray(points)), np.empty(len(own))
        # The fine cells of an affine quadrilateral or hexahedron all have one Jacobian.
        is_uniform = not template.is_simplex and topology.is_affine[own].all()
        corners = template.corners[:1] if is_uniform else template.corners
        hat_slopes = hat_slopes[:1] if is_uniform or template.is_simplex else hat_slopes
        for batch in batches(np.arange(len(own)), 16 * len(template.cells) * len(points)):
            x = np.moveaxis(topology.node_coordinates(own[batch]), 2, 0)[:, :, corners]
            rows = [x @ hat_slopes[:, i].T for i in range(template.dim)]
            minors = cofactors(rows)
            values = blocks[batch][:, template.cells]
            gradient = sum(
                each * (values @ slope.T) for each, slope in zip(minors, slopes, strict=True)
            )
            determinants = np.abs((rows[0] * minors[0]).sum(axis=0))
            squares[batch] = ((np.square(gradient).sum(axis=0) / determinants) @ weights).sum(
                axis=1
            )
        return squares


class _Noise(WhiteNoise):
    """The loads Σ_d T[:, d] J[c, d]: T has the reference derivatives, J cell c's Jacobian."""

    def __init__(self, table: Floats, factors: Floats) -> None:
        self._table, self._factors = table, factors

    def loads(self, cells: Ints) -> Floats:
        return np.tensordot(self._factors[cells], self._table, (1, 1))

    def project(self, blocks: Floats, cells: Ints) -> Floats:
        return (self._factors[cells, None] @ np.tensordot(blocks, self._table, 1))[:, 0]
