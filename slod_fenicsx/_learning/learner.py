"""What a space has learned, and the solves by which it learns more."""

import functools
from collections.abc import Hashable

import numpy as np

from .._iteration.skeleton import Correction
from .._iteration.two_level import TwoLevel
from .._online.model import Model
from .._online.projection import create_probes
from .._responses.interiors import Interiors
from .._support.memory import release_memory
from .._support.typing import Floats
from .basis import LearnedBasis
from .terms import Followed, Sum, TermSpan

# A solve's relative residual. Even a far smaller one than a stepper's tolerance acts as one more
# load, and can double the functions that its run needs.
ACCURACY = 1e-12


class Learner:
    """The learned basis of a space, which all its runs share. All calls are collective.

    Attributes:
        probes: Their products with a residual give its L² norm.
        stiffnesses: The span of the matrices A.
        masses: That of the mass matrices, with any weights.
        matrices: A and M, for the present Constants.
        basis: The one with which a new run starts.
        shift: The mean of s in the present solver's A + sM; NaN if there is none.
    """

    def __init__(self, model: Model) -> None:
        self.model, equation, coarse = model, model.equation, model.operator.cells
        self.probes = create_probes(model.operator)
        self.stiffnesses, self.masses = spans = TermSpan(coarse), TermSpan(coarse)

        def assemble() -> list[Sum]:
            operator = equation.current_operator()
            return [spans[0].express(operator.stiffness()), spans[1].express(operator.mass())]

        parts = list(zip(equation.operator_fields, equation.linear_in(), strict=True))
        self.matrices = Followed(coarse, parts, assemble)
        self.basis, self.shift = self.create_basis(), np.nan
        self._solver: tuple[Hashable, TwoLevel] | None = None

    def create_basis(self) -> LearnedBasis:
        """Return an empty basis."""
        return LearnedBasis(self.model.operator, self.probes, self._integrals)

    @functools.cached_property
    def domain_rates(self) -> Floats:
        """How often flow and diffusion would cross the domain, by each coarse cell."""
        return self.model.operator.scales.domain_rates

    def prepare(self, key: Hashable, added: Floats | float, densities: Floats) -> None:
        """Factor the cells for the present A plus a reaction, unless that is done.

        Args:
            key: Equal for equal operators.
            added: The reaction.
            densities: The mean density of its mass matrix on each coarse cell.
        """
        if self._solver and self._solver[0] == key:
            return
        self._solver, self.shift, model = None, np.nan, self.model
        release_memory()
        operator = model.equation.current_operator().with_reaction(added)

        def correct() -> Correction | None:
            if model.is_singular:  # Its basis may be mostly rounding.
                return None
            rates = densities[model.operator.cells.own] - model.shift
            return model.correction(model.system.shifted_balance(rates))

        self._solver = key, TwoLevel(Interiors(operator, operator.meshes.polynomials(0)), correct)

    def solve(self, load: Floats, enough: float, *, transposed: bool) -> tuple[Floats, bool]:
        """Solve with that operator; see `TwoLevel.solve_load`.

        It stops early if the residual, with no weights, has fallen to the fraction ``enough``.
        """
        assert self._solver is not None
        accuracy = max(ACCURACY, enough / self._solver[1].contrast)
        return self._solver[1].solve_load(load, accuracy, transposed=transposed)

    @functools.cached_property
    def _integrals(self) -> Floats:
        return self.model.operator.integrals()
