"""Static condensation: the coarse cells' interiors, eliminated once for all patches and solves."""

import functools
from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from scipy import sparse

from .._equation.operator import Operator
from .._interface.cells import mean_values
from .._kernels.dissection import Workspace
from .._kernels.products import multiply_each
from .._meshes.meshes import Polynomials
from .._support.arrays import batches, groups, number_distinct
from .._support.memory import check_memory
from .._support.parallel import fetch, shared_errors, total
from .._support.typing import Floats, Ints
from .failures import local_failures

# From this many cells in a class on, one matrix product for them all is faster than one each.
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
    its values on the skeleton and then its source's moments. A cell is eliminated when it is first
    needed. Creating one is collective.

    Args:
        operator: The problem.
        polynomials: The first sources on each cell.
        trained: The loads of any others, shape (own cells, nodes, modes). They have no polynomial
            moments, and are orthogonal in the lumped L² product with the mean square 1. No two
            cells may then be of one class.
        share: The fraction of the cells that will be used, for the check of memory.

    Attributes:
        count: The number of sources on each cell.
        rows: For each own cell, its row in `loads` and `masses`; the cells of a class share one.
    """

    def __init__(
        self,
        operator: Operator,
        polynomials: Polynomials,
        trained: Floats | None = None,
        share: float = 1,
    ) -> None:
        self.operator, self.polynomials, self.trained = operator, polynomials, trained
        self.count = polynomials.count + (0 if trained is None else trained.shape[2])
        self.elements = operator.elements(polynomials)
        self._coarse = coarse = operator.cells
        self._leaders, self.rows = number_distinct(operator.classes[coarse.own])
        self._skeleton, self._nodes = coarse.width, coarse.num_nodes
        self._plans = coarse.dissect(self._leaders, keeps_skeleton=True, loads=self.count)
        kept = self._plans.factor_size + self._nodes * (self.count + 1) + self._skeleton**2
        self._check_memory(share * len(self._leaders) * kept)
        self._factors = np.empty((len(self._leaders), self._plans.factor_size))
        self._table = np.zeros((len(self._leaders), self._skeleton, self._skeleton + self.count))
        self._loads = np.empty((len(self._leaders), self._nodes, self.count))
        self._masses = np.empty((len(self._leaders), self._nodes))
        self._is_factored, self._is_inverted = np.zeros((2, len(self._leaders)), bool)

    @functools.cached_property
    def loads(self) -> Floats:
        """B, the sources' loads, shape (rows, nodes, sources)."""
        self._factored(slice(None))
        return self._loads

    @functools.cached_property
    def masses(self) -> Floats:
        """The integrals of the nodes' shape functions, shape (rows, nodes)."""
        self._factored(slice(None))
        return self._masses

    @functools.cached_property
    def condensed(self) -> Condensed:
        """The matrices of the own cells, by their positions. Collective."""
        with shared_errors(self.operator.comm):
            return Condensed(self._table, self._factored(slice(None)))

    @functools.cached_property
    def flux_weights(self) -> Floats:
        """The squared error that a unit flux causes at each own skeleton node. Collective.

        If the equation knows of none, it is about that in the energy norm: 1/|Sᵢᵢ|.
        """
        if known := self.operator.flux_weights:
            return known.by_node
        table, rows = self.condensed
        diagonal = self._coarse.add_up(table.diagonal(axis1=1, axis2=2)[rows])
        return ~self.operator.own_fixed / np.abs(np.where(diagonal == 0, 1, diagonal))

    def skeleton_norms(self, axis: int) -> Floats:
        """Return the sums of |S| along an axis, for each own cell's matrix S. Collective."""
        (table, rows), width = self.condensed, self._skeleton
        sums = [np.abs(each[:, :width]).sum(axis=axis) for each in table]
        return np.maximum(np.reshape(sums, (-1, width))[rows], np.finfo(float).tiny)

    def flux_errors(self, flux: Floats) -> Floats:
        """Return each own cell's part of that squared error, for a summed flux. Collective."""
        return (self._coarse.fractions * self.flux_weights * flux**2).sum(axis=1)

    def condense(self, needed: Ints) -> Condensed:
        """Return the matrices of any coarse cells, by their global numbers. Collective."""
        coarse, classes = self._coarse, self.operator.classes
        own_classes = classes[coarse.own[self._leaders]]
        foreign = needed[~np.isin(classes[needed], own_classes)]
        foreign = foreign[number_distinct(classes[foreign])[0]]
        asked = total(coarse.comm, np.bincount(foreign, minlength=coarse.num_cells)) > 0
        is_needed = np.isin(own_classes, classes[needed])
        with shared_errors(coarse.comm):
            self._factored(self._leaders[is_needed | np.isin(own_classes, classes[asked])])
        owners = coarse.owner[foreign]
        table = fetch(
            coarse.comm, foreign, owners, lambda c: self._table[self.rows[coarse.position[c]]]
        )
        if len(foreign):
            kept = np.append(own_classes[is_needed], classes[foreign])
            table = np.concatenate([self._table[is_needed], table])
        else:
            kept, table = own_classes, self._table
        row_of_class = np.full(classes.max() + 1, -1)
        row_of_class[kept] = np.arange(len(kept))
        return Condensed(table, row_of_class[classes])

    def substitute(self, load: Floats) -> Floats:
        """Condense the blocks of a load F onto the skeleton. Collective.

        Returns:
            Blocks with F_Γ − A_ΓI A_II⁻¹ F_I on the skeleton Γ. Inside they hold the forward
            substitution of F, which `expand` completes.
        """
        cells = np.flatnonzero(load[:, self._skeleton :].any(axis=1))
        self._invert(np.unique(self.rows[cells]))
        values = np.zeros((len(load), self._plans.num_variables))
        values[:, : self._nodes] = load
        loaded = values if len(cells) == len(load) else values[cells]
        self._plans.substitute(self._inverses, self.rows[cells], loaded[..., None])
        if loaded is not values:
            values[cells] = loaded
        return values[:, : self._nodes]

    def solve_transposed(self, load: Floats, on_skeleton: Callable[[Floats], Floats]) -> Floats:
        """Return the blocks of z with Aᵀz = F, given a solver for the cells' shares. Collective."""
        self._invert(np.arange(len(self._leaders)))
        values = np.zeros((len(load), self._plans.num_variables, 1))
        values[:, : self._nodes, 0] = load
        self._plans.expand(self._factors, self.rows, values, transposed=True)
        values[:, : self._skeleton] = on_skeleton(values[:, : self._skeleton])
        values[:, self._nodes :] = 0
        self._plans.substitute(self._inverses, self.rows, values, transposed=True)
        return values[:, : self._nodes, 0]

    def expand(
        self, traces: Floats, cells: Ints | slice = slice(None), substituted: Floats | None = None
    ) -> Floats:
        """Return the blocks for traces of shape (cells, skeleton + sources, ...).

        With what `substitute` gave for a load, they solve the equation with that load too.
        """
        values = np.zeros((len(traces), self._plans.num_variables, *traces.shape[2:]))
        if substituted is not None:
            np.atleast_3d(values)[:, : self._nodes, 0] = substituted
        values[:, : self._skeleton], values[:, self._nodes :] = np.hsplit(traces, [self._skeleton])
        self._plans.expand(self._factors, self._factored(cells), np.atleast_3d(values))
        return values[:, : self._nodes]

    def expand_all(self, traces: Floats) -> Floats:
        """Return the blocks of one function on all own cells."""
        if len(traces) < SIDE_BY_SIDE * len(self._leaders):
            return self.expand(traces)
        blocks = np.empty((len(traces), self._nodes))
        for members in groups(self.rows):
            for cells in batches(members, 16 * self._nodes):
                blocks[cells] = self.expand(traces[cells].T[None], cells[:1])[0].T
        return blocks

    def reduce(self, loads: Floats, cells: Ints | slice = slice(None)) -> Floats:
        """The transpose of `expand`: return g with Fᵀexpand(t) = gᵀt, for loads F."""
        values = np.zeros((len(loads), self._plans.num_variables, *loads.shape[2:]))
        values[:, : self._nodes] = loads
        rows = self._factored(cells)
        self._plans.expand(self._factors, rows, np.atleast_3d(values), transposed=True)
        return np.hstack([values[:, : self._skeleton], values[:, self._nodes :]])

    @local_failures("a coarse cell")
    def complete_adjoint(
        self, loads_of: Callable[[Ints], Floats], wanted: Ints, blocks: Floats
    ) -> None:
        """Solve Aᵀz = w inside some own cells.

        It eliminates them anew, which spares keeping the factors for `substitute`.

        Args:
            loads_of: Returns the blocks of w on some own cells, shape (cells, nodes, k).
            wanted: The cells.
            blocks: Has z on the skeleton, and takes it inside.
        """
        width, k, workspace = self._skeleton, blocks.shape[2], Workspace()
        classes = groups(self.rows[wanted])
        leaders = self._leaders[self.rows[wanted[[each[0] for each in classes]]]]
        plans = self._coarse.dissect(leaders, keeps_skeleton=False)
        factors, inverses = np.empty(plans.factor_size), np.empty(plans.inverse_size)
        for batch in self._batches(np.arange(len(classes))):
            for number, elements in zip(batch, self.elements.matrices(leaders[batch]), strict=True):
                plan, nodes = plans[number], self._coarse.fine_cells(leaders[number])
                order, touching = np.arange(len(nodes)), np.flatnonzero((nodes < width).any(axis=1))
                plan.eliminate(elements, order, np.empty(0), factors, workspace, None, inverses)
                places = nodes[touching].ravel(), np.arange(nodes[touching].size)
                add_up = sparse.csr_array(
                    (np.ones(len(places[0])), places), (self._nodes, len(places[0]))
                )
                for cells in batches(wanted[classes[number]], self._nodes * k):
                    blocks[cells, width:], rows = 0, np.zeros(len(cells), np.int64)
                    known = blocks[cells[:, None, None], nodes[touching]]
                    known = elements[touching].swapaxes(1, 2) @ known
                    rest = loads_of(cells) - [add_up @ each.reshape(-1, k) for each in known]
                    plan.expand(factors, rows, rest, transposed=True)
                    plan.substitute(inverses, rows, rest, transposed=True)
                    blocks[cells, width:] = rest[:, width:]

    def reduce_by_class(self, loads_of: Callable[[Ints], Floats], columns: int) -> Floats:
        """Return `reduce` of some loads that the cells of a class share, for each of `rows`."""
        reduced = np.empty((len(self._leaders), self._skeleton + self.count, columns))
        for rows in batches(np.arange(len(reduced)), 4 * self._nodes * columns):
            reduced[rows] = self.reduce(loads_of(self._leaders[rows]), self._leaders[rows])
        return reduced

    @functools.cached_property
    def flux_duals(self) -> Floats:
        """Πᵀ on the own skeletons, for the part of a flux that enters the domain. Collective."""
        known, shape = self.operator.flux_weights, (-1, self._skeleton, self.count)
        duals = np.reshape([self.dual(cell, shape[1]) for cell in range(len(self.rows))], shape)
        return duals * known.mobility[..., None] if known else duals

    def dual(self, cell: int, nodes: int | None = None) -> Floats:
        """Return Πᵀ on an own cell, or on its first nodes; shape (nodes, sources).

        Π takes a load to the moments of a source. It inverts B, and keeps the load's integral.
        """
        polynomial = self.polynomials.at_nodes[cell, :nodes] @ self._projectors[cell].T
        if self.trained is None:
            return polynomial
        tests = self.trained[cell, :nodes] / self._trained_weights[cell, :nodes, None]
        return np.hstack([polynomial, tests - polynomial @ self._overlaps[cell].T])

    def moments(self, load: Floats) -> Floats:
        """Return ΠF for the blocks of a load, which may cover just the skeleton."""
        nodes = load.shape[1]
        moments = (
            self._projectors @ (load[:, None] @ self.polynomials.at_nodes[:, :nodes]).swapaxes(1, 2)
        )[..., 0]
        if self.trained is None:
            return moments
        tested = (load / self._trained_weights[:, :nodes])[:, None] @ self.trained[:, :nodes]
        return np.hstack([moments, tested[:, 0] - (self._overlaps @ moments[..., None])[..., 0]])

    @functools.cached_property
    def _projectors(self) -> Floats:
        """(PᵀB)⁻¹ on each own cell, for the polynomials' nodal values P; so Π = (PᵀB)⁻¹Pᵀ."""
        pairs = zip(self._leaders, self.loads[..., : self.polynomials.count], strict=True)
        products = [self.polynomials.at_nodes[cell].T @ loads for cell, loads in pairs]
        return np.linalg.inv(np.reshape(products, (-1, *2 * [self.polynomials.count])))[self.rows]

    @functools.cached_property
    def _trained_weights(self) -> Floats:
        """The weights w with which (T/w)ᵀT = I on each cell, for the trained loads T."""
        masses = self._coarse.masses
        return masses * masses.sum(axis=1, keepdims=True)

    @functools.cached_property
    def _overlaps(self) -> Floats:
        """(T/w)ᵀB for the polynomials' loads B, shape (cells, modes, polynomials)."""
        assert self.trained is not None
        loads = (
            self.loads[self.rows, :, : self.polynomials.count] / self._trained_weights[..., None]
        )
        return self.trained.swapaxes(1, 2) @ loads

    def condition(self) -> float:
        """Return about the largest ‖|A⁻¹||A|‖ of a cell's interior. Collective."""
        traces = np.zeros((len(self._leaders), self._skeleton + self.count))
        traces[:, self._skeleton] = self.operator.scales.row_densities[self._leaders]
        largest = np.abs(self.expand(traces, self._leaders)).max(initial=0)
        return float(self.operator.comm.allreduce(largest, MPI.MAX))

    def means(self, blocks: Floats) -> Floats:
        """Return a function's mean on each own cell, for each component in turn."""
        return mean_values(self._coarse, self.masses[self.rows], blocks)

    def test_sources(self, blocks: Floats) -> Floats:
        """Return Bᵀu on each own cell."""
        tested = np.zeros((len(blocks), self.count))
        for cell in np.flatnonzero(blocks.any(axis=1)).tolist():
            tested[cell] = blocks[cell] @ self.loads[self.rows[cell]]
        return tested

    def load_of(self, moments: Floats) -> Floats:
        """Return the blocks of a polynomial source's load."""
        return multiply_each(self.loads, self.rows, moments)

    def _invert(self, rows: Ints) -> None:
        """Make the factors for `substitute` that some rows lack. Collective."""
        if total(self.operator.comm, len(rows := rows[~self._is_inverted[rows]])):
            self._check_memory(len(rows) * self._plans.inverse_size)
            with shared_errors(self.operator.comm):
                self._eliminate(rows, for_loads=True)

    def _factored(self, cells: Ints | slice) -> Ints:
        """Return the rows of some own cells, after eliminating those that are new."""
        rows = self.rows[cells].copy()
        if not self._is_factored[rows].all():
            self._eliminate(np.unique(rows[~self._is_factored[rows]]), for_loads=False)
        return rows

    @local_failures("a coarse cell")
    def _eliminate(self, rows: Ints, *, for_loads: bool) -> None:
        width, workspace = self._skeleton, Workspace()
        for batch in self._batches(rows):
            if len(new := batch[~self._is_factored[batch]]):
                loads, self._masses[new] = self.elements.integrals(self._leaders[new])
                more = [] if self.trained is None else [self.trained[self._leaders[new]]]
                self._loads[new] = np.dstack([loads, *more])
            for row, elements in zip(
                batch, self.elements.matrices(self._leaders[batch]), strict=True
            ):
                plan, loads, matrix = self._plans[row], self._loads[row], self._table[row]
                inverses, kept = self._inverses[row] if for_loads else None, plan.num_kept
                order, rest = np.arange(len(elements)), np.zeros((kept, kept + self.count))
                plan.eliminate(
                    elements, order, loads, self._factors[row], workspace, rest, inverses
                )
                matrix[:kept, :kept] = rest[:, :kept]
                matrix[:kept, width:] = rest[:, kept:] - loads[:kept]
                if not np.isfinite(matrix).all():
                    raise FloatingPointError("its matrix is not finite")
            robin = self.operator.own_robin[self._leaders[batch]].tocoo()
            self._table[batch[robin.row], *np.divmod(robin.col, width)] += robin.data
            self._is_factored[batch] = True
            self._is_inverted[batch] |= for_loads

    @functools.cached_property
    def _inverses(self) -> Floats:
        """The factors for `substitute`. The rows that are never written take no memory."""
        return np.empty((len(self._leaders), self._plans.inverse_size))

    def _check_memory(self, doubles: float) -> None:
        summary = f"{self._coarse.summary} gives cells of {self._nodes} nodes"
        check_memory(self._coarse.comm, 8 * doubles, summary, self._coarse.remedy)

    def _batches(self, items: Ints) -> list[Ints]:
        size = self._coarse.fine_cells(0).shape[1] if len(items) else 1
        return list(batches(items, 8 * self._coarse.num_fine_cells * size**2))
