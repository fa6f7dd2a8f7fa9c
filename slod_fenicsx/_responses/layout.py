"""A patch's skeleton nodes, and the sorting of patches into shapes and congruent sets."""

from collections import defaultdict

import numpy as np

from .._equation.operator import Operator
from .._interface.patches import Patch
from .._kernels.dissection import LEAF_ROWS, Dissection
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
        keepers: For each node, the one cell that keeps its residual.
        places: For each node, its place among that cell's skeleton nodes.
    """

    def __init__(self, operator: Operator, cells: Ints) -> None:
        coarse, (patterns, pattern_of_cell) = operator.cells, operator.fixed_patterns
        labels = coarse.labels(cells)
        _, nodes, counts = np.unique(labels, return_inverse=True, return_counts=True)
        self.nodes: Ints = nodes.reshape(labels.shape).astype(np.int32)
        self.num_nodes = len(counts)
        entry = np.empty(self.num_nodes, np.int64)
        entry[self.nodes.ravel()] = np.arange(self.nodes.size)
        self.keepers, self.places = np.divmod(entry, coarse.width)
        self.fixed: Bools = patterns[pattern_of_cell[cells]].take(entry)
        self.on_rim: Bools = (counts < coarse.valences(cells).take(entry)) & ~self.fixed
        self.rim = np.flatnonzero(self.on_rim)
        self.inner = np.flatnonzero(~self.on_rim & ~self.fixed)
        self._centres = (coarse.corners[cells].min(axis=1) + coarse.corners[cells].max(axis=1)) / 2

    def add_up(self, shares: Floats) -> Floats:
        """Sum the cells' shares at each node."""
        return np.bincount(self.nodes.ravel(), shares.ravel(), self.num_nodes)

    def plan(self, **columns: int) -> Dissection:
        """Return the plan to solve on the inner nodes, with these ``columns`` of `Dissection`."""
        inner, leaf = ~self.on_rim & ~self.fixed, max(2, LEAF_ROWS // self.nodes.shape[1])
        return Dissection(
            self.nodes, self._centres, inner=inner, kept=inner & False, leaf=leaf, **columns
        )


def shape_of(operator: Operator, patch: Patch) -> int:
    """Return a hash of all that a patch's `Layout` depends on."""
    _, pattern_of_cell = operator.fixed_patterns
    return digest(*operator.cells.connections(patch.cells), pattern_of_cell[patch.cells])


def find_congruent(operator: Operator, patches: list[Patch]) -> list[list[int]]:
    """Sort the patches into sets with the same shape, geometry and coefficients. Collective."""
    classes, _ = operator.classes, operator.fixed_patterns  # Even a rank with no patch takes part.
    sets = defaultdict(list)
    for index, patch in enumerate(patches):
        data = digest(classes[patch.cells])
        sets[shape_of(operator, patch), data, patch.centre].append(index)
    return list(sets.values())
