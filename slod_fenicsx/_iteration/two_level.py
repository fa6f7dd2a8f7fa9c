"""The two-level iteration on the skeleton, which stops on the error.

With the cells' interiors eliminated, the fine system is Sx = g on the skeleton. GMRES solves it,
preconditioned by `Schwarz`, the coarse system and `Schwarz` again, each for the residual left.

The error of an iterate is taken as γ‖r‖. Here r is its residual, with each row scaled by its
norm, and γ stands for ‖S⁻¹‖ into H¹. It is measured: once for a positive random load, which excites
the slowest modes, and again in each solve by how far the last steps have moved the iterate.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._equation.boundary_terms import BoundaryData
from .._equation.fine_solve import SINGULAR_SENSITIVITY
from .._kernels.products import multiply_each
from .._responses.failures import local_failures
from .._responses.interiors import Interiors
from .._support.parallel import shared_errors, total
from .._support.progress import log
from .._support.typing import Floats
from .krylov import MOST_DIRECTIONS, minimize_residual
from .schwarz import Schwarz

# A solve gives up if it has not converged after one restart.
MOST_STEPS = 2 * MOST_DIRECTIONS

# An error that comes from random projections and a few loads is uncertain by this factor.
MARGIN = 2

# A scaled residual below this fraction of the iterate is rounding.
EPSILON = np.finfo(float).eps


class Iterate(NamedTuple):
    """An approximation of the fine solution.

    Attributes:
        blocks: Its values.
        error: The most that its relative H¹ error is taken to be; infinite if S is singular.
        steps: The steps that it took.
        is_final: Whether further steps would gain nothing, because of rounding or of their number.
    """

    blocks: Floats
    error: float
    steps: int
    is_final: bool


class RightSide(NamedTuple):
    """The data of one fine problem, condensed.

    Attributes:
        shares: The cells' shares of g.
        values: The Dirichlet values on the skeleton.
        moments: The source that the cells' own sources hold.
        substituted: What `Interiors.substitute` made of the other load, or None.
    """

    shares: Floats
    values: Floats
    moments: Floats
    substituted: Floats | None


class TwoLevel:
    """The iteration's factors for one operator. All calls are collective.

    Args:
        interiors: The coarse cells.
        correct: Returns the coarse solution on the skeleton, for a summed residual there.
        sizes: Returns about the H¹ seminorm of some blocks, and the same with their mean counted.
    """

    def __init__(
        self,
        interiors: Interiors,
        correct: Callable[[Floats], Floats],
        sizes: Callable[[Floats], tuple[float, float]],
    ) -> None:
        self._interiors, self._correct, self._sizes = interiors, correct, sizes
        self._operator = operator = interiors.operator
        topology, template = operator.topology, operator.template
        self._schwarz, self._skeleton = Schwarz(interiors), operator.meshes.blocks.skeleton
        self._table, rows = self._schwarz.condensed
        self._rows, self._width = rows[topology.own], template.num_skeleton
        self._is_free = ~operator.own_fixed
        by_class = np.array(
            [np.abs(each[:, : self._width]).sum(axis=1) for each in self._table[:-1]]
        )
        norms = self._skeleton.add_up(by_class.reshape(-1, self._width)[self._rows])
        # A nodal value v has the seminorm v·h^(d/2 − 1), and a node counts once in all its cells.
        h = topology.average_to_entities @ topology.sides / template.resolution
        self._units = np.sqrt(
            h[self._skeleton.entities] ** (template.dim - 2) * self._skeleton.fractions
        )
        self._scales = self._units / np.where(norms > 0, norms, 1)

    def condense(self, moments: Floats, load: Floats | None, data: BoundaryData) -> RightSide:
        """Return the right side for the cells' own sources, the blocks of a load, and data."""
        shares, substituted = data.loads, None
        if load is not None:
            with shared_errors(self._operator.comm), local_failures("a coarse cell"):
                substituted = self._interiors.substitute(load)
            shares = shares + substituted[:, : self._width]
        return RightSide(shares, data.values, moments[:, : self._interiors.count], substituted)

    def solve(self, right: RightSide, start: Floats, tolerance: float, size: float) -> Iterate:
        """Iterate until the relative H¹ error is below a tolerance, or until that is out of reach.

        Args:
            right: The data.
            start: The first iterate's values on the skeleton.
            tolerance: The bound on the error.
            size: A guess of the solution's seminorm, or NaN for none.
        """
        values = np.where(self._is_free, self._average(start), right.values)
        (worst, gain), steps, residual = self._gains, 0, self._residual(right, values)
        if math.isinf(worst):
            return Iterate(self._expand(right, values), math.inf, 0, True)
        norms = [self._norm(residual)]
        while True:
            first_norm, floor = self._norm(residual), EPSILON * self._norm(self._units * values)
            size = first_norm if math.isnan(size) else size
            goal = max(tolerance * size / (MARGIN * gain), floor, EPSILON * first_norm)
            if steps == 0:  # So that γ is measured for this residual too.
                goal = min(goal, max(first_norm / 10, floor))
            change, recent, removed, count = self._reduce(residual, goal, MOST_STEPS - steps)
            values, steps = values + change, steps + count
            residual = self._residual(right, values)
            blocks, recent = self._expand_two(right, values, recent)
            size, whole = self._sizes(blocks)
            gain = max(gain, self._sizes(recent)[1] / removed if removed else 0)
            norm, floor = self._norm(residual), EPSILON * self._norm(self._units * values)
            error = MARGIN * max(gain * norm, max(gain, worst) * floor)
            norms.append(norm)
            is_stuck = not first_norm <= goal and not norm <= goal and _is_stuck(norms)
            is_final = is_stuck or steps >= MOST_STEPS or not gain * norm > max(gain, worst) * floor
            if error <= tolerance * size or is_final:
                # The mean counts only if it must, as for a solution that is constant.
                scale = size if error <= tolerance * size else whole
                log(self._operator.comm, "the iteration took %d steps", steps)
                return Iterate(blocks, error / scale if error else 0.0, steps, is_final)

    def _reduce(
        self, residual: Floats, goal: float, most: int
    ) -> tuple[Floats, Floats, float, int]:
        """Run GMRES on a scaled residual until its norm is below a goal.

        Returns:
            The correction; what its last steps added, and the residual before these; the steps.
        """
        solution = anchor = candidate = np.zeros(residual.size)
        norm = anchor_norm = candidate_norm = self._norm(residual)
        iterates, count = minimize_residual(self._operator.comm, self._step, residual.ravel()), 0
        while norm > goal and count < most and (found := next(iterates, None)):
            (solution, norm), count = found, count + 1
            # The anchor is the latest iterate that is known to have ten times the residual.
            if norm < candidate_norm / 10:
                anchor, anchor_norm = candidate, candidate_norm
                candidate, candidate_norm = solution, norm
        change, recent = (each.reshape(residual.shape) for each in (solution, solution - anchor))
        return change, recent, anchor_norm, count

    def _step(self, scaled: Floats) -> tuple[Floats, Floats]:
        """Apply the preconditioner to a scaled residual; return the result z and Sz, scaled."""
        residual = scaled.reshape(self._scales.shape) / self._scales
        local = self._smooth(residual)
        left = residual - self._multiply(local)
        direction = local + self._is_free * self._average(self._correct(left))
        direction += self._smooth(residual - self._multiply(direction))
        return direction.ravel(), (self._scales * self._multiply(direction)).ravel()

    def _smooth(self, residual: Floats) -> Floats:
        """In 1D `Schwarz` is Jacobi's method, which damps an alternating error only if halved.

        The coarse system cannot help there, as such an error's residual has no moments.
        """
        return self._schwarz.apply(residual) / (2 if self._operator.template.dim == 1 else 1)

    @functools.cached_property
    def _gains(self) -> tuple[float, float]:
        """Two values of γ, from the solution x of Sx = r for a positive random load r.

        The first is ‖∇x‖/‖r‖, and scales rounding. The second starts the stopping rule. For a
        coercive operator it is ‖∇(x − Pr)‖/‖r‖, as the preconditioner P removes the rest of an
        error at once; otherwise it is the first. Both are infinite if S is singular.
        """
        operator, comm = self._operator, self._operator.comm
        topology, random = operator.topology, np.random.default_rng(0)
        by_entity, by_place = random.random(len(topology.valence)), random.random(self._width)
        noise = (
            by_entity[self._skeleton.entities] + by_place[topology.node_positions(topology.own)]
        ) % 1
        load = self._is_free * self._units * (0.5 + noise)
        count = total(comm, (self._is_free * self._skeleton.fractions).sum())
        norm = self._norm(load)
        values, residual, steps = 0 * load, load, 0
        # Every single node's residual must be small, as a slow mode may hang on a few.
        goal = 0.01 * norm / math.sqrt(count or 1)
        norms = [norm]
        while norms[-1] > 10 * goal:
            change, _, _, taken = self._reduce(residual, goal, MOST_STEPS - steps)
            values, steps = values + change, steps + taken
            residual = load - self._scales * self._multiply(values)
            norms.append(self._norm(residual))
            if _is_stuck(norms) or steps >= MOST_STEPS:
                return math.inf, math.inf
        largest = operator.gather(np.abs(values).max(axis=1)).max() * operator.template.resolution
        # One solve sees less of the slowest mode than the fine solver's inverse iteration does.
        if not EPSILON * max(largest, self._largest_bubble()) < SINGULAR_SENSITIVITY / 100:
            return math.inf, math.inf
        nothing = RightSide(0 * load, 0 * load, np.zeros((len(load), self._interiors.count)), None)
        missed = values - self._step(load.ravel())[0].reshape(load.shape)
        worst, hidden = (
            self._sizes(each)[1] / (norm or 1) for each in self._expand_two(nothing, values, missed)
        )
        return max(1.0, worst), max(1.0, min(worst, hidden) if operator.is_coercive else worst)

    def _largest_bubble(self) -> float:
        """Return the largest value of A_II⁻¹ d in any cell, for d about the row norms of A."""
        operator, interiors = self._operator, self._interiors
        topology = operator.topology
        template = operator.template
        coefficients = operator.coefficients
        h = topology.sides[topology.own] / template.resolution
        rows = coefficients.cell_means("diffusion", coefficients.smallest_diffusion) / h**2
        traces = np.zeros((len(h), self._width + interiors.count))
        traces[:, self._width] = 2 * template.dim * rows + coefficients.speeds[:, 0] / h
        return float(operator.gather(np.abs(interiors.expand_all(traces)).max(axis=1)).max())

    def _residual(self, right: RightSide, values: Floats) -> Floats:
        products = multiply_each(self._table, self._rows, np.hstack([values, right.moments]))
        return self._is_free * self._scales * self._skeleton.add_up(right.shares - products)

    def _multiply(self, values: Floats) -> Floats:
        return self._is_free * self._skeleton.add_up(multiply_each(self._table, self._rows, values))

    def _expand(self, right: RightSide, values: Floats) -> Floats:
        return self._interiors.expand(
            np.hstack([values, right.moments]), substituted=right.substituted
        )

    def _expand_two(
        self, right: RightSide, values: Floats, change: Floats
    ) -> tuple[Floats, Floats]:
        """Return the blocks of an iterate and of a change in it, in one pass over the factors."""
        traces = np.dstack(
            [np.hstack([values, right.moments]), np.hstack([change, 0 * right.moments])]
        )
        both = self._interiors.expand(traces, substituted=right.substituted)
        return both[..., 0].copy(), both[..., 1].copy()

    def _average(self, values: Floats) -> Floats:
        """Make the cells agree to the last bit on the nodes that they share."""
        return self._skeleton.add_up(self._skeleton.fractions * values[:, : self._width])

    def _norm(self, scaled: Floats) -> float:
        return math.sqrt(total(self._operator.comm, np.vdot(scaled, scaled)))


def _is_stuck(norms: list[float]) -> bool:
    """Tell whether three runs of GMRES have not halved the true residual, or one has blown it up.

    One run is too few: that which finds a very slow mode loses most digits of its residual.
    """
    return not math.isfinite(norms[-1]) or (len(norms) > 3 and not norms[-1] < norms[-4] / 2)
