"""Each coarse cell's size and mean coefficients, normal to each of its facets."""

import functools

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from .._equation.operator import Operator
from .._support.typing import Floats, Ints

# A rate that underflows counts as this, whose square does not.
TINY = np.sqrt(np.finfo(float).tiny)

# A facet joins two cells to a line if diffusion across it is faster by these factors than
# diffusion across another of their facets, and than all transport across that one.
STRONG_ANISOTROPY, STRONG_DIFFUSION = 80, 4


class CellScales:
    """The scales of all coarse cells. Creating it is collective.

    Attributes:
        diameter: That of the domain.
        heights: The cell's height over each facet, shape (cells, facets).
        normals: The unit normals n, shape (cells, dim, facets).
        diffusion: The mean tensor κ of each cell.
        normal_diffusion: n · κn on each facet.
        normal_speed: |b · n| on each facet, for the cell's mean velocity.
    """

    def __init__(self, operator: Operator) -> None:
        self.operator, topology, template = operator, operator.topology, operator.template
        self.diameter = float(np.linalg.norm(np.ptp(topology.corners, axis=(0, 1))))
        slopes = template.slopes_at(template.midpoint)[0]
        reference_normals = slopes[:, template.facet_vertices].sum(axis=2)
        normals = np.linalg.inv(slopes @ topology.corners) @ reference_normals
        self.heights = 1 / np.linalg.norm(normals, axis=1)
        self.normals = normals = normals * self.heights[:, None]
        self.diffusion = self._mean_diffusion()
        self.normal_diffusion = np.einsum("cif,cij,cjf->cf", normals, self.diffusion, normals)
        self.normal_speed = np.abs(np.einsum("cd,cdf->cf", operator.mean_velocity, normals))

    def find_lines(self, longest: int) -> Ints:
        """Label the runs of up to ``longest`` cells along which diffusion dwarfs all else.

        Stretched cells and anisotropic diffusion make them. A response hardly fades along such a
        line, so no local source can cancel it there.
        """
        operator, topology = self.operator, self.operator.topology
        diffusive = self.normal_diffusion / self.heights**2
        all_rates = diffusive + self.normal_speed / self.heights + operator.mean_reaction[:, None]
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
        operator, dim = self.operator, self.operator.template.dim
        coefficients, tensors = operator.coefficients, np.eye(dim)[None]
        if coefficients.shapes["diffusion"]:
            means = [
                coefficients.cell_means("diffusion", functools.partial(_entry, i, j))
                for i, j in np.ndindex(dim, dim)
            ]
            tensors = operator.gather(np.column_stack(means)).reshape(-1, dim, dim)
            tensors /= coefficients.smallest_diffusion(tensors)[:, None, None]
        return operator.harmonic_diffusion[:, None, None] * tensors


def _entry(row: int, column: int, tensors: Floats) -> Floats:
    return tensors[..., row, column]
