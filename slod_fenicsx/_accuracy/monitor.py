"""A rough error estimate that is cheap enough to go with every solve.

Both the estimated error and the solution's seminorm are Euclidean norms of linear maps of the
source and the coefficients. A few random projections of each map, made once, give these norms with
no work on the fine mesh.
"""

from collections.abc import Callable

import basix
import numpy as np

from .._basis.functions import Basis
from .._coarse.lift import Lift
from .._coarse.system import CoarseSystem
from .._meshes.template import Template
from .._responses.interiors import Interiors
from .._support.parallel import total
from .._support.typing import Floats, Ints
from .probes import Probes, random_signs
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
        own, random = topology.own, np.random.default_rng(1)

        def signs(*shape: int) -> Floats:
            return random_signs(random, *shape, PROBES)

        # Project the reference gradient on the fine cells, then map it with the coarse Jacobian.
        self._gradient_probes = _probe_gradients(template, signs)
        inverses = np.linalg.inv(template.slopes_at(template.midpoint) @ topology.corners[own])
        mixtures = inverses.swapaxes(1, 2) @ signs(template.dim)
        self._mixtures = mixtures * np.sqrt(topology.volumes[own])[:, None, None]
        self._cell_signs = signs(topology.num_cells)[own]
        probes = np.empty((len(own), basis.traces.shape[1], PROBES))
        for cells, reduced in interiors.reduce_by_class(self._probes_of, PROBES):
            probes[cells] = reduced * self._cell_signs[cells, None]
        seminorms = basis.test(probes)
        self._slopes = norm.slopes
        self._mean_probes = norm.slopes[:, None] * signs(topology.num_cells)[own]
        seminorms += system.means.T @ self._mean_probes

        # The far error is the seminorm of a solution, so adjoint solves give its projections.
        self._source_probes = system.balance_adjoint(seminorms)
        by_cell = self._source_probes.reshape(len(own), interiors.count, PROBES)
        near = Probes(norm.meshes, np.sqrt(PROBES * norm.weights), PROBES)
        self._flux_probes = probes[:, : template.num_skeleton]
        for cell, tests in enumerate(self._flux_probes):
            far = interiors.dual(cell, template.num_skeleton) @ by_cell[cell]
            tests[:] = near.on(cell) - norm.mobility[cell, :, None] * far
        errors = (
            basis.test(self._flux_probes, basis.fluxes) - system.sources.T @ self._source_probes
        )
        self._sketch = total(self._comm, np.hstack([seminorms, errors])).T

    def sketch(self, lift: Lift, means: Floats) -> Floats:
        """Return the projections of a lift with these cell means, as a column."""
        cells = np.flatnonzero(lift.values.any(axis=1))
        seminorm = (self._project(lift.values[cells], cells) * self._cell_signs[cells]).sum(axis=0)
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

    def size_of(self, blocks: Floats) -> tuple[float, float]:
        """Return about a function's H¹ seminorm; and the same with the share of its cell means."""
        seminorm = np.square(self._project(blocks, slice(None))).sum() / PROBES
        means = np.square(
            self._slopes * (blocks @ self._interiors.operator.template.node_weights)
        ).sum()
        return tuple(np.sqrt(total(self._comm, [seminorm, seminorm + means])).tolist())

    def _project(self, blocks: Floats, cells: Ints | slice) -> Floats:
        """Return the projections of the gradient on each of some cells."""
        mixtures = self._mixtures[cells]
        return ((blocks @ self._gradient_probes).reshape(mixtures.shape) * mixtures).sum(axis=1)

    def _probes_of(self, cells: Ints) -> Floats:
        tables = np.hsplit(self._gradient_probes, self._mixtures.shape[1])
        terms = [table * self._mixtures[cells, axis, None] for axis, table in enumerate(tables)]
        return sum(terms[1:], terms[0])


def _probe_gradients(template: Template, signs: Callable[..., Floats]) -> Floats:
    """Return sums with random signs of each reference derivative at the quadrature points.

    The result has a row for each node, and ``PROBES`` columns for each direction.
    """
    points, weights = basix.make_quadrature(template.cell_type, 2 * template.degree - 2)
    slopes = template.lagrange.tabulate(1, points)[1:].reshape(template.dim, len(points), -1)
    slopes = slopes * np.sqrt(weights / weights.sum() / len(template.cells))[:, None]
    jacobians = template.slopes_at(template.midpoint) @ template.points[template.corners]
    local = np.einsum(
        "dqi,cqp->cdip", slopes, signs(len(template.cells), len(points)), optimize=True
    )
    shares = np.einsum("ced,cdip->epci", np.linalg.inv(jacobians), local, optimize=True)
    return template.sum_to_nodes(shares.reshape(-1, *template.cells.shape)).T.copy()
