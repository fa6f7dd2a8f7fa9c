"""A few global functions, with the projections of fine matrices and loads on them."""

import itertools
import weakref
from collections import deque
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._equation.operator import Operator
from .._interface.cells import mean_values
from .._interface.probes import PROBES, Probes
from .._iteration.krylov import minimize_residual
from .._support.arrays import lengths
from .._support.memory import check_memory
from .._support.parallel import total
from .._support.rounding import ROUNDING
from .._support.typing import Bools, Floats
from .terms import Sum, Term, apply_sum

# A basis is full at this many functions, or when they take this many bytes on a rank.
MOST_FUNCTIONS, MOST_BYTES = 400, 4e9

# It always has room for this many, and a step may take as many beyond its limit.
FEWEST_FUNCTIONS = 50

# What is left of a function outside the span counts as rounding below this fraction.
DEPENDENT = 10 * ROUNDING

# A solve with M takes up to this many runs of GMRES, each of as many steps.
RESTARTS = 8


class Projected(NamedTuple):
    """A fine matrix T for the functions V, whole on every rank.

    Attributes:
        galerkin: VᵀTV.
        sketch: WᵀTV, for the probes W.
        magnitudes: The norm of |T||v| for each function v, from which rounding follows.
    """

    galerkin: Floats
    sketch: Floats
    magnitudes: Floats


class LearnedBasis:
    """Functions V of two kinds. All calls are collective.

    The *free* ones are 0 at the Dirichlet nodes, and orthonormal in the lumped L² product. The
    *given* ones are lifts of Dirichlet values, which are orthonormal on those nodes. A *state*
    holds coefficients. Functions are only ever appended, so a state stays valid.

    Args:
        operator: Tells the Dirichlet nodes.
        probes: Their products with a residual give its L² norm.
        integrals: The blocks of ∫ v dx.

    Attributes:
        limit: The size at which it is full.
        means: The functions' means on the own cells, as columns.
    """

    def __init__(self, operator: Operator, probes: Probes, integrals: Floats) -> None:
        self._coarse = coarse = operator.cells
        self._comm, self._probes, self._integrals = coarse.comm, probes, integrals
        self._is_fixed = np.zeros(coarse.masses.shape, bool)
        self._is_fixed[:, : coarse.width] = operator.own_dirichlet
        self._masses, self._is_free = coarse.masses.ravel(), coarse.is_real & ~self._is_fixed
        self._densities = 1 / coarse.add_up(coarse.masses).ravel()
        largest = max(self._comm.allgather(self._masses.nbytes))
        self.limit = int(np.clip(MOST_BYTES / largest, FEWEST_FUNCTIONS, MOST_FUNCTIONS))
        self._rows = np.empty((0, len(self._masses)))
        self.is_given: Bools = np.empty(0, bool)
        self.means = np.empty((len(coarse.own) * coarse.components, 0))
        self._tables = weakref.WeakKeyDictionary[Term, Projected]()
        self._gram = total(self._comm, [[self._masses.sum()]])  # Of 1, and then of the functions.

    @property
    def size(self) -> int:
        """The number of functions."""
        return len(self.is_given)

    @property
    def functions(self) -> Floats:
        """Their flattened blocks, as rows."""
        return self._rows[: self.size]

    def express(self, blocks: Floats, mass: Sum) -> Floats:
        """Return the state of a function. What the basis lacks of it joins."""
        least = DEPENDENT * self.length(blocks.ravel())
        given = self.lift(blocks * self._is_fixed, mass, least)
        free = blocks - self.blocks(given) if given.any() else blocks
        state, rest = self._take_out(self._is_free * free, least, is_given=False)
        if rest is not None:
            self.append(rest, is_given=False)
        state[: len(given)] += given
        return state

    def lift(self, values: Floats, mass: Sum, least: float = 0) -> Floats:
        """Do the same for a lift of the blocks of Dirichlet values, but for a ``least`` norm.

        A new lift is orthogonal in ``mass`` to all that is free. Its rate of change is then no
        load, which would double the functions that a run needs.
        """
        least = max(least, DEPENDENT * self.length(values.ravel()))
        state, rest = self._take_out(values, least, is_given=True)
        if rest is not None:
            self.append(self._extend(rest, mass), is_given=True)
        return state

    def append(self, blocks: Floats, *, is_given: bool) -> None:
        """Append a function that is orthonormal to the others of its kind."""
        if (count := self.size) % FEWEST_FUNCTIONS == 0:
            summary, needed = f"the tolerance takes {count} functions", blocks.nbytes
            check_memory(self._comm, FEWEST_FUNCTIONS * needed, summary, "ask for a larger one")
        if count == len(self._rows):  # Rows that are never written take no memory.
            earlier, room = self._rows, max(2 * count, self.limit + FEWEST_FUNCTIONS)
            self._rows = np.empty((room, len(self._masses)))
            self._rows[:count] = earlier
        self._rows[count] = values = blocks.ravel()
        means = mean_values(self._coarse, self._integrals, blocks)
        weighted, others = self._masses * values, np.flatnonzero(self.is_given | is_given)
        products = np.zeros(count + 2)
        products[[0, -1]] = weighted.sum(), weighted @ values
        products[1 + others] = [weighted @ self._rows[each] for each in others]
        self._gram = np.pad(self._gram, (0, 1))
        self._gram[-1] = self._gram[:, -1] = total(self._comm, products)
        self.means = np.column_stack([self.means, means])
        self.is_given = np.append(self.is_given, is_given)

    def blocks(self, state: Floats) -> Floats:
        """Return a state's values."""
        return (state @ self._rows[: len(state)]).reshape(self._is_free.shape)

    def norm(self, state: Floats, level: float = 0.0) -> float:
        """Return the lumped L² norm of a state less a constant."""
        entries, count = np.append(-level, state), len(state) + 1
        entries /= (unit := np.abs(entries).max() or 1)
        return float(unit * np.sqrt(abs(entries @ self._gram[:count, :count] @ entries)))

    def row_growth(self, matrix: Sum) -> tuple[float, float]:
        """Return the rates at which u′ = −Au may grow by A's row sums: in L², and in the long run.

        For convection and diffusion the first is that of ½ div b − c, and of any open inflow. The
        second is that of the maximum principle, or of the mass balance. In a system the other
        components count by their magnitudes.
        """
        coarse, sums = self._coarse, np.sum([w * term.sums for term, w in matrix.items()], axis=0)
        kinds = [sums.mean(axis=0), *sums]
        rates = [np.where(coarse.ones > 0, -each, np.abs(each)).sum(axis=2) for each in kinds]
        own = [each.max(where=self._is_free, initial=0) for each in rates]
        in_norm, *others = np.max(self._comm.allgather(own), axis=0).tolist()
        return in_norm, min(in_norm, *others)

    def reduce(self, rows: sparse.csr_array, first: int = 0) -> Floats:
        """Return this rank's share of some rows' products with the functions, from one on."""
        reduced = np.empty((rows.shape[0], self.size - first))
        for column, values in zip(reduced.T, self.functions[first:], strict=True):
            column[:] = rows @ values
        return reduced

    def project(self, matrix: Sum) -> Projected:
        """Return the projection of a sum of terms."""
        count = self.size
        whole = Projected(np.zeros((count, count)), np.zeros((PROBES, count)), np.zeros(count))
        for term, weight in matrix.items():
            galerkin, sketch, magnitudes = self._project_term(term)
            whole.galerkin[:] += weight * galerkin
            whole.sketch[:] += weight * sketch
            whole.magnitudes[:] += abs(weight) * magnitudes
        return whole

    def _project_term(self, term: Term) -> Projected:
        old = self._tables.get(term) or Projected(
            np.empty((0, 0)), np.empty((PROBES, 0)), np.empty(0)
        )
        count, first, functions = self.size, len(old.magnitudes), self.functions
        if first == count:
            return old
        galerkin, sketch = np.zeros((count, count)), np.zeros((PROBES, count))
        for some in np.split(np.arange(first, count), range(8, count - first, 8)):
            products = [term.matrix @ functions[each] for each in some]
            sketches = [self._probes.test(each.reshape(self._is_free.shape)) for each in products]
            products += [functions[each] @ term.matrix for each in some if first]
            columns, rows = np.split(np.array(products) @ functions.T, [len(some)])
            galerkin[:, some], sketch[:, some] = columns.T, np.transpose(sketches)
            if first:
                galerkin[some, :first] = rows[:, :first]
        galerkin, sketch = total(self._comm, galerkin), total(self._comm, sketch)
        if first:
            galerkin[:first, :first], sketch[:, :first] = old.galerkin, old.sketch
        more = [self.length(term.row_norms.ravel() * v, self._densities) for v in functions[first:]]
        self._tables[term] = Projected(galerkin, sketch, np.append(old.magnitudes, more))
        return self._tables[term]

    def _take_out(
        self, blocks: Floats, least: float, *, is_given: bool
    ) -> tuple[Floats, Floats | None]:
        """Take the functions of one kind out of some blocks, by Gram and Schmidt's method.

        Returns:
            The coefficients; and any rest, scaled to 1, whose coefficient is then the last.
        """
        coarse, state, rest = self._coarse, np.zeros(self.size), blocks.ravel()
        length = self.length(rest)
        for _ in range(3 if length > least else 0):
            overlaps = total(self._comm, self.functions @ (self._masses * rest))
            overlaps *= self.is_given == is_given
            state, before = state + overlaps, length
            rest -= overlaps @ self.functions
            blocks *= self._is_fixed if is_given else 1
            # Cells that share a node must agree there, however little is left.
            blocks[:, : coarse.width] = coarse.average(blocks)
            if not least < (length := self.length(rest)) < before / 2:
                break
        return (np.append(state, length), blocks / length) if length > least else (state, None)

    def _extend(self, values: Floats, mass: Sum) -> Floats:
        """Extend Dirichlet values so that M gives 0 at the free nodes, by restarted GMRES."""
        norms = self._coarse.add_up(
            np.sum([abs(w) * term.row_norms for term, w in mass.items()], 0)
        )
        scales = self._is_free * (norms > 0) / np.where(norms > 0, norms, 1)

        def step(column: Floats) -> tuple[Floats, Floats]:
            shares = apply_sum(mass, column[:, 0]).reshape(values.shape)
            return column.copy(), (scales * self._coarse.add_up(shares)).reshape(-1, 1)

        lift = values.reshape(-1, 1)
        for _ in range(RESTARTS):
            residual = -step(lift)[1]
            if not self.length(residual[:, 0]) > DEPENDENT:
                break
            iterates = itertools.islice(minimize_residual(self._comm, step, residual), RESTARTS)
            lift = lift + sum(solution for solution, _ in deque(iterates, 1))
        lift = lift.reshape(values.shape) * self._is_free + values
        lift[:, : self._coarse.width] = self._coarse.average(lift)
        return lift

    def length(self, values: Floats, weights: Floats | None = None) -> float:
        """Return √(Σ weights · values²), by default for the masses. No square may underflow."""
        scaled = values / (unit := np.abs(values).max(initial=0) or 1)
        own = unit * np.sqrt(
            np.vdot(scaled * (self._masses if weights is None else weights), scaled)
        )
        return float(lengths(np.array(self._comm.allgather(own))))
