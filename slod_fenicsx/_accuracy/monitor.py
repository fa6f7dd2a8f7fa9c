"""A rough error estimate that is cheap enough to go with every solve.

Both the estimated error and the solution's seminorm are Euclidean norms of linear maps of the
source and the coefficients. A few random projections of each map, made once, give these norms with
no work on the fine mesh.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._basis.functions import Basis
from .._coarse.lift import Lift
from .._coarse.system import CoarseSystem
from .._meshes.template import Template
from .._responses.interiors import Interiors
from .._support.parallel import total
from .._support.typing import Floats, Ints
from .probes import PROBES, Probes, random_signs
from .residual_norm import ResidualNorm


class Sketch(NamedTuple):
    """The projections, for a solution Φc of the source Bμ.

    Attributes:
        of_basis: Takes c to those of the gradient, and then to those of the error.
        of_sources: Its transpose takes this rank's μ to what that adds to the latter.
    """

    of_basis: Floats
    of_sources: Floats


class Monitor:
    """The projections for one basis, which a saved space brings along. All calls are collective."""

    def __init__(
        self,
        interiors: Interiors,
        norm: ResidualNorm,
        basis: Basis,
        system: CoarseSystem,
        saved: Sketch | None,
    ) -> None:
        self._comm, self._interiors = interiors.operator.comm, interiors
        self._norm, self._basis, self._system = norm, basis, system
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
        self._mean_probes = norm.slopes[:, None] * signs(topology.num_cells)[own]
        self._flux_probes: Floats | None = None
        self.projections = saved or self._project_basis()

    def sketch(self, lift: Lift, means: Floats) -> Floats:
        """Return the projections of a lift with these cell means, as a column."""
        if self._flux_probes is None:  # Another NumPy may have drawn the saved ones' signs.
            self.projections = self._project_basis()
        assert self._flux_probes is not None
        cells = np.flatnonzero(lift.values.any(axis=1))
        seminorm = (self._project(lift.values[cells], cells) * self._cell_signs[cells]).sum(axis=0)
        seminorm += (means - lift.offset) @ self._mean_probes
        cells = np.flatnonzero(lift.flux.any(axis=1))
        error = np.einsum("ij,ijk->k", lift.flux[cells], self._flux_probes[cells])
        error -= lift.source.ravel() @ self.projections.of_sources
        return total(self._comm, np.hstack([seminorm, error]))[:, None]

    def estimate(self, moments: Floats, coefficients: Floats, lift: Floats | float) -> Floats:
        """Return ‖∇u‖ and its localization error for u = ψ + Φc, shape (2, columns).

        Args:
            moments: The sources μ, as columns.
            coefficients: Their c.
            lift: The `sketch` of ψ, or 0.
        """
        projections = self.projections.of_basis @ coefficients + lift
        projections[PROBES:] += total(self._comm, self.projections.of_sources.T @ moments)
        return np.linalg.norm(np.split(projections, 2), axis=1) / np.sqrt(PROBES)

    def sizes(self, coefficients: Floats, lift: Floats | float) -> Floats:
        """Return ‖∇u‖ alone."""
        projections = (self.projections.of_basis @ coefficients + lift)[:PROBES]
        return np.linalg.norm(projections, axis=0) / np.sqrt(PROBES)

    def response_size(self, moments: Floats) -> float:
        """Return the seminorm of the solution for a polynomial source, with no solve."""
        projections = total(self._comm, moments.ravel() @ self.projections.of_sources)
        return float(np.linalg.norm(projections) / np.sqrt(PROBES))

    def size_of(self, blocks: Floats) -> tuple[float, float]:
        """Return about ‖∇u‖; and the same with u's cell means counted, as `ResidualNorm` does."""
        seminorm = np.square(self._project(blocks, slice(None))).sum() / PROBES
        means = np.square(
            self._norm.slopes * (blocks @ self._interiors.operator.template.node_weights)
        ).sum()
        return tuple(np.sqrt(total(self._comm, [seminorm, seminorm + means])).tolist())

    def _project_basis(self) -> Sketch:
        interiors, norm, basis, system = self._interiors, self._norm, self._basis, self._system
        width = interiors.operator.template.num_skeleton
        probes = np.empty((len(interiors.rows), basis.traces.shape[1], PROBES))
        for cells, reduced in interiors.reduce_by_class(self._probes_of, PROBES):
            probes[cells] = reduced * self._cell_signs[cells, None]
        seminorms = basis.test(probes) + system.means.T @ self._mean_probes

        # The far error is the seminorm of a solution, so adjoint solves give its projections.
        of_sources = system.balance_adjoint(seminorms)
        by_cell = of_sources.reshape(len(probes), interiors.count, PROBES)
        near = Probes(norm.meshes, np.sqrt(PROBES * norm.weights))
        self._flux_probes = probes[:, :width]
        for cell, tests in enumerate(self._flux_probes):
            far = interiors.dual(cell, width) @ by_cell[cell]
            tests[:] = near.on(cell) - norm.mobility[cell, :, None] * far
        errors = basis.test(self._flux_probes, basis.fluxes) - system.sources.T @ of_sources
        return Sketch(total(self._comm, np.hstack([seminorms, errors])).T, of_sources)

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
    *_, points, weights = template.quadrature(2 * template.degree - 2)
    slopes = template.lagrange.tabulate(1, points)[1:].reshape(template.dim, len(points), -1)
    slopes = slopes * np.sqrt(weights / weights.sum() / len(template.cells))[:, None]
    jacobians = template.slopes_at(template.midpoint) @ template.points[template.corners]
    local = np.einsum(
        "dqi,cqp->cdip", slopes, signs(len(template.cells), len(points)), optimize=True
    )
    shares = np.einsum("ced,cdip->epci", np.linalg.inv(jacobians), local, optimize=True)
    return template.sum_to_nodes(shares.reshape(-1, *template.cells.shape)).T.copy()
