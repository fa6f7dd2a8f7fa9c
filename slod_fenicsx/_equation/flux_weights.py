"""How much H¹ error a flux on the skeleton causes, by a model problem across each facet.

The selection minimizes fluxes in these weights, so a change here changes the basis.
"""

from mpi4py import MPI

import numpy as np
from scipy import sparse

from .._support.typing import Bools, Floats
from .cell_scales import TINY, CellScales

# These are fitted to true errors on several meshes and flows.
# Along a facet, the flux of a good basis is taken as a wave of the number this / H.
WAVE_NUMBER = 16
# SUPG smears across the flow as a diffusion of about this fraction of |b|h would.
CROSSWIND_SMEARING = 0.03
# For a flow along the mesh it smears less, by the factor `_obliquity`. That is at least this · h
# over the domain's diameter.
LEAST_OBLIQUITY = 4

# A Robin term that is this many times stiffer than the domain acts as a Dirichlet condition would.
STIFF_ROBIN = 5


class FluxWeights:
    """Factors from squared fluxes to squared errors. Creating it is collective.

    Attributes:
        by_node: The factor for each own skeleton node, and 0 at a Dirichlet value.
        mobility: The fraction of a flux at each own skeleton node that enters the domain; it is 1
            unless a large Robin coefficient takes the flux up.
    """

    def __init__(self, scales: CellScales, fixed: Bools, robin: sparse.csr_array) -> None:
        self._scales, self._meshes = scales, scales.meshes
        topology, template = self._meshes.topology, self._meshes.template
        # Cells that share a node must weigh it alike, or their shares of a flux would not cancel.
        within = np.array(
            [[set(e) <= set(facet) for e in template.entities] for facet in template.facet_vertices]
        )
        sums = np.bincount(topology.entities.ravel(), (self._facet_weights() @ within).ravel())
        counts = np.tile(within.sum(axis=0), topology.num_cells)
        weights = sums / np.maximum(np.bincount(topology.entities.ravel(), counts), 1)
        stiffening = 1 + weights * self._robin_stiffness(robin)
        entities = topology.holders(topology.own)
        self.by_node: Floats = (weights / stiffening)[entities] * ~fixed
        self.mobility: Floats = np.minimum(1, STIFF_ROBIN / np.sqrt(stiffening))[entities]

    def _facet_weights(self) -> Floats:
        """Return the squared error for a unit flux at a node of each cell's facets.

        Across a facet, −εe″ + (b·n)e′ + se = Jδ has ∫e′² = J²/(2εD), with D² = (b·n)² + 4εs. The
        sink s stands for reaction, for diffusion along the facet, and for flow along it. The
        derivative along the facet adds as much again, with the diffusion along it for ε.
        """
        coefficients, scales = self._scales.coefficients, self._scales
        heights, across = scales.heights, scales.normal_diffusion
        topology, template = self._meshes.topology, self._meshes.template
        h, reaction = heights / template.resolution, coefficients.mean_reaction[:, None]
        # On a facet oblique to the axes of κ, the diffusion along it is the Schur complement of
        # that across it, whose inverse is the tangential block of κ⁻¹.
        sizes = np.maximum(np.abs(scales.diffusion).max(axis=(1, 2), keepdims=True), TINY)
        symmetric = (scales.diffusion + scales.diffusion.swapaxes(1, 2)) / (2 * sizes)
        inverse = np.linalg.inv(symmetric + TINY * np.eye(template.dim))
        tangents = (
            np.eye(template.dim)[..., None] - scales.normals[:, None] * scales.normals[:, :, None]
        )
        resistance = np.einsum("cijf,cjk,ckif->cf", tangents, inverse, tangents)
        along = (template.dim - 1) * sizes[:, 0] / resistance if template.dim > 1 else across
        # On a stretched cell the flux varies as slowly as the facet is long.
        lengths = np.maximum(heights, _longest_sides(topology.corners[:, template.facet_vertices]))
        rate = np.sqrt(
            scales.normal_speed**2
            + across * along * (WAVE_NUMBER / lengths) ** 2
            + (coefficients.mean_speed[:, None] / template.resolution) ** 2
            + 4 * reaction * (across + reaction * h**2)
        )
        smearing = CROSSWIND_SMEARING * rate * h
        fine_facets_per_node = 2 if template.cell_name == "tetrahedron" else 1
        node_areas = (
            fine_facets_per_node * topology.facet_areas / template.resolution ** (template.dim - 1)
        )
        crosswind = smearing * np.clip(
            self._obliquity(), LEAST_OBLIQUITY * h / self._meshes.cells.diameter, 1
        )
        return (1 / (across + smearing) + 1 / (along + crosswind)) / (2 * rate * node_areas)

    def _robin_stiffness(self, robin: sparse.csr_array) -> Floats | float:
        """Return the inverse weight that a Robin term alone would give to each entity.

        A large one, with the diagonal d, all but fixes a node: a flux J moves it by J/d.
        """
        topology = self._meshes.topology
        template = self._meshes.template
        if not self._meshes.comm.allreduce(robin.nnz):
            return 0.0
        shares = robin[:, :: template.num_skeleton + 1].toarray()
        diagonal = np.maximum(self._meshes.cells.add_up(shares), 0)
        h = topology.sides[topology.own, None] / template.resolution
        stiffness = np.full(len(topology.valence), np.inf)
        own = diagonal**2 * h ** (2 - template.dim) / (2 * template.dim)
        np.minimum.at(stiffness, topology.holders(topology.own), own)
        self._meshes.comm.Allreduce(MPI.IN_PLACE, stiffness, MPI.MIN)
        return np.where(stiffness < np.inf, stiffness, 0)

    def _obliquity(self) -> Floats:
        """Return twice the angle between each cell's flow and its nearest edge, as a column."""
        coefficients, template = self._scales.coefficients, self._meshes.template
        ends = self._meshes.topology.corners[:, [e for e in template.entities if len(e) == 2]]
        edges = ends[:, :, 1] - ends[:, :, 0]
        # Over the mean speed, so that a flow that turns within the cell is oblique too.
        lengths = np.linalg.norm(edges, axis=2) * coefficients.mean_speed[:, None]
        products = np.abs(np.einsum("ced,cd->ce", edges, coefficients.mean_velocity))
        cosines = np.divide(products, lengths, out=np.zeros_like(lengths), where=lengths > 0)
        return 2 * np.sqrt(np.abs(1 - cosines.max(axis=1, keepdims=True) ** 2))


def _longest_sides(corners: Floats) -> Floats:
    """Return facets' diameters, as sides if they are squares, from corners (..., vertices, dim)."""
    distances = np.linalg.norm(corners[..., None, :] - corners[..., None, :, :], axis=-1)
    return distances.max(axis=(-2, -1)) / np.sqrt(max(1, corners.shape[-1] - 1))
