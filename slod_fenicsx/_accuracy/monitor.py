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
from .._equation.operator import Operator
from .._meshes.template import Template
from .._support.parallel import total
from .._support.typing import Floats
from .residual_norm import Estimator

# This many projections give a norm to about 15%.
PROBES = 24


class Monitor:
    """The projections for one basis. All calls are collective."""

    def __init__(
        self, operator: Operator, estimator: Estimator, basis: Basis, system: CoarseSystem
    ) -> None:
        self._comm, self._estimator = operator.comm, estimator
        topology, template = operator.topology, operator.template
        own, random = topology.own, np.random.default_rng(0)

        def signs(*shape: int) -> Floats:
            return 2.0 * random.integers(2, size=(*shape, PROBES), dtype=np.int8) - 1

        # Project the reference gradient on the fine cells, then map it with the coarse Jacobian.
        self._gradient_probes = _probe_gradients(template, signs(len(template.cells)))
        inverses = np.linalg.inv(template.slopes_at(template.midpoint) @ topology.corners[own])
        mixtures = inverses.swapaxes(1, 2) @ signs(topology.num_cells, template.dim)[own]
        self._mixtures = mixtures * np.sqrt(topology.volumes[own])[:, None, None]
        seminorms = np.zeros((basis.size, PROBES))
        for cell, entries in basis.by_cell():
            pieces = basis.values[basis.pieces[entries]]
            seminorms[basis.functions[entries]] += self._project_gradients(cell, pieces)

        # The far error is the seminorm of a solution, so adjoint solves give its projections.
        self._source_probes = system.loads @ system.solve_galerkin(seminorms, transpose=True)
        densities = operator.gather(self._source_probes) / topology.volumes[:, None]
        self._far_probes = topology.average_to_entities @ densities
        self._entity_signs = signs(len(topology.valence))
        self._position_signs = signs(template.num_skeleton)
        self._positions = template.node_positions(topology.vertices[own])
        errors = -(system.sources.T @ self._source_probes)
        for cell, entries in basis.by_cell():
            fluxes = basis.fluxes[basis.pieces[entries]]
            errors[basis.functions[entries]] += self._project_fluxes(cell, fluxes)
        seminorms += system.means.T @ (estimator.slopes[:, None] * signs(topology.num_cells)[own])
        self._sketch = total(self._comm, np.hstack([seminorms, errors])).T

    def sketch(self, lift: Lift) -> Floats:
        """Return the projections of a lift, as a column."""
        seminorm, error = np.zeros(PROBES), -lift.source @ self._source_probes
        for cell in np.flatnonzero(lift.values.any(axis=1) | lift.flux.any(axis=1)).tolist():
            seminorm += self._project_gradients(cell, lift.values[cell, None])[0]
            error += self._project_fluxes(cell, lift.flux[cell])
        return total(self._comm, np.hstack([seminorm, error]))[:, None]

    def worst_error(self, sources: Floats, coefficients: Floats, lift: Floats | float) -> float:
        """Return the largest relative error among columns of cell values and coefficients."""
        projections = self._sketch @ coefficients + lift
        projections[PROBES:] += total(self._comm, self._source_probes.T @ sources)
        seminorms, errors = np.linalg.norm(np.split(projections, 2), axis=1)
        return float((errors / np.where(seminorms > 0, seminorms, np.inf)).max(initial=0))

    def _project_gradients(self, cell: int, values: Floats) -> Floats:
        gradients = (values @ self._gradient_probes).reshape(len(values), -1, PROBES)
        return (gradients * self._mixtures[cell]).sum(axis=1)

    def _project_fluxes(self, cell: int, fluxes: Floats) -> Floats:
        entities, weights = self._estimator.entities[cell], self._estimator.weights[cell]
        signs = self._entity_signs[entities] * self._position_signs[self._positions[cell]]
        return fluxes @ (np.sqrt(weights)[:, None] * signs - self._far_probes[entities])


def _probe_gradients(template: Template, signs: Floats) -> Floats:
    """Return signed sums over the fine cells of each reference derivative, as nodal weights."""
    count, midpoint_slopes = len(template.cells), template.slopes_at(template.midpoint)[0]
    slopes = np.linalg.inv(midpoint_slopes @ template.points[template.cells]) @ midpoint_slopes
    places = (template.cells.ravel(), np.arange(count).repeat(template.num_vertices))
    sums = [sparse.csr_array((each.ravel(), places)) @ signs for each in slopes.swapaxes(0, 1)]
    return np.hstack(sums) / np.sqrt(count)
