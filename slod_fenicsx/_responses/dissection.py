"""Nested dissection with dense blocks: planned once for a shape, then run on batches.

The same plan condenses a coarse cell from its fine cells, and a patch from its condensed cells.
An element is a matrix [A | −B] whose rows are nodes, and whose columns are nodes and sources.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._support.typing import Bools, Floats, Ints

# Elements that enclose at most this many nodes are merged in one step.
LEAF_NODES = 64


class _Part(NamedTuple):
    """Where the entries of some elements, or of an earlier merge's remainder, go in a front."""

    elements: Ints | None
    rows: Ints
    columns: Ints


class _Merge(NamedTuple):
    """One step: add up the parts, eliminate ``inner``, and leave ``rows`` by ``columns``."""

    parts: list[_Part]
    inner: Ints
    rows: Ints
    columns: Ints


class Dissection:
    """A plan to eliminate the inner nodes of a union of elements.

    Args:
        nodes: Each element's nodes, shape (elements, n).
        sources: Each element's sources, numbered from 0, shape (elements, s).
        centres: A point for each element; cuts run between them.
        inner: Which nodes to eliminate.
        kept: Which nodes to condense onto. Nodes that are neither have the value zero.

    Attributes:
        work_size: About how many doubles one system needs at a time.
    """

    def __init__(
        self, nodes: Ints, sources: Ints, centres: Floats, *, inner: Bools, kept: Bools
    ) -> None:
        self._num_nodes = len(inner)
        self._nodes, self._centres = nodes, centres
        self._columns = np.hstack([nodes, self._num_nodes + sources])
        padding = (0, int(sources.max()) + 1)
        self._is_inner = np.pad(inner, padding)
        self._is_row = np.pad(inner | kept, padding)
        self._is_column = np.pad(inner | kept, padding, constant_values=True)
        self._valence = np.bincount(self._columns.ravel())
        self._place = np.empty(len(self._valence), np.intp)
        self._merges: list[_Merge] = []
        self._plan(np.arange(len(nodes)))
        self.work_size = max(
            (len(merge.inner) + len(merge.rows)) * (len(merge.inner) + len(merge.columns))
            for merge in self._merges
        )

    def eliminate(
        self, elements: Callable[[Ints], Floats], count: int
    ) -> tuple[Floats, list[Floats]]:
        """Eliminate the inner nodes of ``count`` systems.

        Args:
            elements: Takes element numbers to matrices of shape (count, elements, n, n + s).
            count: The number of systems.

        Returns:
            The Schur complements, shape (count, kept, kept + sources), and the
            factors for `expand`.
        """
        remainders: list[Floats] = []
        factors = []
        for merge in self._merges:
            size = len(merge.inner)
            # A spare last row and column take the entries that are not wanted.
            front = np.zeros((count, size + len(merge.rows) + 1, size + len(merge.columns) + 1))
            for part in reversed(merge.parts):
                entries = remainders.pop() if part.elements is None else elements(part.elements)
                _add(front, part, entries)
            factor = _solve(-front[:, :size, :size], front[:, :size, size:-1])
            remainder = front[:, size:-1, :size] @ factor
            remainder += front[:, size:-1, size:-1]
            remainders.append(remainder)
            factors.append(factor)
        return remainders.pop(), factors

    def expand(self, factors: list[Floats], known: Floats) -> Floats:
        """Return all nodes' values, shape (count, nodes, k), from the kept ones and the sources."""
        values = np.zeros((len(known), len(self._valence), known.shape[2]))
        values[:, self._merges[-1].columns] = known
        for merge, factor in zip(reversed(self._merges), reversed(factors), strict=True):
            values[:, merge.inner] = factor @ values.take(merge.columns, axis=1)
        return values[:, : self._num_nodes]

    def _plan(self, elements: Ints) -> _Merge:
        """Plan the merges of these elements, children before their parent."""
        touched, counts = np.unique(self._columns[elements], return_counts=True)
        enclosed = self._is_inner[touched] & (counts == self._valence[touched])
        halves = self._bisect(elements) if enclosed.sum() > LEAF_NODES else []
        children = [self._plan(half) for half in halves]

        inner, outer = touched[enclosed], touched[~enclosed]
        if children:
            inner = np.intersect1d(inner, children[0].columns, assume_unique=True)
        rows, columns = outer[self._is_row[outer]], outer[self._is_column[outer]]
        sources = [(None, child.rows, child.columns) for child in children]
        leaf = [(elements, self._nodes[elements], self._columns[elements])]
        parts = [
            _Part(
                which,
                self._locate(its_rows, inner, rows),
                self._locate(its_columns, inner, columns),
            )
            for which, its_rows, its_columns in sources or leaf
        ]
        self._merges.append(_Merge(parts, inner, rows, columns))
        return self._merges[-1]

    def _locate(self, wanted: Ints, inner: Ints, outer: Ints) -> Ints:
        """Return the places of nodes in a front that lists ``inner``, ``outer`` and a spare."""
        self._place[wanted] = len(inner) + len(outer)
        self._place[np.concatenate([inner, outer])] = np.arange(len(inner) + len(outer))
        return self._place[wanted]

    def _bisect(self, elements: Ints) -> list[Ints]:
        """Halve the elements across their longest extent, never between two that are level."""
        centres = self._centres[elements]
        extents = centres.max(axis=0) - centres.min(axis=0)
        along = centres[:, extents.argmax()]
        order = np.argsort(along, kind="stable")
        cuts = 1 + np.flatnonzero(np.diff(along[order]) > 1e-6 * extents.max())
        if len(cuts) == 0:
            return []
        cut = cuts[np.abs(cuts - len(elements) / 2).argmin()]
        return [elements[order[:cut]], elements[order[cut:]]]


def _add(front: Floats, part: _Part, entries: Floats) -> None:
    count, _, width = front.shape
    places = (width * part.rows[..., :, None] + part.columns[..., None, :]).ravel()
    # One system at a time, so that the places stay in the cache.
    for target, values in zip(front.reshape(count, -1), entries.reshape(count, -1), strict=True):
        np.add.at(target, places, values)


def _solve(matrices: Floats, loads: Floats) -> Floats:
    # For many right-hand sides a product with the inverse beats LAPACK's triangular solves.
    if loads.shape[2] > 1.5 * loads.shape[1]:
        return np.linalg.inv(matrices) @ loads
    return np.linalg.solve(matrices, loads)
