"""How much H¹ error a residual causes, by model problems with each cell's mean coefficients."""

import functools

from mpi4py import MPI

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from .._meshes.polynomials import count_polynomials
from .._support.typing import Floats, Ints
from .operator import Operator

# These are fitted to true errors on several meshes and flows; benchmarks/estimator.py checks them.
# Along a facet a good basis' flux varies like a wave of this many radians for each coarse cell.
WAVE_NUMBER = 16
# SUPG smears across the flow as a diffusion of about this fraction of |b|h would.
CROSSWIND_SMEARING = 0.03
# It does so less for a flow along the mesh, down to this many fine cells over the domain's length.
LEAST_OBLIQUITY = 4
# What polynomials of degree p miss of a source has p + 2 times this many radians a cell.
SOURCE_WAVE_NUMBER = 2.2

# A Robin term that is this many times stiffer than the domain acts as a Dirichlet condition would.
STIFF_ROBIN = 5

# A rate that underflows counts as this.
TINY = 1e-150

# A facet joins two cells to a line if diffusion across it is faster by these factors than
# diffusion across another of their facets, and than all transport across that one.
STRONG_ANISOTROPY, STRONG_DIFFUSION = 80, 4


class Sensitivity:
    """Factors from squared residuals to squared errors. Collective.

    Attributes:
        diameter: That of the domain.
        contrast: The largest mean diffusion of a cell, over the least harmonic mean.
        by_entity: For a flux at a node of each coarse entity.
        mobility: The fraction of a flux at each own skeleton node that enters the domain; it is 1
            unless a large Robin coefficient takes the flux up.
        local: For the L² norm, on each cell, of a source that is orthogonal to the polynomials.
        response_time: How long such a source takes to build up its response, at unit capacity.
        lifetime: How long that response lasts once the source is gone.
    """

    def __init__(self, operator: Operator, degree: int, modes: int = 0) -> None:
        self._operator = operator
        topology, template = operator.topology, operator.template
        self.diameter = float(np.linalg.norm(np.ptp(topology.corners, axis=(0, 1))))
        slopes = template.slopes_at(template.midpoint)[0]
        normals = np.linalg.inv(slopes @ topology.corners) @ slopes[:, template.facet_vertices].sum(
            2
        )
        self._heights = 1 / np.linalg.norm(normals, axis=1)
        self._normals = normals * self._heights[:, None]
        self._diffusion, coefficients = self._mean_diffusion(), operator.coefficients
        means = operator.gather(
            coefficients.cell_means("diffusion", coefficients.smallest_diffusion)
        )
        self.contrast = float(means.max() / max(operator.harmonic_diffusion.min(), TINY))
        self._across = np.einsum("cif,cij,cjf->cf", self._normals, self._diffusion, self._normals)

        # Cells that share a node must weigh it alike, or their shares of a flux would not cancel.
        within = np.array(
            [[set(e) <= set(facet) for e in template.entities] for facet in template.facet_vertices]
        )
        sums = np.bincount(topology.entities.ravel(), (self._facet_weights() @ within).ravel())
        counts = np.tile(within.sum(axis=0), topology.num_cells)
        weights = sums / np.maximum(np.bincount(topology.entities.ravel(), counts), 1)
        stiffening = 1 + weights * self._robin_stiffness()
        self.by_entity: Floats = weights / stiffening
        entities = topology.entities[topology.own][
            :, template.entity_of_node[: template.num_skeleton]
        ]
        self.mobility: Floats = np.minimum(1, STIFF_ROBIN / np.sqrt(stiffening))[entities]

        speed, reaction = operator.mean_speed, operator.mean_reaction
        # Trained sources count as the polynomials that would be as many.
        count = count_polynomials(template.dim, degree)
        wave_number = SOURCE_WAVE_NUMBER * (degree + 2) * (1 + modes / count) ** (1 / template.dim)
        waves = wave_number / self._heights
        crossing = np.abs(np.einsum("cd,cdf->cf", operator.mean_velocity, self._normals))
        passing = (crossing / self._heights).max(axis=1)
        rates = np.hypot((self._across * waves).min(axis=1), speed) + reaction / waves.max(axis=1)
        self.local: Floats = 1 / rates**2
        fading = reaction + (self._across * waves**2).min(axis=1)
        fading = np.maximum(fading, TINY)
        self.response_time: Floats = 1 / (fading + wave_number * passing)
        self.lifetime: Floats = 1 / (fading + speed / self.diameter)

    def find_lines(self, longest: int) -> Ints:
        """Label the runs of up to ``longest`` cells along which diffusion dwarfs all else.

        Stretched cells and anisotropic diffusion make them. A response hardly fades along such a
        line, so no local source can cancel it there.
        """
        operator, topology = self._operator, self._operator.topology
        diffusive = self._across / self._heights**2
        crossing = np.abs(np.einsum("cd,cdf->cf", operator.mean_velocity, self._normals))
        all_rates = diffusive + crossing / self._heights + operator.mean_reaction[:, None]
        is_strong = diffusive > STRONG_ANISOTROPY * diffusive.min(axis=1, keepdims=True)
        is_strong &= diffusive > STRONG_DIFFUSION * all_rates.min(axis=1, keepdims=True)
        cells, facets = np.nonzero(is_strong)
        shape = (topology.num_cells, len(topology.valence))
        links = sparse.csr_matrix(
            (np.ones(len(cells)), (cells, topology.facets[cells, facets])), shape
        )
        count, lines = csgraph.connected_components(links @ links.T, directed=False)
        return np.where(np.bincount(lines)[lines] <= longest, lines, count + np.arange(len(lines)))

    def _mean_diffusion(self) -> Floats:
        """Return each cell's mean tensor, scaled to the harmonic mean in its weak direction."""
        operator, dim = self._operator, self._operator.template.dim
        coefficients, tensors = operator.coefficients, np.eye(dim)[None]
        if coefficients.shapes["diffusion"]:
            means = [
                coefficients.cell_means("diffusion", functools.partial(_entry, i, j))
                for i, j in np.ndindex(dim, dim)
            ]
            tensors = operator.gather(np.column_stack(means)).reshape(-1, dim, dim)
            tensors /= coefficients.smallest_diffusion(tensors)[:, None, None]
        return operator.harmonic_diffusion[:, None, None] * tensors

    def _facet_weights(self) -> Floats:
        """Return the squared error for a unit flux at a node of each cell's facets.

        Across a facet, −εe″ + (b·n)e′ + se = Jδ has ∫e′² = J²/(2εD), with D² = (b·n)² + 4εs. The
        sink s stands for reaction, for diffusion along the facet, and for flow along it. The
        derivative along the facet adds as much again, with the diffusion along it for ε.
        """
        operator, heights, across = self._operator, self._heights, self._across
        topology, template = operator.topology, operator.template
        h, reaction = heights / template.resolution, operator.mean_reaction[:, None]
        # On a facet oblique to the axes of κ, the diffusion along it is the Schur complement of
        # that across it, whose inverse is the tangential block of κ⁻¹.
        sizes = np.maximum(np.abs(self._diffusion).max(axis=(1, 2), keepdims=True), TINY)
        symmetric = (self._diffusion + self._diffusion.swapaxes(1, 2)) / (2 * sizes)
        inverse = np.linalg.inv(symmetric + TINY * np.eye(template.dim))
        tangents = (
            np.eye(template.dim)[..., None] - self._normals[:, None] * self._normals[:, :, None]
        )
        resistance = np.einsum("cijf,cjk,ckif->cf", tangents, inverse, tangents)
        along = (template.dim - 1) * sizes[:, 0] / resistance if template.dim > 1 else across
        # On a stretched cell the flux varies as slowly as the facet is long.
        lengths = np.maximum(heights, _longest_sides(topology.corners[:, template.facet_vertices]))
        rate = np.sqrt(
            np.einsum("cd,cdf->cf", operator.mean_velocity, self._normals) ** 2
            + across * along * (WAVE_NUMBER / lengths) ** 2
            + (operator.mean_speed[:, None] / template.resolution) ** 2
            + 4 * reaction * (across + reaction * h**2)
        )
        smearing = CROSSWIND_SMEARING * rate * h
        fine_facets_per_node = 2 if template.cell_name == "tetrahedron" else 1
        node_areas = (
            fine_facets_per_node * topology.facet_areas / template.resolution ** (template.dim - 1)
        )
        crosswind = smearing * np.clip(self._obliquity(), LEAST_OBLIQUITY * h / self.diameter, 1)
        return (1 / (across + smearing) + 1 / (along + crosswind)) / (2 * rate * node_areas)

    def _robin_stiffness(self) -> Floats | float:
        """Return the inverse weight that a Robin term alone would give to each entity.

        A large one, with the diagonal d, all but fixes a node: a flux J moves it by J/d.
        """
        operator, topology, template = (
            self._operator,
            self._operator.topology,
            self._operator.template,
        )
        if not operator.comm.allreduce(operator.own_robin.nnz):
            return 0.0
        shares = operator.own_robin[:, :: template.num_skeleton + 1].toarray()
        diagonal = np.maximum(operator.meshes.blocks.add_up(shares), 0)
        h = topology.sides[topology.own, None] / template.resolution
        stiffness = np.full(len(topology.valence), np.inf)
        holders = template.entity_of_node[: template.num_skeleton]
        own = diagonal**2 * h ** (2 - template.dim) / (2 * template.dim)
        np.minimum.at(stiffness, topology.entities[topology.own][:, holders], own)
        operator.comm.Allreduce(MPI.IN_PLACE, stiffness, MPI.MIN)
        return np.where(stiffness < np.inf, stiffness, 0)

    def _obliquity(self) -> Floats:
        """Return twice the angle between each cell's flow and its nearest edge, as a column."""
        operator, template = self._operator, self._operator.template
        ends = operator.topology.corners[:, [e for e in template.entities if len(e) == 2]]
        edges = ends[:, :, 1] - ends[:, :, 0]
        # Over the mean speed, so that a flow that turns within the cell is oblique too.
        lengths = np.linalg.norm(edges, axis=2) * operator.mean_speed[:, None]
        products = np.abs(np.einsum("ced,cd->ce", edges, operator.mean_velocity))
        cosines = np.divide(products, lengths, out=np.zeros_like(lengths), where=lengths > 0)
        return 2 * np.sqrt(np.abs(1 - cosines.max(axis=1, keepdims=True) ** 2))


def _entry(row: int, column: int, tensors: Floats) -> Floats:
    return tensors[..., row, column]


def _longest_sides(corners: Floats) -> Floats:
    """Return facets' diameters, as sides if they are squares, from corners (..., vertices, dim)."""
    distances = np.linalg.norm(corners[..., None, :] - corners[..., None, :, :], axis=-1)
    return distances.max(axis=(-2, -1)) / np.sqrt(max(1, corners.shape[-1] - 1))
