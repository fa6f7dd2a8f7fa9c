"""Each coarse cell's size and mean coefficients, normal to each of its facets."""

import functools

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from .._meshes.nested import NestedMeshes
from .._support.typing import Floats, Ints
from .samples import Coefficients

# A rate that underflows counts as this, whose square does not.
TINY = np.sqrt(np.finfo(float).tiny)

# A facet joins two cells to a line if diffusion across it is faster by these factors than
# diffusion across another of their facets, and than all transport across that one.
STRONG_ANISOTROPY, STRONG_DIFFUSION = 80, 4


class CellScales:
    """The scales of all coarse cells. Creating it is collective.

    Attributes:
        conductivities: A flux on the cell, over its normal derivative.
        heights: The cell's height over each facet, shape (cells, facets).
        normals: The unit normals n, shape (cells, dim, facets).
        diffusion: The mean tensor κ of each cell.
        normal_diffusion: n · κn on each facet.
        normal_speed: |b · n| on each facet, for the cell's mean velocity.
    """

    def __init__(self, meshes: NestedMeshes, coefficients: Coefficients) -> None:
        self.coefficients, self.meshes = coefficients, meshes
        topology, template = self.meshes.topology, self.meshes.template
        self.conductivities = coefficients.harmonic_diffusion
        slopes = template.slopes_at(template.midpoint)[0]
        reference_normals = slopes[:, template.facet_vertices].sum(axis=2)
        normals = np.linalg.inv(slopes @ topology.corners) @ reference_normals
        self.heights = 1 / np.linalg.norm(normals, axis=1)
        self.normals = normals = normals * self.heights[:, None]
        self.diffusion = self._mean_diffusion()
        self.normal_diffusion = np.einsum("cif,cij,cjf->cf", normals, self.diffusion, normals)
        self.normal_speed = np.abs(np.einsum("cd,cdf->cf", coefficients.mean_velocity, normals))

    def find_lines(self, longest: int) -> Ints:
        """Label the runs of up to ``longest`` cells along which diffusion dwarfs all else.

        Stretched cells and anisotropic diffusion make them. A response hardly fades along such a
        line, so no local source can cancel it there.
        """
        coefficients, topology = self.coefficients, self.meshes.topology
        diffusive = self.normal_diffusion / self.heights**2
        all_rates = (
            diffusive + self.normal_speed / self.heights + coefficients.mean_reaction[:, None]
        )
        is_strong = diffusive > STRONG_ANISOTROPY * diffusive.min(axis=1, keepdims=True)
        is_strong &= diffusive > STRONG_DIFFUSION * all_rates.min(axis=1, keepdims=True)
        cells, facets = np.nonzero(is_strong)
        shape = (topology.num_cells, len(topology.valence))
        links = sparse.csr_matrix(
            (np.ones(len(cells)), (cells, topology.facets[cells, facets])), shape
        )
        count, lines = csgraph.connected_components(links @ links.T, directed=False)
        return np.where(np.bincount(lines)[lines] <= longest, lines, count + np.arange(len(lines)))

    def times(self, waves: float) -> tuple[Floats, Floats]:
        """See `Scales.times`."""
        coefficients, numbers = self.coefficients, waves / self.heights
        decay = np.maximum(
            coefficients.mean_reaction + (self.normal_diffusion * numbers**2).min(axis=1), TINY
        )
        rising = decay + (self.normal_speed * numbers).max(axis=1)
        return 1 / rising, 1 / (decay + coefficients.mean_speed / self.meshes.cells.diameter)

    @property
    def crossing_rates(self) -> Floats:
        """How often flow and diffusion cross each cell in unit time, at unit capacity."""
        coefficients, sides = self.coefficients, self.meshes.cells.sides
        return (
            coefficients.mean_speed
            + 2 * self.meshes.cells.dim * coefficients.harmonic_diffusion / sides
        ) / sides

    @property
    def domain_rates(self) -> Floats:
        """See `Scales.domain_rates`."""
        coefficients, diameter = self.coefficients, self.meshes.cells.diameter
        return coefficients.harmonic_diffusion / diameter**2 + coefficients.mean_speed / diameter

    @property
    def row_densities(self) -> Floats:
        """About the norm of a row of A over its node's mass, in each own cell."""
        coefficients, cells = self.coefficients, self.meshes.cells
        h = cells.sides[cells.own] / cells.resolution
        diffusion = coefficients.cell_means("diffusion", coefficients.smallest_diffusion)
        return 2 * cells.dim * diffusion / h**2 + coefficients.speeds[:, 0] / h

    def _mean_diffusion(self) -> Floats:
        """Return each cell's mean tensor, scaled to the harmonic mean in its weak direction."""
        coefficients, dim = self.coefficients, self.meshes.cells.dim
        tensors = np.eye(dim)[None]
        if coefficients.shapes["diffusion"]:
            means = [
                coefficients.cell_means("diffusion", functools.partial(_entry, i, j))
                for i, j in np.ndindex(dim, dim)
            ]
            tensors = self.meshes.cells.gather(np.column_stack(means)).reshape(-1, dim, dim)
            tensors /= coefficients.smallest_diffusion(tensors)[:, None, None]
        return coefficients.harmonic_diffusion[:, None, None] * tensors


def _entry(row: int, column: int, tensors: Floats) -> Floats:
    return tensors[..., row, column]
