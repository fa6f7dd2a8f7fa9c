"""The interiors of the coarse cells, eliminated once for all patches, lifts and solutions."""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from .._equation.elements import Elements
from .._equation.operator import Operator
from .._kernels.dissection import Dissection, Workspace
from .._meshes.polynomials import Polynomials
from .._support.arrays import batches, groups, number_distinct
from .._support.memory import check_memory
from .._support.parallel import fetch, shared_errors, total
from .._support.typing import Floats, Ints
from .failures import local_failures

# Fine cells that are merged in one step, by cell type.
LEAF_CELLS = {"interval": 8, "triangle": 32, "quadrilateral": 16, "tetrahedron": 96}
LEAF_CELLS["hexahedron"] = 32

# With this many cells in a class on average, matrix products pay for turning the blocks over.
SIDE_BY_SIDE = 16


class Condensed(NamedTuple):
    """The matrices [A | −B] of some coarse cells, on their skeletons.

    Attributes:
        table: Shape (classes, skeleton nodes, skeleton nodes + polynomials).
        rows: Each coarse cell's row in it.
    """

    table: Floats
    rows: Ints


class Interiors:
    """Extends values on a cell's skeleton, with a polynomial source, to its interior.

    A function that solves the equation inside each cell is known by its *traces*: for each cell,
    its values on the skeleton and then its source's moments. Creating one is collective, and
    `condense` must come before any other call.

    Attributes:
        rows: For each own cell, its row in these two tables; the cells of a class share one.
        loads: The polynomials' loads, shape (rows, nodes, polynomials).
        masses: The integrals of the nodes' hat functions, shape (rows, nodes).
    """

    def __init__(self, operator: Operator, polynomials: Polynomials) -> None:
        self.operator, self.polynomials = operator, polynomials
        self.elements = Elements(operator, polynomials)
        self._leaders, self.rows = number_distinct(operator.classes[operator.topology.own])
        self._skeleton, self._nodes = operator.template.num_skeleton, operator.template.num_nodes
        self._plan = self._plan_cell(polynomials.count)
        kept = self._plan.factor_size + self._nodes * (polynomials.count + 1) + self._skeleton**2
        summary = f"refinements={operator.meshes.refinements} gives cells of {self._nodes} nodes"
        check_memory(operator.comm, 8 * len(self._leaders) * kept, summary, "use fewer refinements")
        self._factors = np.empty((len(self._leaders), self._plan.factor_size))
        self.loads = np.empty((len(self._leaders), self._nodes, polynomials.count))
        self.masses = np.empty((len(self._leaders), self._nodes))
        self._is_factored = False

    def condense(self, needed: Ints) -> Condensed:
        """Return the matrices of any coarse cells. Collective."""
        operator, width = self.operator, self._skeleton
        topology, classes = operator.topology, operator.classes
        own_classes = classes[topology.own[self._leaders]]
        foreign = needed[~np.isin(classes[needed], own_classes)]
        foreign = foreign[number_distinct(classes[foreign])[0]]
        asked = total(operator.comm, np.bincount(foreign, minlength=topology.num_cells)) > 0
        is_wanted = np.isin(own_classes, classes[np.append(needed, np.flatnonzero(asked))])
        kept = np.concatenate([own_classes[is_wanted], classes[foreign]])
        row_of_class = np.full(classes.max() + 1, -1)
        row_of_class[kept] = np.arange(len(kept))

        # The row -1 takes the matrices that nobody wants.
        table = np.empty((len(kept) + 1, width, width + self.polynomials.count))
        with shared_errors(operator.comm), local_failures("a coarse cell"):
            rows = np.flatnonzero(is_wanted | (not self._is_factored))
            self._eliminate(rows, table, row_of_class[own_classes])
            robin = operator.own_robin[self._leaders[is_wanted]].tocoo()
            table[robin.row, *np.divmod(robin.col, width)] += robin.data
        self._is_factored = True
        condensed = Condensed(table, row_of_class[classes])
        table[is_wanted.sum() : -1] = fetch(
            operator.comm, foreign, topology.owner[foreign], lambda c: table[condensed.rows[c]]
        )
        return condensed

    def condense_load(self, load: Floats) -> tuple[Floats, Floats]:
        """Solve for the blocks of a load inside each own cell, with zero on the skeleton.

        Returns:
            The blocks of that solution, and the load that it leaves on the skeleton.
        """
        plan, width, workspace = self._load_plan, self._skeleton, Workspace()
        bubbles, left = np.zeros_like(load), load[:, :width].copy()
        factors, remainder = np.empty(plan.factor_size), np.empty((width, width + 1))
        order = np.arange(len(self.operator.template.cells))
        for cells in self._batches(np.flatnonzero(load[:, width:].any(axis=1))):
            for cell, table in zip(cells, self.elements.matrices(cells), strict=True):
                plan.eliminate(table, order, load[cell], factors, workspace, remainder)
                values = np.zeros((1, self._nodes + 1, 1))
                values[0, -1] = 1
                plan.expand(factors, order[:1], values)
                bubbles[cell] = values[0, :-1, 0]
                left[cell] -= remainder[:, -1]
        return bubbles, left

    def expand(self, traces: Floats, cells: Ints | slice = slice(None)) -> Floats:
        """Return the blocks for traces of shape (own cells, skeleton + polynomials, ...)."""
        values = np.zeros((len(traces), self._plan.num_variables, *traces.shape[2:]))
        values[:, : self._skeleton], values[:, self._nodes :] = np.hsplit(traces, [self._skeleton])
        self._plan.expand(self._factors, self.rows[cells].copy(), np.atleast_3d(values))
        return values[:, : self._nodes]

    def expand_all(self, traces: Floats) -> Floats:
        """Return the blocks of one function. The cells of a large class go side by side."""
        if len(traces) < SIDE_BY_SIDE * len(self._leaders):
            return self.expand(traces)
        blocks = np.empty((len(traces), self._nodes))
        for members in groups(self.rows):
            for cells in batches(members, 16 * self._nodes):
                blocks[cells] = self.expand(traces[cells].T[None], cells[:1])[0].T
        return blocks

    def reduce(self, loads: Floats, cells: Ints | slice = slice(None)) -> Floats:
        """Apply the transpose of `expand`: return what acts on traces as these do on blocks."""
        values = np.zeros((len(loads), self._plan.num_variables, *loads.shape[2:]))
        values[:, : self._nodes] = loads
        rows = self.rows[cells].copy()
        self._plan.expand(self._factors, rows, np.atleast_3d(values), transposed=True)
        return np.hstack([values[:, : self._skeleton], values[:, self._nodes :]])

    def reduce_by_class(
        self, loads_of: Callable[[Ints], Floats], columns: int
    ) -> Iterator[tuple[Ints, Floats]]:
        """Yield the own cells of each class, and the reduction of columns of loads on its first."""
        members = groups(self.rows)
        for rows in batches(np.arange(len(members)), 4 * self._nodes * columns):
            leaders = self._leaders[rows]
            for row, reduced in zip(rows, self.reduce(loads_of(leaders), leaders), strict=True):
                yield members[row], reduced

    @functools.cached_property
    def projectors(self) -> Floats:
        """Takes a load, tested with the polynomials' nodal values, to its source's moments.

        The result is exact for a polynomial source, and has the load's integral on each cell.
        """
        return np.linalg.inv(self.polynomials.at_nodes.T @ self.loads)[self.rows]

    def moments(self, load: Floats) -> Floats:
        """Return the polynomial source of a load's blocks, which may cover just the skeleton."""
        tested = load @ self.polynomials.at_nodes[: load.shape[1]]
        return (self.projectors @ tested[..., None])[..., 0]

    def means(self, blocks: Floats) -> Floats:
        """Return a function's mean on each own cell."""
        masses = self.masses[self.rows]
        return np.einsum("ij,ij->i", masses, blocks) / masses.sum(axis=1)

    def load_of(self, moments: Floats) -> Floats:
        """Return the blocks of a polynomial source's load."""
        load = np.zeros((len(moments), self._nodes))
        for cell in np.flatnonzero(moments.any(axis=1)).tolist():
            np.dot(self.loads[self.rows[cell]], moments[cell], out=load[cell])
        return load

    def _eliminate(self, rows: Ints, table: Floats, targets: Ints) -> None:
        width, workspace = self._skeleton, Workspace()
        order = np.arange(len(self.operator.template.cells))
        for batch in self._batches(rows):
            cells = self._leaders[batch]
            if not self._is_factored:
                self.loads[batch], self.masses[batch] = self.elements.integrals(cells)
            for row, elements in zip(batch, self.elements.matrices(cells), strict=True):
                loads, matrix = self.loads[row], table[targets[row]]
                self._plan.eliminate(elements, order, loads, self._factors[row], workspace, matrix)
                matrix[:, width:] -= loads[:width]
                if not np.isfinite(matrix).all():
                    raise FloatingPointError("its matrix is not finite")

    def _batches(self, items: Ints) -> list[Ints]:
        template = self.operator.template
        return list(batches(items, template.cells.size * 8 * template.num_vertices))

    @functools.cached_property
    def _load_plan(self) -> Dissection:
        return self._plan_cell(1)

    def _plan_cell(self, loads: int) -> Dissection:
        template = self.operator.template
        corners = template.points[template.cells]
        if template.is_simplex:
            # In these coordinates the fine cells fill lattice cubes, between which cuts are flat.
            corners = corners[..., ::-1].cumsum(axis=2)
        kept, leaf = np.arange(self._nodes) < self._skeleton, LEAF_CELLS[template.cell_name]
        return Dissection(
            template.cells, corners.min(axis=1), inner=~kept, kept=kept, leaf=leaf, loads=loads
        )
