"""A rough error estimate that is cheap enough to go with every solve.

Both the estimated error and the solution's seminorm are Euclidean norms of linear maps of the
source and the coefficients. A few random projections of each map, made once, give these norms with
no work on the fine mesh.
"""

import numpy as np
from scipy import sparse

from .._basis.functions import Basis
from .._coarse.lift import Lift
from .._coarse.system import CoarseSystem
from .._meshes.template import Template
from .._responses.interiors import Interiors
from .._support.parallel import total
from .._support.typing import Floats, Ints
from .residual_norm import ResidualNorm

# This many projections give a norm to about 20%.
PROBES = 16


class Monitor:
    """The projections for one basis. All calls are collective."""

    def __init__(
        self, interiors: Interiors, norm: ResidualNorm, basis: Basis, system: CoarseSystem
    ) -> None:
        self._comm, self._interiors = interiors.operator.comm, interiors
        topology, template = interiors.operator.topology, interiors.operator.template
        own, random = topology.own, np.random.default_rng(0)

        def signs(*shape: int) -> Floats:
            return 2.0 * random.integers(2, size=(*shape, PROBES), dtype=np.int8) - 1

        # Project the reference gradient on the fine cells, then map it with the coarse Jacobian.
        self._gradient_probes = _probe_gradients(template, signs(len(template.cells)))
        inverses = np.linalg.inv(template.slopes_at(template.midpoint) @ topology.corners[own])
        mixtures = inverses.swapaxes(1, 2) @ signs(template.dim)
        self._mixtures = mixtures * np.sqrt(topology.volumes[own])[:, None, None]
        self._cell_signs = signs(topology.num_cells)[own]
        probes = np.empty((len(own), basis.traces.shape[1], PROBES))
        for cells, reduced in interiors.reduce_by_class(self._probes_of, PROBES):
            probes[cells] = reduced * self._cell_signs[cells, None]
        seminorms = basis.test(probes)
        self._mean_probes = norm.slopes[:, None] * signs(topology.num_cells)[own]
        seminorms += system.means.T @ self._mean_probes

        # The far error is the seminorm of a solution, so adjoint solves give its projections.
        self._source_probes = system.balance_adjoint(seminorms)
        by_cell = self._source_probes.reshape(len(own), interiors.polynomials.count, PROBES)
        at_skeleton = interiors.polynomials.at_nodes[: template.num_skeleton]
        self._flux_probes = near = probes[:, : template.num_skeleton]
        near[:] = signs(template.num_skeleton)[topology.node_positions(own)]
        near *= signs(len(topology.valence))[norm.entities]
        near *= np.sqrt(norm.weights)[..., None]
        far = at_skeleton @ (interiors.projectors.swapaxes(1, 2) @ by_cell)
        near -= far * norm.mobility[..., None]
        errors = (
            basis.test(self._flux_probes, basis.fluxes) - system.sources.T @ self._source_probes
        )
        self._sketch = total(self._comm, np.hstack([seminorms, errors])).T

    def sketch(self, lift: Lift, means: Floats) -> Floats:
        """Return the projections of a lift with these cell means, as a column."""
        cells = np.flatnonzero(lift.values.any(axis=1))
        gradients = lift.values[cells] @ self._gradient_probes
        mixtures = self._mixtures[cells] * self._cell_signs[cells, None]
        seminorm = (gradients.reshape(mixtures.shape) * mixtures).sum(axis=(0, 1))
        seminorm += (means - lift.offset) @ self._mean_probes
        cells = np.flatnonzero(lift.flux.any(axis=1))
        error = np.einsum("ij,ijk->k", lift.flux[cells], self._flux_probes[cells])
        error -= lift.source.ravel() @ self._source_probes
        return total(self._comm, np.hstack([seminorm, error]))[:, None]

    def judge(self, moments: Floats, coefficients: Floats, lift: Floats | float) -> Floats:
        """Return the solutions' seminorms and their localization errors, shape (2, columns)."""
        projections = self._sketch @ coefficients + lift
        projections[PROBES:] += total(self._comm, self._source_probes.T @ moments)
        return np.linalg.norm(np.split(projections, 2), axis=1) / np.sqrt(PROBES)

    def sizes(self, coefficients: Floats, lift: Floats | float) -> Floats:
        """Return the seminorms alone."""
        projections = (self._sketch @ coefficients + lift)[:PROBES]
        return np.linalg.norm(projections, axis=0) / np.sqrt(PROBES)

    def response_size(self, moments: Floats) -> float:
        """Return the seminorm of the solution for a polynomial source, with no solve."""
        projections = total(self._comm, moments.ravel() @ self._source_probes)
        return float(np.linalg.norm(projections) / np.sqrt(PROBES))

    def _probes_of(self, cells: Ints) -> Floats:
        tables = np.hsplit(self._gradient_probes, self._mixtures.shape[1])
        terms = [table * self._mixtures[cells, axis, None] for axis, table in enumerate(tables)]
        return sum(terms[1:], terms[0])


def _probe_gradients(template: Template, signs: Floats) -> Floats:
    """Return signed sums over the fine cells of each reference derivative, as nodal weights."""
    count, midpoint_slopes = len(template.cells), template.slopes_at(template.midpoint)[0]
    slopes = np.linalg.inv(midpoint_slopes @ template.points[template.cells]) @ midpoint_slopes
    places = (template.cells.ravel(), np.arange(count).repeat(template.num_vertices))
    sums = [sparse.csr_array((each.ravel(), places)) @ signs for each in slopes.swapaxes(0, 1)]
    return np.hstack(sums) / np.sqrt(count)
