"""The one projection: of sums Σ θ_q T_q of fine matrices, on the basis and any further functions.

A steady solve at new parameters and a time step differ only in the weights θ.
"""

import functools
import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._coarse.solver import CoarseSolver
from .._equation.cell_matrices import CellMatrices
from .._equation.operator import Operator
from .._interface.probes import Probes
from .._iteration.skeleton import Correction
from .._support.memory import check_memory
from .._support.parallel import total
from .._support.recent import Recent
from .._support.rounding import ROUNDING
from .._support.typing import Bools, Floats
from .model import Model

# Factorizations that are kept, for runs that switch between a few steps.
KEPT_FACTORS = 12

# Sums of the terms that are kept: a run's mass and stiffness matrix, and its mass for capacity 1.
SUMS_KEPT = 3


@dataclass(frozen=True, eq=False)
class Extra:
    """A function ψ that has joined the basis, with its products with each fine matrix T.

    Attributes:
        values: The flattened blocks that it was given as; ψ is these over ``norm``.
        norm: Their L² norm.
        is_given: Whether it has Dirichlet values, so that its coefficient is data.
        is_constant: Whether it is 1 on a part of the domain, and so tests the mass balance.
        columns: This rank's share of ΨᵀTψ, for the functions up to ψ itself.
        rows: That of ψᵀTΨ, for those before ψ.
        sketches: WᵀTψ.
        moments: This rank's share of ΠTψ.
        sources: Bᵀψ.
        readings: What the projection's user wants to know of ψ.
    """

    values: sparse.csr_array
    norm: float
    is_given: bool
    is_constant: bool
    columns: Floats
    rows: Floats
    sketches: Floats
    moments: Floats
    sources: Floats
    readings: Floats


class Extras:
    """The functions that have joined. One more makes a new object, so a step can be taken back.

    Args:
        functions: These.
        entries: The number of entries in flattened blocks.
    """

    def __init__(self, functions: tuple[Extra, ...], entries: int) -> None:
        self.functions, self._entries = functions, entries
        self.is_given: Bools = np.array([each.is_given for each in functions], bool)

    @functools.cached_property
    def values(self) -> sparse.csr_array:
        """Their flattened blocks, as rows."""
        rows = (each.values / each.norm for each in self.functions)
        return sparse.vstack([sparse.csr_array((0, self._entries)), *rows], "csr")

    @functools.cached_property
    def readings(self) -> Floats:
        """Their ``readings``, as columns."""
        return np.transpose([each.readings for each in self.functions])


class Tested(NamedTuple):
    """Loads F, as a vector or as columns: this rank's share of ΨᵀF, WᵀF, and its share of ΠF."""

    galerkin: Floats
    sketch: Floats
    moments: Floats

    def plus(self, other: "Tested") -> "Tested":
        """Return the sum."""
        return Tested(*map(np.add, self, other))


class ProjectedTerms:
    """Fine matrices T_q, for the functions of Φ. It never changes. Creating one is collective.

    Args:
        model: The space.
        terms: The T_q.
        probes: The test vectors W, whose products with a residual give its norm.
        unit: The weights of the matrix whose diagonal the functions are scaled to make 1.
        scales: Those scales, if they are known.

    Attributes:
        scales: A state's first entries times these are coefficients of the space's basis.
        entries: For each term, the non-zeros of this rank's share of ΦᵀTΦ.
        sketches: WᵀTΦ.
        moments: The non-zeros of its share of ΠTΦ.
    """

    def __init__(
        self,
        model: Model,
        terms: Sequence[CellMatrices],
        probes: Probes,
        unit: Floats,
        scales: Floats | None = None,
    ) -> None:
        self.model, self.probes, self.terms, comm = model, probes, terms, model.operator.comm
        basis, pattern, moments = model.basis, model.system.pattern, model.moments
        doubles = (len(terms) + SUMS_KEPT) * (pattern.count + moments.count)
        summary = f"a space of dimension {basis.size} has large coarse matrices"
        check_memory(comm, 8 * doubles, summary, "take fewer modes, or fewer coarse cells")
        self.entries, self.moments = (
            np.zeros((len(terms), each.count)) for each in (pattern, moments)
        )
        sketches = np.zeros((len(terms), probes.count, basis.size))
        for cell, rows in basis.by_cell():
            functions, traces = basis.functions[rows], basis.traces[basis.pieces[rows]]
            values = model.interiors.expand(traces.T[None], slice(cell, cell + 1))[0]
            tests, take_moments, squares = probes.on(cell), moments.tester(cell), np.square(values)
            for number, each in enumerate(terms):
                products = each.on(cell) @ values
                block = values.T @ products
                # Functions may be dependent to rounding; this keeps the matrix definite.
                block.flat[:: len(block) + 1] += ROUNDING * each.row_norms([cell])[0] @ squares
                pattern.add(self.entries[number], functions, block)
                sketches[number][:, functions] += tests.T @ products
                moments.add(self.moments[number], cell, take_moments(products))
        diagonal = total(comm, pattern.as_matrix(unit @ self.entries).diagonal())
        self.scales = 1 / np.sqrt(np.abs(diagonal)) if scales is None else scales
        self.entries *= pattern.outer(self.scales)
        self.sketches = total(comm, sketches) * self.scales
        self.moments *= self.scales[moments.as_matrix(self.moments[0]).indices]

    def prepare_sources(self, loads_on: Callable[[int], Floats]) -> tuple[Floats, sparse.csr_array]:
        """Return this rank's shares of WᵀB and ΠB, given B on each own cell."""
        probed = [
            loads_on(cell).T @ self.probes.on(cell)
            for cell in range(len(self.model.interiors.rows))
        ]
        return np.reshape(probed, (-1, self.probes.count)).T, self.model.moments.of_sources(
            loads_on
        )


class Projection:
    """Those matrices, for the functions Ψ: those of Φ, and then any extra ones.

    A *state* holds the coefficients of Ψ. All calls are collective.

    Attributes:
        extras: The functions that have joined.
    """

    def __init__(self, tables: ProjectedTerms) -> None:
        self.tables, self.model, self._comm = tables, tables.model, tables.model.operator.comm
        self.probes, self.terms, self.scales = tables.probes, tables.terms, tables.scales
        self.extras = Extras((), self.model.operator.cells.masses.size)
        self._matrices, self._solvers = Recent[Matrix](SUMS_KEPT), Recent[Recent[CoarseSolver]]()

    @property
    def size(self) -> int:
        """The length of a state."""
        return len(self.scales) + len(self.extras.functions)

    def matrix(self, weights: Floats) -> "Matrix":
        """Return the projection of Σ θ_q T_q."""
        key = self.extras, weights.tobytes()
        return self._matrices.get(
            key, lambda: Matrix(weakref.proxy(self), self.extras.functions, weights)
        )

    def solve(self, first: Floats, second: Floats, factor: float, loads: Floats) -> Floats:
        """Solve with T(first) + factor · T(second), for columns that every rank has whole.

        In the rows of functions that are given, the loads are their coefficients.
        """

        def factor_matrix() -> CoarseSolver:
            matrix, other = (self.matrix(each).galerkin for each in (first, second))
            if not self.extras.functions:
                matrix = self.model.system.pattern.as_matrix(matrix.data + factor * other.data)
            else:
                # Each rank holds a share of the matrix, so one alone sets the given rows.
                is_given = np.append(np.zeros(len(self.scales)), self.extras.is_given)
                matrix = sparse.diags_array(1 - is_given) @ (matrix + factor * other)
                matrix = sparse.csr_array(
                    matrix + sparse.diags_array(is_given * (self._comm.rank == 0))
                )
            return CoarseSolver(
                self._comm, matrix, self.model.settings.coarse_options, self.model.system.centres
            )

        key = self.extras, first.tobytes(), second.tobytes()
        return (
            self._solvers.get(key, lambda: Recent(KEPT_FACTORS))
            .get(factor, factor_matrix)
            .solve(loads)
        )

    def correction(self, weights: Floats) -> Correction:
        """Return the coarse level of the iteration for Σ θ_q T_q."""
        model = self.model
        balance = model.system.factor_balance(
            model.moments.as_matrix(weights @ self.tables.moments)
        )
        return Correction(model.basis, model.moments.own_duals, balance, self.scales)

    def add(
        self, blocks: Floats, *, is_given: bool = False, is_constant: bool = False
    ) -> tuple[int, float]:
        """Append a function to Ψ; return its index in a state, and its coefficient there."""
        masses, comm, extras = self.model.operator.cells.masses, self._comm, self.extras
        summary = f"the boundary values have taken {len(extras.functions)} different shapes"
        check_memory(comm, 24 * extras.values.nnz, summary, "give them as Constants times shapes")
        norm = float(np.sqrt(total(comm, np.vdot(masses, blocks**2)))) or 1.0
        values, scaled = sparse.csr_array(blocks.reshape(1, -1)), blocks / norm
        cells, columns, rows, tested = np.flatnonzero(blocks.any(axis=1)), [], [], []
        for term in self.terms:
            tested.append(self.test_all(product := term.apply(scaled)))
            floor = (
                0 if is_constant else ROUNDING * np.vdot(term.row_norms(cells), scaled[cells] ** 2)
            )
            columns.append(np.append(tested[-1].galerkin, np.vdot(scaled, product) + floor))
            rows.append(self.test(term.apply(scaled, transpose=True)))
        _, sketches, moments = map(np.array, zip(*tested, strict=True))
        sources = self.model.interiors.test_sources(scaled).ravel()
        extra = Extra(
            values,
            norm,
            is_given,
            is_constant,
            np.array(columns),
            np.array(rows),
            sketches,
            moments,
            sources,
            self.read(scaled),
        )
        self.extras = Extras((*extras.functions, extra), blocks.size)
        return self.size - 1, norm

    def read(self, blocks: Floats) -> Floats:
        """Return the ``readings`` of a function that joins."""
        return np.empty(0)

    def blocks(self, state: Floats) -> Floats:
        """Return a state's values."""
        ours, extra = np.split(state, [len(self.scales)])
        blocks = self.model.blocks(self.scales * ours)
        return blocks + (extra @ self.extras.values).reshape(blocks.shape)

    def sum_terms(self, weights: Floats, use: Callable[[CellMatrices], Floats]) -> Floats:
        """Return Σ θ_q use(T_q), for a use that gives blocks."""
        zero = np.zeros_like(self.model.operator.cells.masses)
        return sum(
            (weights[q] * use(self.terms[q]) for q in np.flatnonzero(weights).tolist()), zero
        )

    def test(self, load: Floats, *, extras_only: bool = False) -> Floats:
        """Return this rank's share of ΨᵀF for the blocks of a load, or that with zeros for Φ."""
        ours = self.scales * (0 if extras_only else self.model.test(load))
        return np.append(ours, self.extras.values @ load.ravel())

    def test_all(self, load: Floats, *, extras_only: bool = False) -> Tested:
        """Return that with its other products."""
        sketch = total(self._comm, self.probes.test(load))
        return Tested(
            self.test(load, extras_only=extras_only), sketch, self.model.moments.of_load(load)
        )

    def test_sources(self, moments: Floats) -> Floats:
        """Return this rank's share of ΨᵀBμ."""
        column = moments.ravel()
        extra = [each.sources @ column for each in self.extras.functions]
        return np.append(self.scales * (column @ self.model.system.loads), extra)


class Matrix:
    """The projection of a fine matrix T. Each part is summed at its first use."""

    def __init__(self, projection: Projection, extras: tuple[Extra, ...], weights: Floats) -> None:
        self._projection, self._extras, self._weights = projection, extras, weights

    @functools.cached_property
    def galerkin(self) -> sparse.csr_array:
        """This rank's share of ΨᵀTΨ."""
        projection, extras, weights = self._projection, self._extras, self._weights
        matrix = projection.model.system.pattern.as_matrix(self._sum(projection.tables.entries))
        if not extras:
            return matrix
        count = len(projection.scales)
        right, below = np.zeros((count + len(extras), len(extras))), np.zeros((len(extras), count))
        for number, each in enumerate(extras):
            right[: count + number + 1, number] = weights @ each.columns
            below[number], right[count + number, :number] = np.split(weights @ each.rows, [count])
        left = sparse.vstack([matrix, sparse.csr_array(below)], "csr")
        return sparse.hstack([left, sparse.csr_array(right)], "csr")

    @functools.cached_property
    def sketch(self) -> Floats:
        """WᵀTΨ."""
        more = (self._weights @ each.sketches for each in self._extras)
        return np.column_stack([self._sum(self._projection.tables.sketches), *more])

    @functools.cached_property
    def moments(self) -> sparse.csr_array:
        """This rank's share of ΠTΨ."""
        matrix = self._projection.model.moments.as_matrix(
            self._sum(self._projection.tables.moments)
        )
        more = [self._weights @ each.moments for each in self._extras]
        return (
            sparse.hstack([matrix, sparse.csr_array(np.transpose(more))], "csr") if more else matrix
        )

    def _sum(self, table: Floats) -> Floats:
        used = np.flatnonzero(self._weights)
        span = slice(used[0], used[-1] + 1) if len(used) else slice(0)
        return np.tensordot(self._weights[span], table[span], 1)


def create_probes(operator: Operator, gains: Floats | None = None) -> Probes:
    """Return probes for the L² norm of a residual, times a gain on each coarse cell. Collective."""
    coarse = operator.cells
    gains = np.ones((len(coarse.own), 1)) if gains is None else gains[coarse.own, None]
    weights = 1 / np.sqrt(coarse.add_up(coarse.masses))
    weights[:, coarse.width :] *= gains * coarse.is_real[:, coarse.width :]
    # A residual between two cells goes mostly into the one that resists it least.
    weights[:, : coarse.width] *= ~operator.own_fixed / coarse.average(1 / gains)
    return Probes(coarse, weights)
