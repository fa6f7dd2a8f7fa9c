"""A learning run's matrices at the present Constants, and the solves by which its basis grows."""

import functools
import math
from collections.abc import Hashable, Sequence

import numpy as np

from .._equation.coefficient import Coefficient, freeze
from .._learning.learner import Learner
from .._learning.terms import Followed, Sum, apply_sum, combine, key_of
from .._support.progress import Effort
from .._support.recent import Recent
from .._support.typing import Floats
from .._support.watch import Watch
from .engine import check_unchanged
from .learned_data import LearnedForcing
from .learned_step import Matrices, StepModel

# The shift is the geometric mean of the scheme's weight and this many crossings of the domain.
CROSSINGS = 15

# A solver is kept while its shift is within this factor of the wanted one.
SHIFT_SLACK = 3


class LearningRun:
    """All calls are collective. If it is ``transposed`` it is an adjoint run, with Mᵀ and Aᵀ.

    Attributes:
        basis: The present one, which other runs may share.
        matrices: Those of the present Constants.
        key: Equal for equal matrices.
        solves: How many this run has made.
    """

    def __init__(
        self, learner: Learner, coefficients: tuple[Coefficient, Coefficient], *, transposed: bool
    ) -> None:
        self.learner, self.coefficients, self.basis = learner, coefficients, learner.basis
        self.equation, self.operator = learner.model.equation, learner.model.operator
        self.solves, self._is_transposed = 0, transposed
        self._effort = Effort(self.operator.comm, "Learning", "solve")
        own = [each.field for each in coefficients if each.field]
        fields = [*self.equation.operator_fields, *own]
        self._watches = Watch(own, constants=False), Watch(fields, calls_numpy=True)
        self._weighted = [self._follow(each) for each in coefficients]
        self._models, self._horizons = Recent[StepModel](), Recent[float]()
        self.refresh(glance=False)

    @property
    def size(self) -> int:
        """See `Engine.size`."""
        return self.basis.size

    @property
    def version(self) -> Hashable:
        """See `Engine.version`."""
        return self.basis, self.size

    def refresh(self, *, glance: bool) -> None:
        """Follow the Constants, and refuse any other change."""
        learner = self.learner
        learner.model.expansion.check_all_but(learner.matrices.constants, glance=glance)
        check_unchanged(self._watches, self.operator.comm, glance=glance)
        stiffness, unit = learner.matrices.present()
        mass, reaction = (
            followed.present()[0] if followed else combine([(float(self._sample(each)), unit)])
            for each, followed in zip(self.coefficients, self._weighted, strict=True)
        )
        sums = [mass, combine([(1, stiffness), (1, reaction)]), unit]
        if self._is_transposed:
            sums = [{term.transposed: weight for term, weight in each.items()} for each in sums]
        self.matrices, self.key = Matrices(*sums), tuple(map(key_of, sums))

    def step_model(self) -> StepModel:
        """Return the present matrices in the present basis."""
        make = functools.partial(StepModel, self.basis, self.matrices)
        return self._models.get((self.version, self.key), make)

    def express(self, blocks: Floats) -> Floats:
        """Return the state of a function, which joins the basis."""
        return self.basis.express(blocks, self.matrices.mass)

    def add_constants(self) -> None:
        """Take in 1 on each part with no Dirichlet node, so that mass balances."""
        for blocks in self.operator.floating_constants():
            self.express(blocks)

    def crossing_times(self) -> Floats:
        """Return how long each coarse cell's flow and diffusion would take to cross the domain."""
        model = self.step_model()
        return model.capacities / model.densities / self.learner.domain_rates

    def memory(self, elapsed: float) -> float:
        """Return how long an error may last: a crossing of the domain, or the slowest mode."""
        if elapsed < (crossing := self.crossing_times().max()):
            return math.inf
        return max(crossing, self._horizons.get(self.version, self.step_model().slowest_time))

    def best_shift(self, weight: float) -> float:
        """Return the shift that learns best for steps with this weight."""
        return min(weight, math.sqrt(CROSSINGS * weight / np.median(self.crossing_times())))

    def prepare_solver(self, shift: float, *, is_exact: bool) -> None:
        """Make it one for A + shift · M, unless one of about that shift will do and is at hand."""
        learner, model, (capacity, reaction) = self.learner, self.step_model(), self.coefficients
        rates = shift * model.capacities
        if is_exact or not 1 / SHIFT_SLACK < learner.shift / rates.mean() < SHIFT_SLACK:
            decay = np.maximum(reaction.cell_means(self.operator), 0) * model.densities
            added = self._sample(reaction) + shift * self._sample(capacity)
            learner.prepare((self.key, shift), added, rates + decay)
            learner.shift = rates.mean()

    def solve(self, load: Floats, enough: float = 0) -> tuple[Floats, bool]:
        """Return the blocks for a flattened load, and whether `Learner.solve` has converged."""
        self.solves += 1
        with self._effort:
            blocks = load.reshape(self.operator.cells.masses.shape)
            return self.learner.solve(blocks, enough, transposed=self._is_transposed)

    def add_response(
        self, forcing: LearnedForcing, states: Sequence[Floats], enough: float = 0
    ) -> tuple[Floats, bool]:
        """Do the same for a `Trial`'s residual; the solution joins, and comes as a state."""
        load = np.zeros(self.operator.cells.masses.size)
        for factor, each in forcing.terms:
            load[each.row.indices] += factor * each.row.data
        for matrix, state in zip(self.matrices, states, strict=True):
            load -= apply_sum(matrix, self.basis.blocks(state).ravel()) if state.any() else 0
        blocks, has_converged = self.solve(load, enough)
        return self.express(blocks), has_converged

    def _follow(self, coefficient: Coefficient) -> Followed | None:
        """Return M with a weight that varies in space, or None for a uniform one."""
        equation, learner, field = self.equation, self.learner, coefficient.field
        if coefficient.is_uniform:
            return None

        def assemble() -> list[Sum]:
            operator = equation.current_operator()
            values = (freeze(operator, field) if field else coefficient).values
            return [learner.masses.express(operator.mass(np.asarray(values)))]

        # M follows the operator's Constants only by way of SUPG, or of a user's form.
        holders = equation.operator_fields if equation.may_weigh_loads else []
        holders = equation.operator_fields[1:] if equation.has_own_mass else holders
        parts = [(each, [None]) for each in holders]
        own = [(field, [field.symbolic])] if field else []
        return Followed(self.operator.cells, [*parts, *own], assemble)

    def _sample(self, coefficient: Coefficient) -> Floats | float:
        field = coefficient.field
        return (freeze(self.operator, field) if field and field.inputs else coefficient).values
