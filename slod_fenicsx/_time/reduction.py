"""The mass and the stiffness matrix of a run, as weights of one projection."""

import functools

import numpy as np
from scipy import sparse

from .._equation.cell_matrices import CellMatrices
from .._equation.coefficient import Coefficient
from .._interface.probes import Probes
from .._online.model import Model
from .._online.projection import Matrix, Projection, Tested, create_probes
from .._support.arrays import lengths
from .._support.linear import is_positive_definite
from .._support.parallel import total, total_matrix
from .._support.typing import Floats

# The estimate takes the median response time τ for all cells, and weighs each by its own τ over
# that, up to this ratio.
SLOWEST_CELL = 10

# For sources of degree p, f − Πf is taken as a wave of the number (p + 2)/H times this. It is
# fitted to true errors in time.
SOURCE_WAVE_NUMBER = 2.2


class Reduction(Projection):
    """The Galerkin model of M u′ + A u = F, in functions of unit L² norm. All is collective.

    Under SUPG those norms depend on the parameters at the start, so a checkpoint brings ``scales``.

    Attributes:
        response_time: τ, the time in which flow and diffusion cross a wave of f − Πf. The probes
            weigh a residual by how much L² error it causes in that time.
        lifetime: How long the response to such a wave lasts.
        weights: Those of the terms in M, in A with the stepper's reaction, and in M for the
            capacity 1, as rows.
        size_of_one: The random projections of 1 that `sizes` takes.
    """

    def __init__(
        self,
        model: Model,
        capacity: Coefficient,
        reaction: Coefficient,
        scales: Floats | None = None,
    ) -> None:
        self._expansion, self._coefficients = model.expansion, (capacity, reaction)
        operator, interiors, expansion = model.operator, model.interiors, model.expansion
        capacities = capacity.cell_means(operator)
        decay = np.maximum(reaction.cell_means(operator), 0)
        # Trained sources count as the polynomials that would be as many.
        enrichment = (interiors.count / interiors.polynomials.count) ** (1 / operator.cells.dim)
        times = operator.scales.times(SOURCE_WAVE_NUMBER * (model.settings.degree + 2) * enrichment)
        rising, fading = (capacities / (1 / each + decay) for each in times)
        self.response_time, self.lifetime = float(np.median(rising)), float(np.median(fading))
        gains = np.minimum(rising / self.response_time, SLOWEST_CELL) / capacities
        # Four groups of fine matrices: the terms of A; and the terms of the mass matrix with the
        # weight 1, with a capacity that varies, and with a reaction that varies.
        groups: list[list[CellMatrices]] = [[], [], [], []]
        for number in range(expansion.count):
            term = expansion.term(number)
            groups[0].append(term.stiffness())
            if number == 0 or expansion.weighs_loads:
                groups[1].append(term.mass())
                for group, each in zip(groups[2:], self._coefficients, strict=True):
                    if not each.is_uniform:
                        group.append(term.mass(np.asarray(each.values)))
        self._groups = np.repeat(np.arange(4), [len(group) for group in groups])
        self.weights = self._weights_for(expansion.weights())
        terms = [each for group in groups for each in group]
        super().__init__(model, terms, create_probes(operator, gains), self.weights[2], scales)
        masses = operator.cells.masses
        self._size_probes = Probes(operator.cells, masses / np.sqrt(operator.cells.add_up(masses)))
        self.size_of_one = total(operator.comm, self._size_probes.test(np.ones_like(masses)))
        reduced = np.empty((len(masses), model.basis.traces.shape[1], self._size_probes.count))
        for cell in range(len(masses)):
            reduced[cell] = interiors.reduce(
                self._size_probes.on(cell)[None], slice(cell, cell + 1)
            )[0]
        self._sizes = total(operator.comm, model.basis.test(reduced).T) * self.scales
        self._means = sparse.csr_array(model.system.means @ sparse.diags_array(self.scales))
        self._sources = self.prepare_sources(lambda cell: interiors.loads[interiors.rows[cell]])
        self._of_extras = np.empty((len(self._sizes) + self._means.shape[0], 0))

    mass = property(lambda self: self.matrix(self.weights[0]))
    stiffness = property(lambda self: self.matrix(self.weights[1]))
    unit_mass = property(lambda self: self.matrix(self.weights[2]))

    def refresh(self) -> None:
        """Follow the parameters."""
        if self._expansion.has_parameters:
            self.weights = self._weights_for(self._expansion.weights())

    @functools.cached_property
    def is_dissipative(self) -> bool:
        """Whether a(u, u) > 0 on the space, so that no error grows by itself.

        A closed domain gets the reaction that its space was built with.
        """

        def is_positive(weights: Floats) -> bool:
            matrix = Matrix(self, (), weights[1] + self.model.shift * weights[2]).galerkin
            return is_positive_definite(total_matrix(self._comm, matrix))

        return all(is_positive(self._weights_for(each)) for each in self._expansion.extremes())

    def add(self, blocks: Floats, **kinds: bool) -> tuple[int, float]:
        """See `Projection.add`."""
        earlier = self._of_extras[:, : len(self.extras.functions)]
        place, norm = super().add(blocks, **kinds)
        column = np.append(
            total(self._comm, self._size_probes.test(blocks)), self.model.interiors.means(blocks)
        )
        self._of_extras = np.column_stack([earlier, column / norm])
        return place, norm

    def norm(self, state: Floats, level: float = 0.0) -> float:
        """Return about the L² norm of a state less a constant."""
        count, probes = len(self.scales), len(self._sizes)
        extra = self._of_extras[:probes, : len(state) - count] @ state[count:]
        return float(lengths(self._sizes @ state[:count] + extra - level * self.size_of_one))

    def means(self, state: Floats) -> Floats:
        """Return a state's means on the own cells."""
        count, probes = len(self.scales), len(self._sizes)
        return (
            self._means @ state[:count]
            + self._of_extras[probes:, : len(state) - count] @ state[count:]
        )

    def test_moments(self, moments: Floats) -> Tested:
        """Return the products with the load Bμ."""
        sketch, by_cell = (each @ moments.ravel() for each in self._sources)
        return Tested(self.test_sources(moments), total(self._comm, sketch), by_cell)

    def apply_mass(self, blocks: Floats) -> Floats:
        """Return the blocks of Mu."""
        return self.sum_terms(self.weights[0], lambda matrix: matrix.apply(blocks))

    def apply_stiffness(self, blocks: Floats) -> Floats:
        """Return the blocks of Au."""
        return self.sum_terms(self.weights[1], lambda matrix: matrix.apply(blocks))

    def row_norms(self) -> Floats:
        """Return, as blocks, a bound on the sums of magnitudes in the rows of the fine A."""
        return self.sum_terms(np.abs(self.weights[1]), CellMatrices.row_norms)

    def _weights_for(self, thetas: Floats) -> Floats:
        weights, is_unit = np.zeros((3, len(self._groups))), self._groups == 1
        of_loads = thetas if self._expansion.weighs_loads else np.ones(1)
        weights[1, self._groups == 0], weights[2, is_unit] = thetas, of_loads
        for row, each in enumerate(self._coefficients):
            if each.is_uniform:
                weights[row, is_unit] += each.values * of_loads
            else:
                weights[row, self._groups == 2 + row] = of_loads
        return weights
