"""Nested dissection with dense fronts: planned once for a shape, then run by the C kernels.

The same plan condenses a coarse cell from its fine cells, and solves a patch from its condensed
cells. An element is a matrix [A | −B] whose rows are nodes, and whose columns are nodes and
sources. A *load* is a further source that is given by its value at each node.
"""

import numpy as np

from .._support.typing import Bools, Floats, Ints
from .compiler import call, load_kernels, pointer


class Workspace:
    """Scratch memory that is used again and again, as fresh pages are slow."""

    def __init__(self) -> None:
        self._memory = np.empty(0)

    def take(self, size: int) -> Floats:
        """Return room for ``size`` doubles, until the next call."""
        if size > len(self._memory):
            self._memory = np.empty(size + size // 4)
        return self._memory[:size]


class Dissection:
    """A plan to eliminate the inner nodes of a union of elements.

    Its *variables* are the nodes, then each element's own sources, then the loads.

    Args:
        nodes: Each element's nodes, shape (elements, n).
        centres: A point for each element; cuts run between them.
        inner: Which nodes to eliminate.
        kept: Which nodes to condense onto. Nodes that are neither have the value zero.
        leaf: This many elements or fewer are merged in one step.
        sources: The number of sources of each element.
        loads: The number of loads.

    Attributes:
        factor_size: The doubles that `eliminate` leaves for `expand`.
    """

    def __init__(
        self,
        nodes: Ints,
        centres: Floats,
        *,
        inner: Bools,
        kept: Bools,
        leaf: int,
        sources: int = 0,
        loads: int = 0,
    ) -> None:
        count, self.num_nodes = len(nodes), len(inner)
        self.num_variables = self.num_nodes + count * sources + loads
        self._nodes = np.ascontiguousarray(nodes, np.int32)
        own_sources = self.num_nodes + np.arange(count * sources).reshape(count, sources)
        columns = np.hstack([np.where((inner | kept)[nodes], nodes, -1), own_sources])
        order, steps = np.arange(count, dtype=np.int32), list[tuple[int, ...]]()
        _bisect(centres, order, 0, count, leaf, steps)
        tree = np.array(steps, np.int32)
        merges = np.zeros((len(tree), 7), np.int32)
        merges[:, :3] = tree[:, 2:]

        # The first and the last element of each inner node; of repeated writes the last one stays.
        first, last = np.full((2, self.num_variables), -1, np.int32)
        places = np.arange(count).repeat(nodes.shape[1])
        last[nodes[order].ravel()] = places
        first[nodes[order].ravel()[::-1].copy()] = places[::-1].copy()
        first[: self.num_nodes][~inner] = -1

        ffi, self._scratch_size = load_kernels().ffi, 3 * self.num_variables + len(tree)
        self._scratch_size += 3 * columns.shape[1]
        sizes = (len(tree), self.num_nodes, self.num_variables, loads, *nodes.shape)
        self._plan = plan = ffi.new("Plan *", (*sizes, columns.shape[1]))
        # The plan points into these arrays.
        self._held = [pointer(order), pointer(columns.astype(np.int32)), pointer(merges)]
        plan.order, plan.columns, plan.merges = *self._held[:2], ffi.cast("Merge *", self._held[2])
        most = (tree[:, 1] - tree[:, 0]).sum() * columns.shape[1] + loads * len(tree)
        variables, seen = np.empty(most, np.int32), np.zeros(self._scratch_size, np.int32)
        used = call("plan_fronts", plan, tree[:, :2].copy(), first, last, variables, seen)
        self._held.append(pointer(variables[:used].copy()))
        plan.variables = self._held[-1]
        self._measure(merges.astype(np.int64))

    def eliminate(
        self,
        table: Floats,
        rows: Ints,
        loads: Floats,
        factors: Floats,
        workspace: Workspace,
        remainder: Floats | None = None,
    ) -> None:
        """Eliminate the inner nodes of one system.

        Args:
            table: Element matrices, shape (any, n, n + sources).
            rows: Each element's row in the table.
            loads: The loads at all nodes, shape (nodes, loads); those at kept nodes are ignored.
            factors: Takes the factors for `expand`.
            workspace: Scratch memory.
            remainder: Takes the Schur complement, shape (kept, kept + all sources + loads).
        """
        work = workspace.take(self._front_size + self._stack_size)
        remainder = work[self._front_size :] if remainder is None else remainder
        places = np.empty(self._scratch_size, np.int32)
        arrays = (table, rows, loads, factors, remainder, work)
        if call("eliminate", self._plan, *arrays, self._front_size, places):
            raise np.linalg.LinAlgError("Singular matrix")

    def expand(
        self, factors: Floats, rows: Ints, values: Floats, *, transposed: bool = False
    ) -> None:
        """Fill in the inner nodes' values, which must be zero, from those of the other variables.

        Args:
            factors: A table of factors, shape (any, factor size).
            rows: Each system's row in that table.
            values: Those of all variables, shape (systems, variables, k).
            transposed: Apply the transpose, which adds the inner nodes' entries to the others'.
        """
        count, _, k = values.shape
        work = np.empty(self._widest * k)
        systems = (self.factor_size, rows, count, k, transposed)
        call("expand", self._plan, factors, *systems, values, work)

    def respond(self, factors: Floats, sizes: Floats, values: Floats) -> None:
        """Fill in values of shape (variables, k), with a column for each source and load."""
        work = np.empty(self._widest * len(sizes))
        call("respond", self._plan, factors, self.factor_size, sizes, values, work)

    def multiply(self, table: Floats, rows: Ints, values: Floats, nodes: Ints) -> Floats:
        """Return the system's rows at some ``nodes``, times values of shape (variables, k)."""
        (_, height, width), k = table.shape, values.shape[1]
        wanted, products = np.full(self.num_nodes, -1, np.int32), np.zeros((len(nodes), k))
        wanted[nodes] = np.arange(len(nodes))
        work, live = np.empty(height * width + (height + width) * k), np.empty(3 * width, np.int32)
        arrays = (self._nodes, table, rows, wanted)
        call("multiply", self._plan, *arrays, k, values, products, work, live)
        return products

    def _measure(self, merges: Ints) -> None:
        children, _, _, inner, outer, width, _ = merges.T
        self.factor_size = int(inner @ (width - inner))
        self._front_size, self._widest = int(((3 * inner + outer) * width).max()), int(width.max())
        stack: list[int] = []
        self._stack_size = 0
        for count, size in zip(children.tolist(), (outer * (width - inner)).tolist(), strict=True):
            stack[len(stack) - count :] = [size]
            self._stack_size = max(self._stack_size, sum(stack))


def _bisect(
    centres: Floats, order: Ints, low: int, high: int, leaf: int, steps: list[tuple[int, ...]]
) -> None:
    """Halve a span of ``order`` across its longest extent, never between level elements.

    Each step is its span, the number of its children, and the span that it takes in directly.
    """
    cut = 0
    if high - low > leaf:
        points = centres[order[low:high]]
        extents = points.max(axis=0) - points.min(axis=0)
        along = points[:, extents.argmax()]
        sorting = along.argsort(kind="stable")
        order[low:high], along = order[low:high][sorting], along[sorting]
        cuts = 1 + np.flatnonzero(along[1:] - along[:-1] > 1e-6 * extents.max())
        cut = int(cuts[np.abs(cuts - (high - low) / 2).argmin()]) if len(cuts) else 0
    halves = [(low, low + cut), (low + cut, high)] if cut else []
    children = [(start, end) for start, end in halves if end - start > 1]
    for start, end in children:
        _bisect(centres, order, start, end, leaf, steps)
    direct = (low, high)
    if children:
        direct = next((half for half in halves if half not in children), (low, low))
    steps.append((low, high, len(children), *direct))
