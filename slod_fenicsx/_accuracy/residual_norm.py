"""The localization error, estimated from the residual that a solution leaves in the fine system.

That residual is a flux J on the coarse facets, and a cellwise source. The error has two parts.
The *near* part lies along the facets, and follows from a model problem across each. The *far* part
is the solution for the residual's cell means, which the space itself supplies. It dominates where
the flow keeps an error for long, as closed streamlines do.
"""

import numpy as np
import ufl

from .._equation.operator import Operator
from .._support.typing import Floats

# These two are fitted to true errors on several meshes and flows; benchmarks/estimator.py checks.
# Along a facet a good basis' flux varies like a wave of this many radians for each coarse cell.
WAVE_NUMBER = 16
# SUPG smears across the flow as a diffusion of about this fraction of |b|h would.
CROSSWIND_SMEARING = 0.03

# Errors are relative to the seminorm, which for a solution that is constant would be zero. So this
# fraction of its mean over the domain's diameter counts as a gradient too.
LEAST_SLOPE = 0.1


class Estimator:
    """Measures residuals on the skeleton. Collective.

    Attributes:
        entities: The coarse entity that holds each skeleton node of each own cell.
        weights: The factor of each such node's squared flux in the squared near error.
        slopes: Takes a function's mean on each own cell to what it adds to the seminorm.
    """

    def __init__(self, operator: Operator) -> None:
        self._operator = operator
        topology, template = operator.topology, operator.template
        by_facet = _facet_weights(operator)
        # Cells that share a node must weigh it alike, or their shares of J would not cancel.
        within = np.array(
            [[set(e) <= set(facet) for e in template.entities] for facet in template.facet_vertices]
        )
        sums = np.bincount(topology.entities.ravel(), (by_facet @ within).ravel())
        counts = np.tile(within.sum(axis=0), topology.num_cells)
        by_entity = sums / np.maximum(np.bincount(topology.entities.ravel(), counts), 1)
        holders = template.entity_of_node[: template.num_skeleton]
        self.entities = topology.entities[topology.own][:, holders]
        self.weights: Floats = by_entity[self.entities]
        diameter = np.linalg.norm(np.ptp(topology.corners, axis=(0, 1)))
        self.slopes: Floats = LEAST_SLOPE * np.sqrt(topology.volumes[topology.own]) / diameter

    def near_errors(self, flux: Floats) -> Floats:
        """Return each own cell's part of the squared near error, given J on its skeleton."""
        return self._split(self.weights * flux**2)

    def cell_means(self, flux: Floats) -> Floats:
        """Return J as a cellwise source."""
        topology = self._operator.topology
        return self._split(flux) / topology.volumes[topology.own]

    def squared_seminorms(self, blocks: Floats) -> Floats:
        """Return a fine function's squared H¹ seminorm on each own cell."""
        meshes = self._operator.meshes
        gradient, v = (
            ufl.grad(meshes.blocks.join(blocks, "u")),
            ufl.TestFunction(meshes.blocks.broken_space),
        )
        form = ufl.dot(gradient, gradient) * v * ufl.dx(meshes.fine, degree=2)
        return meshes.blocks.assemble(form).sum(axis=1)

    def _split(self, values: Floats) -> Floats:
        """Share each node's value equally among its cells."""
        return (values / self._operator.topology.valence[self.entities]).sum(axis=1)


def _facet_weights(operator: Operator) -> Floats:
    """Return the squared error for a unit flux at a node of each cell's facets.

    Across a facet, −εe″ + (b·n)e′ + se = Jδ has ∫e′² = J²/(2εD), with D² = (b·n)² + 4εs. The
    sink s stands for reaction, for diffusion along the facet, and for flow along it. The
    derivative along the facet adds as much again.
    """
    topology, template = operator.topology, operator.template
    slopes = template.slopes_at(template.midpoint)[0]
    normals = np.linalg.inv(slopes @ topology.corners) @ slopes[:, template.facet_vertices].sum(2)
    heights = 1 / np.linalg.norm(normals, axis=1)
    h = heights / template.divisions
    # On a stretched cell the flux varies as slowly as the facet is long.
    lengths = np.maximum(heights, _longest_sides(topology.corners[:, template.facet_vertices]))
    diffusion, reaction = operator.harmonic_diffusion[:, None], operator.mean_reaction[:, None]
    rate = np.sqrt(
        (np.einsum("cd,cdf->cf", operator.mean_velocity, normals) * heights) ** 2
        + (WAVE_NUMBER * diffusion / lengths) ** 2
        + (operator.mean_speed[:, None] / template.divisions) ** 2
        + 4 * reaction * (diffusion + reaction * h**2)
    )
    fine_facets_per_node = 2 if template.cell_name == "tetrahedron" else 1
    node_areas = fine_facets_per_node * topology.facet_areas / template.facet_cells.shape[1]
    return 1 / (rate * (diffusion + CROSSWIND_SMEARING * rate * h) * node_areas)


def _longest_sides(corners: Floats) -> Floats:
    """Return facets' diameters, as sides if they are squares, from corners (..., vertices, dim)."""
    distances = np.linalg.norm(corners[..., None, :] - corners[..., None, :, :], axis=-1)
    return distances.max(axis=(-2, -1)) / np.sqrt(max(1, corners.shape[-1] - 1))
