"""Stepping in a steady SLOD space."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
from scipy import sparse

from .._coarse.solver import CoarseSolver
from .._equation.readings import Readings
from .._online.error_estimate import WARNING_LEVEL, higher_degree
from .._online.model import Model
from .._support.exceptions import AccuracyWarning, SLODError
from .._support.linear import SolverError
from .._support.parallel import total
from .._support.progress import warn
from .._support.typing import Floats, Value
from .capacity import Capacity, interpolate_initial
from .forcing import Forcing, Reducer
from .probes import ErrorState
from .reduction import Reduction
from .shapes import split_source

# Factorizations that a stepper keeps, for runs that switch between a few steps.
KEPT_FACTORS = 4

# An initial value's part on the Dirichlet nodes is dropped if it is below this fraction of it.
NEGLIGIBLE_TRACE = 1e-6


class CoarseEngine:
    """An `Engine` whose states are those of a `Reduction`, whole on every rank."""

    def __init__(self, model: Model, initial: Value, capacity: Value) -> None:
        self._model, self.meshes, self._comm = model, model.operator.meshes, model.operator.comm
        self.capacity = Capacity(model.operator, capacity)
        blocks = interpolate_initial(self.meshes, initial)
        self._reduction = Reduction(model, self.capacity)
        self._reducer = Reducer(self._reduction)
        self._solvers: dict[tuple[int, float], CoarseSolver] = {}
        self._has_warned = False
        self.start = self._project(blocks)
        rest = blocks - self._reduction.blocks(self.start)
        masses = model.interiors.masses[model.interiors.rows]
        norms = np.sqrt(total(self._comm, [np.vdot(masses, each**2) for each in (rest, blocks)]))
        self._accept(self._reduction.probes.start(*norms), "the initial value is")

    @property
    def size(self) -> int:
        """The length of a state."""
        return self._reduction.size

    @contextmanager
    def prepare(self, f: Value) -> Iterator[Forcing]:
        """Yield the forcing of a source and of the present boundary values."""
        terms, reducer = split_source("f", f, self.meshes), self._reducer
        try:
            with reducer.attempt():
                reducer.admit_source("f", terms)
                yield reducer.combine("f", terms, reducer.admit_data())
        except BaseException:
            self._solvers.clear()  # They may be those of a basis that is gone.
            raise

    def advance(
        self, forcing: Forcing, state: Floats, weight: float, rest: Floats, dt: float
    ) -> Floats:
        """Return the change of the state."""
        reduction, count = self._reduction, self._reduction.probes.count
        distance = forcing.steady - state
        load = total(self._comm, reduction.stiffness @ distance - reduction.mass @ rest)
        load[len(reduction.scales) :] += forcing.residual[count:]
        change = self._solve(weight, load, distance)

        of_mass, of_stiffness, of_size = reduction.sketches
        residual = forcing.residual[:count] + of_stiffness @ (distance - change)
        residual -= of_mass @ (weight * change + rest)
        size = float(np.linalg.norm(of_size @ (state + change)))
        errors = reduction.probes.advance(self._errors, residual, size, dt)
        self._accept(errors, "the solution has a feature that is")
        return change

    def blocks(self, state: Floats) -> Floats:
        """Return a state's values."""
        return self._reduction.blocks(state)

    def means(self, state: Floats) -> Floats:
        """Return its means on the own cells."""
        return self._reduction.means @ state

    def reader(self, readings: Readings) -> Callable[[Floats], Floats]:
        """Return a function from a state to this rank's share of the outputs."""
        rows = self._reduction.test_readings(readings)

        def read(state: Floats) -> Floats:
            nonlocal rows
            if readings.refresh(glance=True):
                rows = self._reduction.test_readings(readings)
            if rows.shape[1] < len(state):
                of_extras = self._reduction.read(readings.rows)
                rows = np.hstack([rows[:, : self._model.basis.size], of_extras])
            return rows @ state

        return read

    def _project(self, blocks: Floats) -> Floats:
        """Return the state that has an initial value's Dirichlet values, and is else nearest."""
        reduction, fixed = self._reduction, self._model.operator.own_fixed
        largest = self._model.operator.gather(np.abs(blocks).max(axis=1, initial=0)).max()
        if largest == 0:
            return np.zeros(self.size)
        # The boundary values come first, as the initial ones mostly agree with them.
        self._reducer.admit_data()
        trace = blocks[:, : fixed.shape[1]] * fixed
        given = self._reducer.admit_values(trace, NEGLIGIBLE_TRACE * largest)
        load = total(self._comm, reduction.test_all(reduction.matrices.apply(blocks)[0]))
        return self._solve(np.inf, load, given)

    def _solve(self, weight: float, load: Floats, given: Floats) -> Floats:
        """Solve with weight · M + A, or with M if it is infinite; some entries are ``given``."""
        scaled = load if np.isinf(weight) else load / weight
        right_side = np.where(self._reduction.is_given, given, scaled)
        try:
            return self._factored(weight).solve(right_side[:, None])[:, 0]
        except SolverError as error:
            raise SLODError(
                f"the coarse system of a time step could not be solved: {error}. Check a negative "
                "reaction against dt, and loosen or remove any coarse_options"
            ) from None

    def _factored(self, weight: float) -> CoarseSolver:
        """Return the solver for M + A / weight, and keep the last few of the present size."""
        reduction, key = self._reduction, (self.size, weight)
        if (solver := self._solvers.pop(key, None)) is None:
            free_rows = sparse.diags_array(1.0 * ~reduction.is_given)
            # Each rank holds a share of the matrix, so one alone sets the given rows.
            given_rows = sparse.diags_array(1.0 * reduction.is_given * (self._comm.rank == 0))
            matrix = free_rows @ (reduction.mass + reduction.stiffness / weight) + given_rows
            options = self._model.settings.coarse_options
            solver = CoarseSolver(self._comm, sparse.csr_array(matrix), options)
        kept = [each for each in self._solvers.items() if each[0][0] == self.size]
        self._solvers = dict([*kept[1 - KEPT_FACTORS :], (key, solver)])
        return solver

    def _accept(self, errors: ErrorState, culprit: str) -> None:
        """Warn first, as a filter may turn that into an exception."""
        if not errors.relative <= WARNING_LEVEL and not self._has_warned:
            settings = self._model.settings
            message = (
                f"the stepper's estimated error is above {WARNING_LEVEL:.0%} (about "
                f"{errors.relative:.1g}): {culprit} too thin for this space. Build it with "
                f"{higher_degree(settings, self.meshes.template)}, or on a finer coarse mesh"
            )
            warn(self._comm, AccuracyWarning(message))
            self._has_warned = True
        self._errors, self.error = errors, errors.relative
