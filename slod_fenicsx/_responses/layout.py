"""A patch's skeleton nodes, and the sorting of patches into shapes and congruent sets."""

from collections import defaultdict

import numpy as np

from .._equation.operator import Operator
from .._meshes.patches import Patch
from .._support.arrays import digest
from .._support.typing import Bools, Floats, Ints


class Layout:
    """The numbering of a patch's skeleton, which serves every patch of its shape.

    Attributes:
        nodes: The patch's number for each skeleton node of each cell.
        num_nodes: How many such nodes there are.
        fixed: Which of them have a Dirichlet value.
        on_rim: Which of them are free and touch a cell outside the patch.
        rim: The numbers of the latter.
        inner: The numbers of the other free nodes.
        rim_facets: Which facets of each cell lie on the rim.
        keepers: For each node, the one cell that keeps its residual.
        places: For each node, its place among that cell's skeleton nodes.
    """

    def __init__(self, operator: Operator, cells: Ints) -> None:
        topology, template = operator.topology, operator.template
        entities, shared = _local_entities(operator, cells)
        sizes = np.empty(len(shared), np.int64)
        sizes[entities] = template.nodes_per_entity[:-1]
        starts = (np.cumsum(sizes) - sizes)[entities]
        self.nodes = topology.number_skeleton(cells, starts).astype(np.int32)
        self.num_nodes = int(sizes.sum())

        patterns, pattern_of_cell = operator.fixed_patterns
        self.fixed: Bools = np.empty(self.num_nodes, bool)
        self.fixed[self.nodes] = patterns[pattern_of_cell[cells]]
        self.on_rim: Bools = shared.repeat(sizes) & ~self.fixed
        self.rim = np.flatnonzero(self.on_rim)
        self.inner = np.flatnonzero(~self.on_rim & ~self.fixed)
        self.rim_facets: Bools = shared[entities[:, template.facets]]
        entry = np.empty(self.num_nodes, np.int64)
        entry[self.nodes.ravel()] = np.arange(self.nodes.size)
        self.keepers, self.places = np.divmod(entry, template.num_skeleton)

    def add_up(self, shares: Floats) -> Floats:
        """Sum the cells' shares at each node."""
        return np.bincount(self.nodes.ravel(), shares.ravel(), self.num_nodes)


def shape_of(operator: Operator, patch: Patch) -> int:
    """Return a hash of all that a patch's `Layout` depends on."""
    _, pattern_of_cell = operator.fixed_patterns
    return digest(*_local_entities(operator, patch.cells), pattern_of_cell[patch.cells])


def find_congruent(operator: Operator, patches: list[Patch]) -> list[list[int]]:
    """Sort the patches into sets with the same shape, geometry and coefficients. Collective."""
    classes, _ = operator.classes, operator.fixed_patterns  # Even a rank with no patch takes part.
    sets = defaultdict(list)
    for index, patch in enumerate(patches):
        data = digest(classes[patch.cells])
        sets[shape_of(operator, patch), data, patch.centre].append(index)
    return list(sets.values())


def _local_entities(operator: Operator, cells: Ints) -> tuple[Ints, Bools]:
    """Number the entities on the cells' boundaries, and mark those shared with other cells."""
    entities = operator.topology.entities[cells, :-1]
    distinct, numbers, counts = np.unique(entities, return_inverse=True, return_counts=True)
    return numbers.reshape(entities.shape), counts < operator.topology.valence[distinct]
