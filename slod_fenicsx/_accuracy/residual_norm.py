"""The error, estimated from the residual that a solution leaves in the fine system.

That residual is a flux J on the coarse facets, a polynomial source, and the part of f that the
polynomials miss. The first two cause the *localization* error. Its *near* part lies along the
facets, and follows from a model problem across each. Its *far* part is the solution for the
residual's moments, which the space itself supplies. It dominates where the flow keeps an error for
long, as closed streamlines or a closed vessel do.
"""

import numpy as np

from .._responses.interiors import Interiors
from .._support.typing import Floats
from .sensitivity import Sensitivity

# Errors are relative to the seminorm, which for a solution that is constant would be zero. So this
# fraction of its mean over the domain's diameter counts as a gradient too.
LEAST_SLOPE = 0.1

# The flux of F − BΠF on the facets gives most of its squared error. Its response within the cells
# counts with this factor, which is fitted to true errors.
LOCAL_SHARE = 0.2

# Rounding causes about this relative error, times the squared number of fine cells along a side;
# and the second, times the diffusion's contrast. The fine solve suffers from both as well.
MESH_ROUNDING, CONTRAST_ROUNDING = 3e-17, 4e-14


class ResidualNorm:
    """Gives each own cell's part of squared errors. All calls are collective.

    Attributes:
        entities: The coarse entity that holds each skeleton node of each own cell.
        weights: The factor of each such node's squared flux in the squared near error.
        slopes: Takes a function's mean on each own cell to what it adds to the seminorm.
        rounding: Each cell's part of the squared relative error that no residual shows.
    """

    def __init__(self, interiors: Interiors, sensitivity: Sensitivity) -> None:
        self._interiors, self._operator = interiors, interiors.operator
        self.meshes = self._operator.meshes
        topology, template = self._operator.topology, self._operator.template
        self.entities = self.meshes.blocks.skeleton.entities
        self.weights: Floats = (
            sensitivity.fluxes.by_entity[self.entities] * ~self._operator.own_fixed
        )
        self._fractions = self.meshes.blocks.skeleton.fractions
        self.mobility = sensitivity.fluxes.mobility
        self._local = sensitivity.local[topology.own]
        slope = LEAST_SLOPE / sensitivity.diameter
        self.slopes: Floats = slope * np.sqrt(topology.volumes[topology.own])
        fine_cells = topology.num_cells * len(template.cells)
        condition = fine_cells ** (2 / template.dim) * template.degree**3
        rounding = MESH_ROUNDING * condition + CONTRAST_ROUNDING * sensitivity.contrast
        self.rounding = min(1, rounding) ** 2 / topology.num_cells

    def near_errors(self, flux: Floats) -> Floats:
        """Return the near error Σ wJ², for the summed flux J on the skeleton."""
        return (self._fractions * self.weights * flux**2).sum(axis=1)

    def moments(self, flux: Floats) -> Floats:
        """Return ΠJ, for the summed flux J."""
        return self._interiors.moments(self._fractions * self.mobility * flux)

    def condensed_flux(self, reduced: Floats) -> Floats:
        """Return the summed flux on the free skeleton nodes, from `Interiors.reduce` of a load."""
        flux = self.meshes.blocks.add_up(reduced[:, : self.weights.shape[1]])
        return flux * ~self._operator.own_fixed

    def source_errors(self, missed: Floats, flux: Floats) -> Floats:
        """Return the near error of the load F − BΠF, from its L² norm and its `condensed_flux`."""
        interiors = self._interiors
        within = np.einsum("ij,ij->i", missed, missed / interiors.lumped_masses)
        return LOCAL_SHARE * self._local * within + self.near_errors(flux)

    def squared_sizes(self, blocks: Floats, means: Floats) -> Floats:
        """Return ‖∇u‖² + ‖ū‖² (LEAST_SLOPE / diameter)², for the cell means ū."""
        return self.meshes.blocks.squared_seminorms(blocks) + (self.slopes * means) ** 2
