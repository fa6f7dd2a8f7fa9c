"""Nested dissection with dense fronts: planned once for a shape, then run by the C kernels.

The same plan condenses a coarse cell from its fine cells, and solves a patch from its condensed
cells. An element is a matrix [A | −B] whose rows are nodes, and whose columns are nodes and
sources. A *load* is a further source that is given by its value at each node.
"""

from typing import NamedTuple

import numpy as np

from .._support.typing import Bools, Floats, Ints
from .compiler import call, load_kernels, pointer

# A leaf of a dissection has up to this many rows; smaller fronts cost more in calls than in flops.
LEAF_ROWS = 100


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
        unused: The number of further columns in each element's matrix, which are left out.

    Attributes:
        factor_size: The doubles that `eliminate` leaves for `expand`.
        inverse_size: Those that it leaves for `substitute`, if asked.
        num_kept: The number of kept nodes.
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
        unused: int = 0,
    ) -> None:
        count, self.num_nodes = len(nodes), len(inner)
        self.num_variables = self.num_nodes + count * sources + loads
        self.num_kept = int(kept.sum())
        self._nodes = np.ascontiguousarray(nodes, np.int32)
        own_sources = self.num_nodes + np.arange(count * sources).reshape(count, sources)
        live_nodes = np.where((inner | kept)[nodes], nodes, -1)
        columns = np.hstack([live_nodes, own_sources, np.full((count, unused), -1)])
        columns = columns.astype(np.int32, order="C")

        ffi, sizes = load_kernels().ffi, (self.num_nodes, self.num_variables, loads, *nodes.shape)
        self._plan = plan = ffi.new("Plan *", (*sizes, columns.shape[1]))
        # The plan points into these arrays.
        self._held = [ffi.new("int[]", count), pointer(columns), ffi.new("Merge[]", count)]
        plan.order, plan.columns, plan.merges = self._held
        centres = np.ascontiguousarray(centres, float)
        room = call("plan_tree", plan, centres, centres.shape[1], leaf, np.empty(2 * count))
        self._scratch_size = 4 * (self.num_variables + columns.shape[1]) + plan.num_merges + 1
        variables, work = np.empty(room, np.int32), np.zeros(self._scratch_size, np.int32)
        used = call("plan_fronts", plan, inner, variables, work)
        self._held.append(pointer(variables[:used].copy()))
        plan.variables, self.factor_size = self._held[-1], int(plan.factor_size)
        self.inverse_size = int(plan.inverse_size)

    def eliminate(
        self,
        table: Floats,
        rows: Ints,
        loads: Floats,
        factors: Floats,
        workspace: Workspace,
        remainder: Floats | None = None,
        inverses: Floats | None = None,
    ) -> None:
        """Eliminate the inner nodes of one system.

        Args:
            table: Element matrices, shape (any, n, n + sources).
            rows: Each element's row in the table.
            loads: The loads at all nodes, shape (nodes, loads); those at kept nodes are ignored.
            factors: Takes the factors for `expand`.
            workspace: Scratch memory.
            remainder: Takes the Schur complement, shape (kept, kept + all sources + loads).
            inverses: Takes the factors for `substitute`.
        """
        work = workspace.take(self._plan.front_size + self._plan.stack_size)
        remainder = work[self._plan.front_size :] if remainder is None else remainder
        places = np.empty(self._scratch_size, np.int32)
        results = (factors, load_kernels().ffi.NULL if inverses is None else inverses, remainder)
        if call("eliminate", self._plan, table, rows, loads, *results, work, places):
            raise np.linalg.LinAlgError("Singular matrix")

    def substitute(
        self, inverses: Floats, rows: Ints, values: Floats, *, transposed: bool = False
    ) -> None:
        """Do the forward substitution in place, for loads of shape (systems, variables, k).

        The kept nodes then hold the condensed load. `expand` completes the inner ones.
        """
        count, _, k = values.shape
        work = np.empty(2 * self._plan.widest * k)
        call("substitute", self._plan, inverses, rows, count, k, transposed, values, work)

    def expand(
        self, factors: Floats, rows: Ints, values: Floats, *, transposed: bool = False
    ) -> None:
        """Do the back substitution: add to the inner nodes what the other variables cause there.

        Args:
            factors: A table of factors, shape (any, factor size).
            rows: Each system's row in that table.
            values: Those of all variables, shape (systems, variables, k).
            transposed: Apply the transpose, which adds the inner nodes' entries to the others'.
        """
        count, _, k = values.shape
        work = np.empty(self._plan.widest * (k + 1))
        call("expand", self._plan, factors, rows, count, k, transposed, values, work)

    def respond(self, factors: Floats, sizes: Floats, values: Floats) -> None:
        """Fill in values of shape (variables, k), with a column for each source and load."""
        work = np.empty(self._plan.widest * len(sizes))
        call("respond", self._plan, factors, sizes, values, work)

    def multiply(self, table: Floats, rows: Ints, values: Floats, nodes: Ints) -> Floats:
        """Return the system's rows at some ``nodes``, times values of shape (variables, k)."""
        (_, height, width), k = table.shape, values.shape[1]
        wanted, products = np.full(self.num_nodes, -1, np.int32), np.zeros((len(nodes), k))
        wanted[nodes] = np.arange(len(nodes))
        work, live = np.empty(height * width + (height + width) * k), np.empty(3 * width, np.int32)
        arrays = (self._nodes, table, rows, wanted)
        call("multiply", self._plan, *arrays, k, values, products, work, live)
        return products


class Systems(NamedTuple):
    """Some systems A with one plan, which keeps no nodes.

    Attributes:
        plan: That plan.
        factors: Its tables of factors and of inverses.
        rows: Each system's row in them.
        places: R, the rows of the loads at each system's nodes.
        weights: D₁ and D₂, in the shape of the places.
    """

    plan: Dissection
    factors: tuple[Floats, Floats]
    rows: Ints
    places: Ints
    weights: tuple[Floats, Floats]


class LocalSolves:
    """The map F ↦ Σ RᵀD₂A⁻¹D₁R F, over some groups of `Systems`."""

    def __init__(self, groups: list[Systems]) -> None:
        self._groups = groups  # The table points into their arrays.
        members = [
            [plan._plan, len(rows), *map(pointer, (*factors, rows, places, *weights))]
            for plan, factors, rows, places, weights in groups
        ]
        self._table = load_kernels().ffi.new("Systems[]", members)
        plans = [each.plan._plan for each in groups]
        self._room = max((each.num_variables + 2 * each.widest for each in plans), default=0)

    def apply(self, loads: Floats, *, transposed: bool) -> Floats:
        """Apply it or its transpose, to loads with their columns in the last axis."""
        k, sums = loads.shape[-1], np.zeros_like(loads)
        work = np.empty(self._room * (k + 1))
        call("add_solutions", len(self._groups), self._table, k, transposed, loads, sums, work)
        return sums


class Plans:
    """A `Dissection` for each row of some tables, or one for all, with equally many variables."""

    def __init__(self, plans: list[Dissection], num_variables: int) -> None:
        self._plans, self.num_variables = plans, num_variables
        self.factor_size = max((each.factor_size for each in plans), default=0)
        self.inverse_size = max((each.inverse_size for each in plans), default=0)

    def __getitem__(self, row: int) -> Dissection:
        return self._plans[row if len(self._plans) > 1 else 0]

    def substitute(
        self, inverses: Floats, rows: Ints, values: Floats, *, transposed: bool = False
    ) -> None:
        """See `Dissection.substitute`."""
        for plan, table, some, part in self._split(inverses, rows, values):
            plan.substitute(table, some, part, transposed=transposed)

    def expand(
        self, factors: Floats, rows: Ints, values: Floats, *, transposed: bool = False
    ) -> None:
        """See `Dissection.expand`."""
        for plan, table, some, part in self._split(factors, rows, values):
            plan.expand(table, some, part, transposed=transposed)

    def _split(
        self, table: Floats, rows: Ints, values: Floats
    ) -> list[tuple[Dissection, Floats, Ints, Floats]]:
        if len(self._plans) == 1:
            return [(self._plans[0], table, rows, values)]
        first = np.zeros(1, np.int64)
        pairs = zip(rows.tolist(), values, strict=True)
        return [(self._plans[row], table[row], first, each[None]) for row, each in pairs]
