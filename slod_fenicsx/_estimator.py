"""The localization error, estimated from the flux that a solution leaves on the coarse facets."""

import math

import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse

from ._basis import Basis
from ._lift import Lift
from ._operator import Operator
from ._parallel import total
from ._typing import Floats

# Random probes with which every solve checks itself; they give a norm to about 20%.
PROBES = 24


class Estimator:
    """Measures residuals on the skeleton. Collective.

    A flux of density J on a facet causes an error of about √δ · ‖J‖ / ε̃ in the H¹ seminorm. Here
    ε̃ = max(ε, |b|h/2) is the diffusion that the fine mesh sees, and δ = min(H, ε̃/|b|, √(ε̃/c)) is
    the width of the layer that the flux drives.

    Attributes:
        weights: The factor of each own skeleton node's squared residual in the squared error.
    """

    def __init__(self, operator: Operator) -> None:
        self._operator = operator
        topology, template = operator.topology, operator.template
        areas, speed = topology.facet_areas, operator.mean_speed[:, None]
        heights = topology.volumes[:, None] / areas * (template.dim if template.is_simplex else 1)
        diffusion = np.maximum(
            operator.mean_diffusion[:, None], speed * heights / (2 * template.divisions)
        )
        decay = np.maximum(speed / diffusion, np.sqrt(operator.mean_reaction[:, None] / diffusion))
        node_areas = areas / template.facet_cells.shape[1]
        if template.cell_name == "tetrahedron":
            node_areas = 2 * node_areas  # A triangulated facet has two triangles for each node.
        by_facet = 1 / (np.maximum(decay, 1 / heights) * diffusion**2 * node_areas)

        # Cells that share a node must weigh it alike, or their shares of J would not cancel.
        within = np.array(
            [[set(e) <= set(facet) for e in template.entities] for facet in template.facet_vertices]
        )
        entities = topology.entities.ravel()
        sums = np.bincount(entities, (by_facet @ within).ravel())
        counts = np.bincount(entities, np.tile(within.sum(axis=0), topology.num_cells))
        holders = template.entity_of_node[: template.num_skeleton]
        self._entities = topology.entities[topology.own][:, holders]
        by_entity = sums / np.maximum(counts, 1)
        self.weights: Floats = by_entity[self._entities] * ~operator.own_fixed

    def residual(self, shares: Floats) -> Floats:
        """Add up the cells' shares of a flux, and return the sum on each cell's skeleton."""
        meshes = self._operator.meshes
        return meshes._add_up(shares).x.array[meshes._dofs[:, : shares.shape[1]]]

    def squared_errors(self, shares: Floats) -> Floats:
        """Return each own cell's part of the squared error that a flux causes."""
        valence = self._operator.topology.valence[self._entities]
        return (self.weights * self.residual(shares) ** 2 / valence).sum(axis=1)

    def seminorm(self, u: fem.Function) -> float:
        """Return the H¹ seminorm of a fine function."""
        meshes = self._operator.meshes
        form = meshes._bind(ufl.inner(ufl.grad(u), ufl.grad(u)) * ufl.dx(meshes.fine, degree=2))
        return math.sqrt(total(meshes._comm, fem.assemble_scalar(form)))


class Monitor:
    """The same estimate, roughly, from a solution's coefficients alone. Collective.

    Both the error and the seminorm are Euclidean norms of linear maps of the coefficients. A few
    random projections of each map, made once, give these norms with no work on the fine mesh.
    """

    def __init__(self, operator: Operator, estimator: Estimator, basis: Basis) -> None:
        self._comm = operator.comm
        topology, template = operator.topology, operator.template
        own, width, random = topology.own, template.num_skeleton, np.random.default_rng(0)

        def signs(*shape: int) -> Floats:
            return 2.0 * random.integers(2, size=(*shape, PROBES), dtype=np.int8) - 1

        self._root_weights = np.sqrt(estimator.weights)
        self._holders = topology.entities[own][:, template.entity_of_node[:width]]
        self._positions = template.node_positions(topology.vertices[own])
        self._entity_signs, self._position_signs = signs(len(topology.valence)), signs(width)

        # Project the reference gradient on each fine cell, then map it with the coarse Jacobian.
        midpoint_slopes = template.slopes_at(template.midpoint)[0]
        slopes = np.linalg.inv(midpoint_slopes @ template.points[template.cells]) @ midpoint_slopes
        count, cell_signs = len(template.cells), signs(len(template.cells))
        places = (template.cells.ravel(), np.arange(count).repeat(template.num_vertices))
        self._gradient_probes = np.hstack(
            [sparse.csr_array((slope.ravel(), places)) @ cell_signs for slope in slopes.swapaxes(0, 1)]
        )
        inverses = np.linalg.inv(midpoint_slopes @ topology.corners[own])
        mixtures = inverses.swapaxes(1, 2) @ signs(topology.num_cells, template.dim)[own]
        self._mixtures = mixtures * np.sqrt(topology.volumes[own] / count)[:, None, None]

        sketch = np.zeros((basis.size, 2 * PROBES))
        for cell, entries in basis.by_cell():
            pieces = basis.pieces[entries]
            projected = self._project(cell, basis.values[pieces], basis.fluxes[pieces])
            sketch[basis.functions[entries]] += projected
        self._sketch = total(self._comm, sketch).T

    def sketch(self, lift: Lift) -> Floats:
        """Return the projections of a lift."""
        projections = np.zeros((1, 2 * PROBES))
        for cell in np.flatnonzero(lift.values.any(axis=1) | lift.flux.any(axis=1)):
            projections += self._project(cell, lift.values[cell, None], lift.flux[cell, None])
        return total(self._comm, projections).T

    def worst_error(self, coefficients: Floats, lift_sketch: Floats | float) -> float:
        """Return the largest relative error among the columns of coefficients."""
        projections = (self._sketch @ coefficients + lift_sketch).reshape(2, PROBES, -1)
        seminorms, errors = np.linalg.norm(projections, axis=1)
        return float((errors / np.where(seminorms > 0, seminorms, np.inf)).max(initial=0))

    def _project(self, cell: int, values: Floats, fluxes: Floats) -> Floats:
        gradients = (values @ self._gradient_probes).reshape(len(values), -1, PROBES)
        signs = self._entity_signs[self._holders[cell]] * self._position_signs[self._positions[cell]]
        errors = (fluxes * self._root_weights[cell]) @ signs
        return np.hstack([(gradients * self._mixtures[cell]).sum(axis=1), errors])
