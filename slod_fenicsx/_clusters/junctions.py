"""The places where clusters meet, which stand for coarse vertices, and a partition of unity."""

import numpy as np
from scipy import sparse

from .._support.typing import Bools, Floats, Ints


class Junctions:
    """Each largest set of clusters that have a point in common, and each set at the boundary.

    A node may weigh the junctions whose clusters include all of its own, and does so by the inverse
    square of their distance.

    Args:
        incidence: Which clusters each of some points lies in. Every cluster has one of its own.
        points: These points.
        is_marked: Which of them lie on the boundary.

    Attributes:
        vertices: Each cluster's junctions; a short row repeats its first one.
    """

    def __init__(self, incidence: sparse.csr_array, points: Floats, is_marked: Bools) -> None:
        codes = (np.random.PCG64(0).random_raw(incidence.shape[1]) >> np.uint64(16)).astype(int)
        _, first, self._set_of_point = np.unique(incidence @ codes, True, True)
        sets = incidence[first]
        sizes, common = np.diff(sets.indptr), sparse.coo_array(sets @ sets.T)
        is_subset = common.data == sizes[common.row]
        within = sparse.csr_array((is_subset, (common.row, common.col)), common.shape)
        within.eliminate_zeros()

        is_largest = np.diff(within.indptr) == 1
        is_chosen = is_largest[self._set_of_point] | (is_marked & (np.diff(incidence.indptr) > 1))
        chosen, numbers, counts = np.unique(
            self._set_of_point[is_chosen], return_inverse=True, return_counts=True
        )
        sums = [np.bincount(numbers, each) for each in points[is_chosen].T]
        self._places, self._allowed = np.transpose(sums) / counts[:, None], within[:, chosen]
        members = sets[chosen].T.tocsr().sorted_indices()
        self._counts, columns = np.diff(members.indptr), np.arange(np.diff(members.indptr).max())
        self.vertices: Ints = members.indices[
            members.indptr[:-1, None] + columns * (columns < self._counts[:, None])
        ]

    def hats(self, cluster: int, points: Ints, x: Floats, spacing: float) -> Floats:
        """Return the weights of a cluster's junctions, shape (nodes, vertices).

        Args:
            cluster: The cluster.
            points: For each node, its number among the points, or that of the cluster's own one.
            x: The nodes' coordinates.
            spacing: A distance that counts as none.
        """
        vertices = self.vertices[cluster, : self._counts[cluster]]
        sets, numbers = np.unique(self._set_of_point[points], return_inverse=True)
        squares = np.square(x[:, None] - self._places[vertices]).sum(axis=2) + spacing**2
        weights = self._allowed[sets].toarray()[:, vertices][numbers] / squares
        weights /= weights.sum(axis=1, keepdims=True)
        return np.pad(weights, ((0, 0), (0, self.vertices.shape[1] - len(vertices))))
