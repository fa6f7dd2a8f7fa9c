"""Two norms of a flux on a patch's rim: the paper's ‖∂ₙu‖ in L², and the H¹ error it causes."""

import numpy as np

from .._equation.operator import Operator
from .._meshes.template import facet_areas
from .._support.typing import Floats, Ints
from .flux_weights import FluxWeights
from .layout import Layout


class FluxNorm:
    """Weighs the nodes on a patch's rim. Creating one is collective."""

    def __init__(self, operator: Operator, weights: FluxWeights) -> None:
        self._topology, self._template = operator.topology, operator.template
        self._diffusion = operator.harmonic_diffusion
        self._by_entity = np.sqrt(weights.by_entity)
        self._holders = self._template.entity_of_node[: self._template.num_skeleton]

    def error_weights(self, layout: Layout, cells: Ints) -> Floats:
        """Return the weights with which a flux's Euclidean norm is about its H¹ error."""
        nodes = cells[layout.keepers[layout.rim]], self._holders[layout.places[layout.rim]]
        return self._by_entity[self._topology.entities[nodes]]

    def derivative_weights(self, layout: Layout, cells: Ints) -> Floats:
        """Return those with which it is the normal derivative's L² norm on the rim."""
        template, topology = self._template, self._topology
        on_rim, facets = np.nonzero(layout.rim_facets)
        nodes = template.facet_nodes[facets]
        if template.cell_name == "hexahedron":
            areas = facet_areas(
                template.hats[nodes[..., :4]] @ topology.corners[cells[on_rim], None]
            )
        else:
            # Every other facet is cut into equal parts.
            areas = topology.facet_areas[cells[on_rim], facets, None] / nodes.shape[1]
        targets = layout.nodes[on_rim[:, None, None], nodes]
        lumped = template.element_weights[template.facet_dofs[0]]
        shares = np.broadcast_to(areas[..., None] * lumped / lumped.sum(), targets.shape)
        mass = np.bincount(targets.ravel(), shares.ravel(), layout.num_nodes)[layout.rim]
        # Where two parts of the domain meet in a point, a rim node has no facet.
        mass = np.where(mass > 0, mass, mass.max(initial=0) or 1)
        return 1 / (self._diffusion[cells[layout.keepers[layout.rim]]] * np.sqrt(mass))
