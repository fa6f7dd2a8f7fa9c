"""One time step by Galerkin's method in a learned basis, and its residual."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack

from .._learning.basis import LearnedBasis, Projected
from .._learning.terms import Sum
from .._support.arrays import lengths
from .._support.recent import Recent
from .._support.rounding import HALF_PRECISION
from .._support.typing import Floats
from .learned_data import LearnedForcing
from .schemes import pad

# A residual below this fraction of its terms is rounding, which the fine stepper has too.
NOISE = 8 * np.finfo(float).eps


class Matrices(NamedTuple):
    """Those of a step: M with the capacity, A with the stepper's reaction, and M itself."""

    mass: Sum
    stiffness: Sum
    unit: Sum


class Trial(NamedTuple):
    """Galerkin's solution of a step.

    Attributes:
        change: What it adds to the state.
        residual: The L² norm of its residual, beyond what rounding explains.
        noise: What rounding explains.
        states: What each of the `Matrices` takes, to give that residual with the loads.
    """

    change: Floats
    residual: float
    noise: float
    states: tuple[Floats, Floats, Floats]


class StepModel:
    """Galerkin's method for some `Matrices`, in a basis as it is now. Creating one is collective.

    Attributes:
        densities: Those of M on each coarse cell; 1 unless the user has a mass form.
        capacities: The same, with the capacity.
        least_capacity: The least such value at a node.
    """

    def __init__(self, basis: LearnedBasis, matrices: Matrices) -> None:
        self._basis, self._unit, self._free = basis, matrices.unit, np.flatnonzero(~basis.is_given)
        self.mass, self.stiffness = basis.project(matrices.mass), basis.project(matrices.stiffness)
        self.capacities, self.densities = (
            np.abs(np.sum([weight * term.densities for term, weight in each.items()], axis=0))
            for each in (matrices.mass, matrices.unit)
        )
        dip = max(HALF_PRECISION, min(term.dip for term in matrices.mass))
        self.least_capacity = dip * self.capacities.min()
        self._factors = Recent[Any](4)

    def solve(
        self, forcing: LearnedForcing, given: Floats, state: Floats, weight: float, rest: Floats
    ) -> Trial:
        """Solve for the change itself, which keeps its digits however short the step."""
        basis, mass, stiffness = self._basis, self.mass, self.stiffness
        given, state, rest, source = (
            pad(v, basis.size) for v in (given, state, rest, forcing.source)
        )
        load, sketch, sizes = np.zeros(basis.size), np.zeros(len(mass.sketch)), np.zeros(())
        for factor, each in forcing.terms:
            load += factor * each.tested(basis)
            sketch += factor * each.sketch
            sizes += abs(factor) * lengths(each.sketch)
        if source.any():
            load += self.unit.galerkin @ source
            sketch += self.unit.sketch @ source
        change = basis.is_given * (given - state)
        load -= stiffness.galerkin @ (state + change) + mass.galerkin @ (weight * change + rest)
        change += self.invert(weight, load)
        state, rate = state + change, weight * change + rest
        sketch -= stiffness.sketch @ state + mass.sketch @ rate
        sizes += lengths(stiffness.magnitudes * state)
        sizes += lengths(mass.magnitudes * (np.abs(rest) + weight * np.abs(change)))
        residual = max(0.0, float(lengths(sketch) - NOISE * sizes))
        return Trial(change, residual, float(NOISE * sizes), (rate, state, -source))

    def invert(self, weight: float, load: Floats) -> Floats:
        """Solve with weight · M + A for the entries that are not given; 0 if that is singular."""
        free, solution = self._free, np.zeros(len(load))

        def factor() -> Any:
            matrix = (weight * self.mass.galerkin + self.stiffness.galerkin)[np.ix_(free, free)]
            return lapack.dgetrf(matrix)[:2]

        if len(free):
            solution[free] = lapack.dgetrs(*self._factors.get(weight, factor), load[free])[0]
        return solution if np.isfinite(solution).all() else np.zeros(len(load))

    def fastest_growth(self) -> float:
        """Return the most that −uᵀAu is for a free state of the norm 1, beyond rounding."""
        block = self.stiffness.galerkin[np.ix_(self._free, self._free)]
        least = np.linalg.eigvalsh(block + block.T).min(initial=0) / 2
        return max(0.0, float(-least - NOISE * self.stiffness.magnitudes.sum()))

    def slowest_time(self) -> float:
        """Return ‖A⁻¹M‖, which is about the longest that any state lasts."""
        places = np.ix_(self._free, self._free)
        try:
            lags = np.linalg.solve(self.stiffness.galerkin[places], self.mass.galerkin[places])
            return float(np.linalg.norm(lags, 2)) if len(lags) else math.inf
        except np.linalg.LinAlgError:
            return math.inf

    @functools.cached_property
    def unit(self) -> Projected:
        """M for the capacity 1."""
        return self._basis.project(self._unit)
