"""The greedy search for a reduced model's basis.

A *sample* is a value of the parameters with a Krylov space of its own, grown until its outputs have
converged; that space stands for the fine model there. If the union is too far from it, it joins the
union. If not, the sample is *held back*. The next one is where the union's residual is largest.
"""

import heapq
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._accuracy.verdict import DOUBT
from .._learning.basis import MOST_FUNCTIONS, LearnedBasis
from .._parameters.parameters import Parameters
from .._support.progress import log
from .._support.typing import Floats
from .._time.learned_engine import LEAST_TOLERANCE
from .gauge import Gauge
from .sampler import Sampler
from .system import System

# The most functions of a reduced model. It is dense, and a run then takes a second.
MOST_STATES = 1500

# A sample is held back if the union is within this share of the tolerance. Between the samples, a
# derivative by the parameters has about ten times the error of the outputs.
AGREED = 0.1

# A model for runs learns a steady state too, if that takes no more blocks than this.
FEW_BLOCKS = 8

# A Krylov space's solves may leave this share of the error at which its outputs count as converged.
INEXACT = 1e-4

# The next sample is chosen among so many candidates for each parameter, and as many corners.
CANDIDATES = 16


class Sample(NamedTuple):
    """Some parameters, and a system whose outputs are the fine model's there."""

    mu: Floats
    exact: System


class Search:
    """Grows the sampler's union until some samples in a row are held back. All is collective.

    Attributes:
        joined: The samples whose spaces have joined the union.
        held_back: The others.
        has_steady: Whether the steady state is learned too.
    """

    def __init__(self, sampler: Sampler, parameters: Parameters, gauge: Gauge) -> None:
        self._sampler, self._parameters, self._gauge = sampler, parameters, gauge
        self.joined, self.held_back = list[Sample](), list[Sample]()
        self.has_steady, self._goal, self._shift = True, AGREED * gauge.tolerance, 0.0
        self._frequencies: list[complex] = [0]
        if gauge.dt:
            # A Krylov space converges soonest if its shift is the geometric mean of the rates.
            slowest = 1 / min(sampler.crossing_time, gauge.steps * gauge.dt)
            self._shift = min(1.5 / gauge.dt, math.sqrt(3 * slowest / gauge.dt))
            self._frequencies = [slowest + 1j * each * self._shift for each in (0, 0.5, 2)]

    def finish(self) -> None:
        """Search, or raise a `ToleranceError`."""
        count, passed = self._parameters.box.shape[1], 0
        # A steady sample is cheap, so more of them must agree.
        enough = (2 + count) * (1 if self._gauge.dt else 2) if count else 0
        choices = self._choose()
        self._try(self._parameters.from_unit(np.full(count, 0.5)))
        while True:
            while passed < enough:
                passed = 0 if self._try(next(choices)) else passed + 1
            # For an indefinite operator, a larger union may do worse at an earlier sample.
            samples = self.joined + self.held_back
            errors = [self._misfit(self._sampler.project(mu), exact) for mu, exact in samples]
            if max(errors, default=0) <= self._gauge.tolerance / DOUBT:
                return
            if (goal := self._goal / 10) < LEAST_TOLERANCE:
                raise self._gauge.failure(max(errors), "Galerkin's method is unstable for it")
            worst, self._goal, passed = samples[int(np.argmax(errors))], goal, 0
            for each in self.joined, self.held_back:
                each[:] = [other for other in each if other is not worst]
            self._try(worst.mu)

    def _try(self, mu: Floats) -> bool:
        """Make a sample, and tell whether it has joined."""
        sampler, run = self._sampler, self._sampler.run
        self.has_steady = self.has_steady and sampler.has_steady_state(mu)
        if not (self.has_steady or self._gauge.dt):
            with self._parameters.at(mu):
                run.equation.current_operator().check_steady()
        count, exact = self._converge(mu, basis := run.learner.create_basis())
        error = self._misfit(sampler.project(mu), exact)
        message = "at %s, %d functions leave an error of %.1e"
        log(run.operator.comm, message, mu, sampler.union.size, error)
        if error <= AGREED * self._gauge.tolerance:
            self.held_back.append(Sample(mu, exact))
            return False
        if sampler.union.size + count > MOST_STATES:
            raise self._gauge.failure(
                error,
                f"it takes more than {MOST_STATES} functions. Take a larger one, narrower ranges, "
                "or fewer inputs or outputs",
            )
        sampler.merge(mu, basis, count)
        self.joined.append(Sample(mu, exact))
        return True

    def _converge(self, mu: Floats, basis: LearnedBasis) -> tuple[int, System]:
        """Grow a basis until its last quarter changes little. Return its size before that."""
        sampler, gauge, sizes, spare = self._sampler, self._gauge, [], FEW_BLOCKS
        for is_exact in sampler.grow(mu, basis, self._shift, INEXACT * self._goal):
            sizes.append(basis.size)
            # Projecting several new functions at once costs little more than one.
            if len(sizes) % (1 + len(sizes) // 12) and spare == FEW_BLOCKS:
                continue
            exact, error = sampler.project(mu, basis), math.inf
            if is_exact and not gauge.dt:
                return basis.size, exact
            if is_exact and len(sizes) > 2:
                count = sizes[-1 - max(2, len(sizes) // 4)]
                error = gauge.gap(earlier := sampler.project(mu, basis, count), exact)
            if error <= self._goal:
                # The outputs of slow modes may stall, which the residual shows.
                is_steady = self.has_steady and (
                    gauge.gap(earlier, exact, is_steady=True) <= self._goal
                    and sampler.residual(mu, basis, [0]) <= min(1, 100 * gauge.tolerance)
                )
                self.has_steady &= bool(is_steady) or spare > 0
                if is_steady or not self.has_steady:
                    return count, exact
                spare -= 1
            if not is_exact or len(sizes) > MOST_FUNCTIONS or basis.size > MOST_STATES:
                raise gauge.failure(
                    error,
                    f"at the parameters {mu.tolist()} the problem is nearly singular, rounding "
                    "decides the outputs, or both inputs and outputs are many. Check that the "
                    "inputs reach the outputs, within the steps of a run",
                )
        return basis.size, sampler.project(mu, basis)  # The space is invariant.

    def _misfit(self, system: System, exact: System) -> float:
        kinds = {False, self.has_steady and bool(self._gauge.dt)}
        return max(self._gauge.gap(system, exact, is_steady=each) for each in kinds)

    def _choose(self) -> Iterator[Floats]:
        """Yield, each time, the candidate that is most in doubt.

        That is its residual times its squared distance from the samples that were held back. Both
        mostly fall, so only the candidates that lead are looked at anew.
        """
        parameters, count = self._parameters, self._parameters.box.shape[1]
        corners = itertools.islice(itertools.product((0.0, 1.0), repeat=count), CANDIDATES)
        # They gather towards the ends of the ranges, as errors do.
        inside = np.sin(np.pi / 2 * parameters.halton(4 * MOST_STATES)) ** 2
        units = enumerate([*map(np.array, corners), *inside])
        waiting = [(-math.inf, *next(units)) for _ in range(CANDIDATES * min(count, 3))]
        for newcomer in units:
            fresh = set[int]()
            while waiting[0][1] not in fresh:
                _, number, unit = waiting[0]
                others = [parameters.to_unit(each.mu) for each in self.held_back]
                distance = min((math.dist(unit, each) for each in others), default=math.sqrt(count))
                mu, union = parameters.from_unit(unit), self._sampler.union
                doubt = distance**2 * self._sampler.residual(mu, union, self._frequencies)
                heapq.heapreplace(waiting, (-float(np.nan_to_num(doubt)), number, unit))
                fresh.add(number)
            yield parameters.from_unit(heapq.heapreplace(waiting, (-math.inf, *newcomer))[2])
        raise self._gauge.failure(math.inf, "the ranges are too wide")
