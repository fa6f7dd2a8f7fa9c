"""Stepping on the fine mesh. It serves as a reference; no SLOD result comes from it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
import ufl
from dolfinx.fem import petsc

from .._equation.boundary_terms import BoundaryData
from .._equation.equation import Equation
from .._equation.fine_solve import FineSystem, assemble_matrix
from .._equation.readings import Readings
from .._equation.sources import Source
from .._support.ownership import Owned
from .._support.typing import Floats, Value
from .capacity import Capacity, interpolate_initial


class FineEngine:
    """An `Engine` whose states are the local dofs of the fine space."""

    error = 0.0

    def __init__(self, equation: Equation, initial: Value, capacity: Value) -> None:
        self._boundary, self._operator = equation.boundary, equation.current_operator()
        self.meshes, self._blocks = equation.meshes, equation.meshes.blocks
        self.capacity = Capacity(self._operator, capacity)
        self.start = interpolate_initial(self.meshes, initial).ravel()[self._blocks.entry_of_dof]
        self.size = len(self.start)
        u, v = ufl.TrialFunction(self._blocks.space), ufl.TestFunction(self._blocks.space)
        self._mass = petsc.assemble_matrix(self.meshes.bind(self.capacity.fine_form(u, v)))
        self._mass.assemble()
        self._past, self._load = self._mass.createVecs()
        self._owned = Owned(self.meshes.comm, self._mass, self._past, self._load)
        self._system: FineSystem | None = None
        self._weight = 0.0

    @contextmanager
    def prepare(self, f: Value) -> Iterator[tuple[Floats, BoundaryData]]:
        """Yield the blocks of the load, and the boundary data."""
        load, data = Source("f", f, self.meshes).assemble(self._operator), self._boundary.evaluate()
        load[:, : data.loads.shape[1]] += data.loads
        yield load, data

    def advance(
        self,
        forcing: tuple[Floats, BoundaryData],
        state: Floats,
        weight: float,
        rest: Floats,
        dt: float,
    ) -> Floats:
        """Return the change of the state."""
        owned, (load, data) = self._past.getLocalSize(), forcing
        self._past.array_w[:] = (weight * state - rest)[:owned]
        self._mass.mult(self._past, self._load)
        whole = self._blocks.join_shares(load).x.array[:owned] + self._load.array_r
        return self._factored(weight).solve_assembled(whole, data.values, "u").x.array - state

    def blocks(self, state: Floats) -> Floats:
        """Return a state's values."""
        return state[self._blocks.dofs]

    def means(self, state: Floats) -> Floats:
        """Return its means on the own cells."""
        u, v = (
            self._blocks.join(self.blocks(state), "u"),
            ufl.TestFunction(self._blocks.broken_space),
        )
        integrals, topology = self._blocks.assemble(u * v * ufl.dx), self.meshes.topology
        return integrals.sum(axis=1) / topology.volumes[topology.own]

    def reader(self, readings: Readings) -> Callable[[Floats], Floats]:
        """Return a function from a state to this rank's share of the outputs."""

        def read(state: Floats) -> Floats:
            readings.refresh()
            return readings.rows @ np.ravel(self.blocks(state))

        return read

    def _factored(self, weight: float) -> FineSystem:
        if self._system is None or weight != self._weight:
            if self._system is not None:
                self._system.destroy()
                self._system = None
            matrix = assemble_matrix(self._operator, self._operator.coefficients.fine_terms)
            matrix.axpy(weight, self._mass)
            self._system, self._weight = FineSystem(self._operator, matrix), weight
        return self._system
