"""Stepping with all the fine unknowns."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from scipy import sparse

from .._equation.boundary_terms import BoundaryData
from .._equation.coefficient import Coefficient, freeze
from .._equation.equation import Equation
from .._equation.fine_solve import FineSystem
from .._interface.cells import mean_values
from .._sources.sources import Source
from .._support.parallel import total
from .._support.recent import Recent
from .._support.typing import Floats, Value
from .._support.watch import Watch
from .engine import Moment

# Factorizations that are kept: a change of dt under BDF2 passes through one more.
KEPT_FACTORS = 2

# Returns the blocks of the solution for those of a load, and for Dirichlet values on the skeleton.
Solve = Callable[[Floats, Floats], Floats]


class FineEngine:
    """An `Engine` whose states are flattened blocks, with a direct solver.

    It follows every coefficient that changes, and is the yardstick for the others.
    """

    background, version = 0.0, 0

    def __init__(self, equation: Equation, coefficients: tuple[Coefficient, Coefficient]) -> None:
        self.equation, self.coefficients = equation, coefficients
        self._shape = equation.meshes.cells.masses.shape
        self.size = math.prod(self._shape)
        self._assemble()
        self._integrals = self.operator.integrals()

    def start(self, initial: Floats) -> tuple[Floats, None]:
        """See `Engine.start`."""
        return initial.ravel(), None

    @contextmanager
    def prepare(self, f: Value, *, glance: bool) -> Iterator[tuple[Floats, Floats]]:
        """Yield the blocks of the load, and the Dirichlet values."""
        self._follow_changes()
        load = Source("f", f, self.operator.meshes).assemble(self.operator)
        data = self.equation.boundary.evaluate()
        load[:, : data.loads.shape[1]] += data.loads
        yield load, data.values

    def advance(
        self, forcing: tuple[Floats, Floats], moment: Moment, weight: float, rest: Floats, dt: float
    ) -> tuple[Floats, None]:
        """Solve for the change itself, which keeps its digits however short the step."""
        (load, values), present = forcing, self.blocks(moment.state)
        residual = load - self._stiffness.apply(present) - self._mass.apply(self.blocks(rest))
        jumps = self.operator.own_dirichlet * (values - present[:, : values.shape[1]])
        return self._solver(weight)(residual, jumps).ravel(), None

    def accept(self, errors: None) -> None:
        """Do nothing, as there is no error."""

    def relax(self, state: Floats, weight: float) -> Floats:
        """See `Engine.relax`."""
        zeros = np.zeros(self.operator.own_fixed.shape)
        return self._solver(weight)(self._stiffness.apply(self.blocks(state)), zeros).ravel()

    def norm(self, state: Floats, level: float = 0.0) -> float:
        """See `Engine.norm`."""
        coarse = self.operator.cells
        return math.sqrt(
            total(coarse.comm, np.vdot(coarse.masses, (self.blocks(state) - level) ** 2))
        )

    def blocks(self, state: Floats) -> Floats:
        """See `Engine.blocks`."""
        return state.reshape(self._shape)

    def means(self, state: Floats) -> Floats:
        """See `Engine.means`."""
        return mean_values(self.operator.cells, self._integrals, self.blocks(state))

    def reduce(self, rows: sparse.csr_array) -> sparse.csr_array:
        """See `Engine.reduce`."""
        return rows

    def make_room(self, moment: Moment, *states: Floats) -> tuple[Any, ...]:
        """See `Engine.make_room`."""
        return moment, *states

    def _follow_changes(self) -> None:
        self.operator.meshes.check_unmoved()
        has_numpy_changed, has_other_changed = (
            each.changed(self.operator.comm) for each in self._watches
        )
        if has_numpy_changed or has_other_changed:
            equation = self.equation.resampled() if has_numpy_changed else self.equation
            operator = equation.current_operator()
            capacity, reaction = (
                freeze(operator, each.field) if each.field else each for each in self.coefficients
            )
            self.equation, self.coefficients = equation, (capacity, reaction)
            self._assemble()

    def _assemble(self) -> None:
        self.operator, (capacity, reaction) = self.equation.current_operator(), self.coefficients
        fields = [
            *self.equation.operator_fields,
            *(each.field for each in self.coefficients if each.field),
        ]
        self._watches = Watch(fields, calls_numpy=True), Watch(fields)
        operator = self.operator.with_reaction(reaction.values)
        self._stiffness, weight = operator.stiffness(), capacity.values
        self._mass = (
            operator.mass().times(weight) if isinstance(weight, float) else operator.mass(weight)
        )
        self._solvers = Recent[Solve](KEPT_FACTORS)

    def _solver(self, weight: float) -> Solve:
        capacity, reaction = self.coefficients

        def factor() -> Solve:
            added = reaction.values + weight * capacity.values
            system = FineSystem(self.operator.with_reaction(added))
            split = self.operator.meshes.blocks.split
            return lambda load, values: split(system.solve(load, BoundaryData(values, 0 * values)))

        return self._solvers.get(weight, factor)
