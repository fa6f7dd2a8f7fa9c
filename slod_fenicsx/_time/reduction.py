"""The mass and the stiffness matrix of a run, as weights of one projection."""

from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager

import numpy as np

from .._equation.cell_matrices import CellMatrices
from .._equation.coefficient import Coefficient
from .._online.projection import Extras, Matrix, Projection, Tested
from .._support.arrays import digest, lengths
from .._support.exceptions import SLODError
from .._support.linear import is_positive_definite
from .._support.parallel import total, total_matrix
from .._support.refinement import SolverError
from .._support.typing import Floats
from .groundwork import Groundwork, lasting


class Reduction(Projection):
    """The Galerkin model of M u′ + A u = F for one run. All is collective.

    Attributes:
        response_time: τ, the time in which flow and diffusion cross a wave of f − Πf. The probes
            weigh a residual by how much L² error it causes in that time.
        lifetime: How long the response to such a wave lasts.
        gain: The factor of those weights that a uniform capacity brings.
        decay: A uniform reaction, or 0.
        weights: `Groundwork.weights`, for the present parameters.
    """

    def __init__(self, ground: Groundwork, coefficients: tuple[Coefficient, Coefficient]) -> None:
        super().__init__(ground.tables)
        self.ground = ground
        self._coefficients = coefficients
        self._expansion = self.model.expansion
        times = lasting(ground.times, self.model.operator, *coefficients)
        self.response_time, self.lifetime = (float(np.median(each)) for each in times)
        self.gain = 1 / coefficients[0].values if coefficients[0].is_uniform else 1.0
        self.decay = float(coefficients[1].values) if coefficients[1].is_uniform else 0.0
        self.weights = self._weights_for(self._expansion.weights())

    mass = property(lambda self: self.matrix(self.weights[0]))
    stiffness = property(lambda self: self.matrix(self.weights[1]))
    unit_mass = property(lambda self: self.matrix(self.weights[2]))

    def refresh(self) -> None:
        """Follow the parameters."""
        if self._expansion.has_parameters:
            self.weights = self._weights_for(self._expansion.weights())

    @property
    def is_dissipative(self) -> bool:
        """Whether a(u, u) > 0 on the space, so that no error grows by itself.

        A closed domain gets the reaction that its space was built with.
        """

        def is_positive(corner: AbstractContextManager[None]) -> bool:
            with corner:
                weights = self._weights_for(self._expansion.weights())
            matrix = Matrix(self, (), weights[1] + self.model.shift * weights[2]).galerkin
            return is_positive_definite(total_matrix(self._comm, matrix))

        corners = self._expansion.corners
        return self.ground.memory.get(
            ("sign", self.decay), lambda: all(map(is_positive, corners()))
        )

    def remembered[T](self, key: Hashable, make: Callable[[], T]) -> T:
        """Return ``make()``, which may add functions; from memory, if a run has come this way.

        It must depend on nothing but the key, the functions so far and the `Groundwork`.
        """
        found, functions = self.ground.memory.get(
            (key, self.extras.functions), lambda: (make(), self.extras.functions)
        )
        if functions != self.extras.functions:
            self.extras = Extras(functions, self.model.operator.cells.masses.size)
        return found

    def key_of(self, values: Floats) -> Hashable:
        """Return such a key for an array."""
        return tuple(self._comm.allgather(digest(values)))

    def read(self, blocks: Floats) -> Floats:
        """See `Projection.read`. These are its products with the size probes, and its means."""
        sizes = total(self._comm, self.ground.size_probes.test(blocks))
        return np.append(sizes, self.model.interiors.means(blocks))

    def norm(self, state: Floats, level: float = 0.0) -> float:
        """Return about the L² norm of a state less a constant."""
        ground = self.ground
        extra = self._read_extras(state, slice(len(ground.sizes)))
        return float(
            lengths(ground.sizes @ state[: len(self.scales)] + extra - level * ground.size_of_one)
        )

    def means(self, state: Floats) -> Floats:
        """Return a state's means on the own cells."""
        extra = self._read_extras(state, slice(len(self.ground.sizes), None))
        return self.ground.means @ state[: len(self.scales)] + extra

    def test_moments(self, moments: Floats) -> Tested:
        """Return the products with the load Bμ."""
        sketch, by_cell = (each @ moments.ravel() for each in self.ground.sources)
        return Tested(self.test_sources(moments), total(self._comm, sketch), by_cell)

    def apply_mass(self, blocks: Floats) -> Floats:
        """Return the blocks of Mu. This and the next three take `Groundwork.reference`."""
        return self.sum_terms(self.ground.reference[0], lambda matrix: matrix.apply(blocks))

    def apply_stiffness(self, blocks: Floats) -> Floats:
        """Return the blocks of Au."""
        return self.sum_terms(self.ground.reference[1], lambda matrix: matrix.apply(blocks))

    def row_norms(self) -> Floats:
        """Return, as blocks, a bound on the sums of magnitudes in the rows of the fine A."""
        return self.sum_terms(np.abs(self.ground.reference[1]), CellMatrices.row_norms)

    def project(self, blocks: Floats, given: Floats) -> Floats:
        """Return the state that is nearest to a function in L², with some entries ``given``."""
        load, mass = self.test(self.apply_mass(blocks)), self.ground.reference[0]
        return self._solve_with_given(mass, mass, 0, load, given)

    def solve_step(self, weight: float, shares: Floats, given: Floats | float = 0) -> Floats:
        """Solve with weight · M + A, for this rank's share of a load and those entries."""
        mass, stiffness, _ = self.weights
        return self._solve_with_given(mass, stiffness, 1 / weight, shares / weight, given)

    def _solve_with_given(
        self, first: Floats, second: Floats, factor: float, shares: Floats, given: Floats | float
    ) -> Floats:
        load, count = total(self._comm, shares), len(self.scales)
        np.copyto(
            load[count:], np.broadcast_to(given, len(load))[count:], where=self.extras.is_given
        )
        try:
            return self.solve(first, second, factor, load[:, None])[:, 0]
        except SolverError as error:
            raise SLODError(
                f"the coarse system of a time step could not be solved: {error}. Check a negative "
                "reaction against dt, and loosen or remove any coarse_options"
            ) from None

    def _read_extras(self, state: Floats, rows: slice) -> Floats | float:
        extra = state[len(self.scales) :]
        return self.extras.readings[rows, : len(extra)] @ extra if len(extra) else 0.0

    def _weights_for(self, thetas: Floats) -> Floats:
        return self.ground.weights(self._coefficients, thetas)
