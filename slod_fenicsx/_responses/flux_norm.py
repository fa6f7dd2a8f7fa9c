"""The norm of a flux on a patch's rim that is about the H¹ error which it causes."""

import numpy as np

from .._equation.operator import Operator
from .._support.typing import Floats, Ints
from .flux_weights import FluxWeights
from .layout import Layout


class FluxNorm:
    """Weighs the nodes on a patch's rim. Creating one is collective."""

    def __init__(self, operator: Operator, weights: FluxWeights) -> None:
        self._topology, template = operator.topology, operator.template
        self._by_entity = np.sqrt(weights.by_entity)
        self._holders = template.entity_of_node[: template.num_skeleton]

    def error_weights(self, layout: Layout, cells: Ints) -> Floats:
        """Return the weights with which a flux's Euclidean norm is about its H¹ error."""
        nodes = cells[layout.keepers[layout.rim]], self._holders[layout.places[layout.rim]]
        return self._by_entity[self._topology.entities[nodes]]
