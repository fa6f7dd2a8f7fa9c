"""The mass and stiffness matrices in the space's basis Φ, and in the functions that join it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._accuracy.probes import PROBES, Probes
from .._accuracy.projection import (
    Projection,
    create_probes,
    project,
)
from .._equation.cell_matrices import CellMatrices
from .._equation.elements import Elements
from .._online.model import Model
from .._support.memory import check_memory
from .._support.parallel import total
from .._support.rounding import ROUNDING
from .._support.typing import Bools, Floats
from .coefficient import Coefficient

# The estimate takes the median response time τ for all cells, and weighs each by its own τ over
# that, up to this ratio.
SLOWEST_CELL = 10


class Matrix(NamedTuple):
    """A fine matrix T, for the functions Ψ: those of Φ, and then the extra ones.

    Attributes:
        galerkin: This rank's share of ΨᵀTΨ.
        sketch: WᵀTΨ, for the probes W.
        moments: This rank's share of ΠTΨ.
    """

    galerkin: sparse.csr_array
    sketch: Floats
    moments: sparse.csr_array


class Extra(NamedTuple):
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
    """

    values: sparse.csr_array
    norm: float
    is_given: bool
    is_constant: bool
    columns: Floats
    rows: Floats
    sketches: Floats
    moments: Floats


class Reduction:
    """The Galerkin model of M u′ + A u = F. All calls are collective.

    A *state* holds the coefficients of Φ and of the extra functions, all scaled to unit L² norm.

    Attributes:
        scales: A state's first entries times these are coefficients of the space's basis. Under
            SUPG they depend on the parameters at the start, so a checkpoint brings them.
        extras: The functions that have joined.
        probes: For residuals, weighted by how much L² error they cause in ``response_time``.
        response_time: τ, the time in which flow and diffusion cross a wave of f − Πf.
        mass: M, at the present parameters.
        stiffness: A with the stepper's reaction, likewise.
        unit_mass: M for the capacity 1, likewise.
        version: Changes whenever these matrices do.
        sizes: Takes a state to random projections of its function, whose norm is the L² norm.
        source_moments: ΠB.
        means: Takes a state to its means on the own cells.
    """

    def __init__(
        self,
        model: Model,
        capacity: Coefficient,
        reaction: Coefficient,
        scales: Floats | None = None,
    ) -> None:
        self.model = model
        self._comm = model.operator.comm
        self._coefficients = (capacity, reaction)
        operator, interiors, expansion = model.operator, model.interiors, model.expansion
        capacities = capacity.cell_means(operator)
        times = capacities / (
            1 / model.sensitivity.response_time + np.maximum(reaction.cell_means(operator), 0)
        )
        self.response_time = float(np.median(times))
        self.probes = create_probes(
            interiors, np.minimum(times / self.response_time, SLOWEST_CELL) / capacities
        )

        # Four groups of fine matrices: the terms of A; and the terms of the mass matrix with the
        # weight 1, with a capacity that varies, and with a reaction that varies.
        groups: list[list[CellMatrices]] = [[], [], [], []]
        for number in range(expansion.count):
            elements = Elements(expansion.term(number), interiors.polynomials)
            groups[0].append(CellMatrices.of_operator(elements))
            if number == 0 or expansion.weighs_loads:
                groups[1].append(CellMatrices.of_mass(elements))
                for group, each in zip(groups[2:], self._coefficients, strict=True):
                    if not each.is_uniform:
                        group.append(CellMatrices.of_mass(elements, np.asarray(each.values)))
        self._fine = [each for group in groups for each in group]
        self._groups = np.repeat(np.arange(4), [len(group) for group in groups])
        self._projection: Projection = project(
            interiors, model.basis, model.system.pattern, self.probes, model.moments, self._fine
        )
        self._weights = self._present_weights()

        diagonal = model.system.pattern.as_matrix(
            self._weights[2] @ self._projection.entries
        ).diagonal()
        self.scales = 1 / np.sqrt(np.abs(total(self._comm, diagonal))) if scales is None else scales
        entries, sketches, moments = self._projection
        entries *= model.system.pattern.outer(self.scales)
        sketches *= self.scales
        moments *= self.scales[model.moments.as_matrix(moments[0]).indices]
        masses = interiors.lumped_masses
        self._size_probes = Probes(
            operator.meshes,
            masses / np.sqrt(operator.meshes.blocks.add_up(masses)),
        )
        self.size_of_one = total(self._comm, self._size_probes.test(np.ones_like(masses)))
        self.sizes = total(self._comm, self._test_columns(self._size_probes.on).T) * self.scales
        self.means = sparse.csr_array(model.system.means @ sparse.diags_array(self.scales))
        self._probed_sources = np.reshape(
            [
                interiors.loads[row].T @ self.probes.on(cell)
                for cell, row in enumerate(interiors.rows)
            ],
            (-1, self.probes.count),
        ).T
        self.source_moments = model.moments.of_sources()
        self._tested_sources = np.empty((0, self._probed_sources.shape[1]))
        self.extras: tuple[Extra, ...] = ()
        self._values = sparse.csr_array((0, masses.size))
        self._matrices: dict[int, Matrix] = {}
        self.version: object = object()

    @property
    def size(self) -> int:
        """The length of a state."""
        return len(self.scales) + len(self.extras)

    @property
    def is_given(self) -> Bools:
        """Which entries of a state are Dirichlet data."""
        return np.append(
            np.zeros(len(self.scales), bool), [each.is_given for each in self.extras]
        ).astype(bool)

    mass = property(lambda self: self._matrix(0))
    stiffness = property(lambda self: self._matrix(1))
    unit_mass = property(lambda self: self._matrix(2))

    def step_matrix(self, weight: float) -> sparse.csr_array:
        """Return this rank's share of Ψᵀ(M + A / weight)Ψ."""
        mass, stiffness = self.mass.galerkin, self.stiffness.galerkin
        if self.extras:
            return sparse.csr_array(mass + stiffness / weight)
        return self.model.system.pattern.as_matrix(mass.data + stiffness.data / weight)

    def refresh(self) -> None:
        """Follow the parameters."""
        if not self.model.expansion.has_parameters:
            return
        if not np.array_equal(weights := self._present_weights(), self._weights):
            is_same = (weights == self._weights).all(axis=1)
            self._matrices = {row: each for row, each in self._matrices.items() if is_same[row]}
            self._weights, self.version = weights, object()

    def add(
        self, blocks: Floats, *, is_given: bool = False, is_constant: bool = False
    ) -> tuple[int, float]:
        """Append a function to Ψ; return its index in a state, and its coefficient there."""
        interiors, comm = self.model.interiors, self._comm
        summary = f"the boundary values have taken {len(self.extras)} different shapes"
        check_memory(comm, 24 * self._values.nnz, summary, "give them as Constants times shapes")
        norm = float(np.sqrt(total(comm, np.vdot(interiors.lumped_masses, blocks**2)))) or 1.0
        values, scaled = sparse.csr_array(blocks.reshape(1, -1)), blocks / norm
        cells = np.flatnonzero(blocks.any(axis=1))
        columns, rows, sketches, moments = [], [], [], []
        for matrix in self._fine:
            product = matrix.apply(scaled)
            floor = (
                0
                if is_constant
                else ROUNDING * np.vdot(matrix.row_norms(cells), scaled[cells] ** 2)
            )
            columns.append(np.append(self.test(product), np.vdot(scaled, product) + floor))
            rows.append(self.test(matrix.apply(scaled, transpose=True)))
            sketches.append(self.probes.test(product))
            moments.append(self.model.moments.of_load(product))
        products = np.array(columns), np.array(rows), total(comm, sketches), np.array(moments)
        self.extras += (Extra(values, norm, is_given, is_constant, *products),)
        self._values = sparse.vstack([self._values, values / norm], "csr")
        self.sizes = np.column_stack([self.sizes, total(comm, self._size_probes.test(scaled))])
        self.means = sparse.hstack(
            [self.means, sparse.csr_array(interiors.means(scaled)[:, None])], "csr"
        )
        self._tested_sources = np.vstack(
            [self._tested_sources, interiors.test_sources(scaled).ravel()]
        )
        self._matrices, self.version = {}, object()
        return self.size - 1, norm

    def remember(self) -> Callable[[], None]:
        """Return a function that undoes later calls of `add`, which changes no array in place."""
        present = dict(vars(self))
        return lambda: vars(self).update(present)

    def blocks(self, state: Floats) -> Floats:
        """Return a state's values."""
        ours, extra = np.split(state, [len(self.scales)])
        blocks = self.model.blocks(self.scales * ours)
        return blocks + (extra @ self._values).reshape(blocks.shape)

    def apply_mass(self, blocks: Floats) -> Floats:
        """Return the blocks of Mu."""
        return self._sum_fine(self._weights[0], lambda matrix: matrix.apply(blocks))

    def apply_stiffness(self, blocks: Floats) -> Floats:
        """Return the blocks of Au."""
        return self._sum_fine(self._weights[1], lambda matrix: matrix.apply(blocks))

    def row_norms(self) -> Floats:
        """Return, as blocks, a bound on the sums of magnitudes in the rows of the fine A."""
        return self._sum_fine(np.abs(self._weights[1]), CellMatrices.row_norms)

    def _sum_fine(self, weights: Floats, term: Callable[[CellMatrices], Floats]) -> Floats:
        result = np.zeros_like(self.model.interiors.lumped_masses)
        for number in np.flatnonzero(weights):
            result += weights[number] * term(self._fine[number])
        return result

    def test(self, load: Floats, *, extras_only: bool = False) -> Floats:
        """Return this rank's share of ΨᵀF for the blocks of a load, or that with zeros for Φ."""
        return np.append(
            self.scales * (0 if extras_only else self.model.test(load)), self._values @ load.ravel()
        )

    def test_sources(self, moments: Floats) -> tuple[Floats, Floats]:
        """Return this rank's shares of ΨᵀBμ and of WᵀBμ."""
        column = moments.ravel()
        ours = self.scales * (column @ self.model.system.loads)
        return np.append(ours, self._tested_sources @ column), self._probed_sources @ column

    def _test_columns(self, loads_on: Callable[[int], Floats]) -> Floats:
        interiors = self.model.interiors
        reduced = np.empty((len(interiors.rows), self.model.basis.traces.shape[1], PROBES))
        for cell in range(len(reduced)):
            reduced[cell] = interiors.reduce(loads_on(cell)[None], slice(cell, cell + 1))[0]
        return self.model.basis.test(reduced)

    def _present_weights(self) -> Floats:
        """Return the weights of the fine matrices in M, in A and in the unit mass, as rows."""
        expansion, weights = self.model.expansion, np.zeros((3, len(self._fine)))
        of_loads, is_unit = expansion.load_weights(), self._groups == 1
        weights[1, self._groups == 0], weights[2, is_unit] = expansion.weights(), of_loads
        for row, each in enumerate(self._coefficients):
            if each.is_uniform:
                weights[row, is_unit] += each.values * of_loads
            else:
                weights[row, self._groups == 2 + row] = of_loads
        return weights

    def _matrix(self, row: int) -> Matrix:
        if row not in self._matrices:
            self._matrices = self._matrices | {row: self._combine(self._weights[row])}
        return self._matrices[row]

    def _combine(self, weights: Floats) -> Matrix:
        count = len(self.scales)
        entries, sketch, moments = self._projection.combine(weights)
        galerkin = self.model.system.pattern.as_matrix(entries)
        by_cell = self.model.moments.as_matrix(moments)
        if not self.extras:
            return Matrix(galerkin, sketch, by_cell)
        right, below = np.zeros((self.size, len(self.extras))), np.zeros((len(self.extras), count))
        for number, each in enumerate(self.extras):
            right[: count + number + 1, number] = weights @ each.columns
            below[number], right[count + number, :number] = np.split(weights @ each.rows, [count])
        left = sparse.vstack([galerkin, sparse.csr_array(below)], "csr")
        more_moments = np.column_stack([weights @ each.moments for each in self.extras])
        return Matrix(
            sparse.hstack([left, sparse.csr_array(right)], "csr"),
            np.column_stack([sketch, *(weights @ each.sketches for each in self.extras)]),
            sparse.hstack([by_cell, sparse.csr_array(more_moments)], "csr"),
        )
