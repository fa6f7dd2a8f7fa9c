"""The two-level iteration on the skeleton and its transpose, and the adjoint probes.

With the cells' interiors eliminated, the fine system is Sx = g on the skeleton. GMRES solves it;
see `SkeletonSystem`.

The *probes* solve Aᵀz = w for the random loads of the `Seminorm`. An approximation with the
residual r has the error e = A⁻¹r, so zᵀr = wᵀe, and the mean of (zᵀr)² is that error's square
(Smetana, Zahm and Patera, 2019). The iteration stops on this estimate.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._accuracy.seminorm import Seminorm, root_mean_square
from .._accuracy.verdict import MARGIN
from .._equation.fine_solve import SINGULAR_SENSITIVITY
from .._interface.probes import PROBES
from .._kernels.products import multiply_each
from .._responses.interiors import Interiors
from .._sources.sources import Load
from .._support.arrays import lengths
from .._support.exceptions import SLODError
from .._support.parallel import total
from .._support.progress import log
from .._support.rounding import HALF_PRECISION, ROUNDING
from .._support.typing import Floats, Ints
from .adjoints import Adjoints
from .krylov import MOST_DIRECTIONS, column_norms
from .skeleton import Correction, SkeletonSystem

# A solve gives up if it has not converged after one restart.
MOST_STEPS = 2 * MOST_DIRECTIONS
# With so many exact probes, the chance of being off by more than a factor 2 is 0.4%.
ADJOINT_PROBES = PROBES // 2
# A step of two levels costs three of `Schwarz` alone, and gains a factor of about 15. So the latter
# is the quicker at this rate, which it has where a reaction confines each response.
LOCAL_RATE = 0.4
# With no coarse level a kernel shows only as a residual that stays. So adjoint solves must then
# reach this fraction of one node's load.
LOCAL_TOLERANCE = 1e-3

EPSILON = np.finfo(float).eps
SINGULAR = (
    "the fine system is singular to working precision, or too nearly so for the iteration in this "
    "space. Give a closed domain a reaction or an outlet and an inflow a Dirichlet condition, "
    "check a negative reaction or Robin coefficient, or build the space with a higher degree"
)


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
    """The iteration for one operator, whose factors are made at first use. All is collective.

    Vectors on the skeleton have the shape (own cells, skeleton, columns).

    Args:
        interiors: The coarse cells.
        correct: Returns the coarse level, if there is one.
        seminorm: That of these cells, if there is one already.
        probes: Likewise.
    """

    def __init__(
        self,
        interiors: Interiors,
        correct: Callable[[], Correction | None],
        seminorm: Seminorm | None = None,
        probes: Adjoints | None = None,
    ) -> None:
        self.interiors, self._probes = interiors, probes
        self._coarse = coarse = interiors.operator.cells
        self._seminorm = seminorm or Seminorm(interiors)
        self._system = SkeletonSystem(interiors, correct)
        self._is_free, self._row_norms = self._system.is_free, self._system.row_norms
        self._table, self._rows = interiors.condensed
        self._free_nodes = float(total(coarse.comm, np.vdot(self._is_free, coarse.fractions)))

    @property
    def probes(self) -> Adjoints:
        """The adjoint probes."""
        self._probes = self._probes or self._find_probes()
        return self._probes

    def condense(self, load: Load) -> RightSide:
        """Return the right side for a load."""
        zeros, substituted = np.zeros(self._is_free.shape[:2]), None
        values, shares = load.data or (zeros, zeros)
        if load.blocks is not None:
            substituted = self.interiors.substitute(load.blocks)
            shares = shares + substituted[:, : self._coarse.width]
        return RightSide(shares, values, load.moments[:, : self.interiors.count], substituted)

    def solve(self, right: RightSide, start: Floats, tolerance: float, size: float) -> Iterate:
        """Iterate until the relative H¹ error is below a tolerance, or until that is out of reach.

        Args:
            right: The data.
            start: The first iterate's values on the skeleton.
            tolerance: The bound on the error.
            size: A guess of the solution's seminorm, or NaN for none.
        """
        values = np.where(self._is_free[..., 0], self._coarse.average(start), right.values)
        if self.probes.flaw:
            return Iterate(self._expand(right, values), math.inf, 0, True)
        residual, steps = self._residual(right, values), 0
        errors = [self._error(residual)]
        size = errors[0] if math.isnan(size) else size
        while True:
            goal = max(tolerance * size / MARGIN, self._rounding(values), EPSILON * errors[-1])
            change, sizes = self._system.reduce(residual, self._error, goal, MOST_STEPS - steps)
            values, steps = values + change[..., 0], steps + len(sizes) - 1
            residual, blocks = self._residual(right, values), self._expand(right, values)
            (size, whole), floor = self._seminorm.sizes(blocks), self._rounding(values)
            errors.append(self._error(residual))
            error = MARGIN * max(errors[-1], floor)
            is_final = _is_stuck(errors) or steps >= MOST_STEPS or not errors[-1] > floor
            if error <= tolerance * size or is_final:
                # The mean counts only if it must, as for a solution that is constant.
                scale = size if error <= tolerance * size else whole
                log(self._coarse.comm, "the iteration took %d steps", steps)
                return Iterate(blocks, error / scale if error else 0.0, steps, is_final)

    def solve_load(self, load: Floats, accuracy: float, *, transposed: bool) -> tuple[Floats, bool]:
        """Return the blocks for a load, and whether the residual fell to a fraction of the first.

        The Dirichlet values are 0. This needs no probes.
        """
        coarse, width = self._coarse, self._coarse.width
        # Near a steady state the cells' shares cancel, which must happen before the iteration.
        shares = np.hstack([coarse.fractions * coarse.add_up(load[:, :width]), load[:, width:]])
        has_converged = False

        def on_skeleton(condensed: Floats) -> Floats:
            nonlocal has_converged
            system, residual = self._system, self._is_free * coarse.add_up(condensed)
            goal = accuracy * system.peak(residual)
            arguments = residual, system.peak, goal, MOST_DIRECTIONS
            found, sizes = system.reduce(*arguments, transposed=transposed, local_rate=LOCAL_RATE)
            # With a nearly singular preconditioner, GMRES' own residual drifts from the true one.
            left = system.peak(residual - system.multiply(found, transposed))
            if left > sizes[0] and (plain := system.without_coarse_level()) is not system:
                self._system = plain
                return on_skeleton(condensed)
            if left == math.inf:
                raise SLODError(f"a solve has overflowed: {SINGULAR}")
            has_converged = sizes[-1] <= goal and HALF_PRECISION * left <= goal
            return found

        if transposed:
            blocks = self.interiors.solve_transposed(shares, on_skeleton)
        else:
            right = self.condense(Load(np.zeros((len(load), self.interiors.count)), shares))
            blocks = self._expand(right, on_skeleton(right.shares[..., None])[..., 0])
        return blocks, has_converged

    @functools.cached_property
    def contrast(self) -> float:
        """The largest weight of a residual at a free node, over the least."""
        weights, is_free = self._system.scales[False], self._is_free
        own = weights.max(where=is_free, initial=0), weights.min(where=is_free, initial=np.inf)
        largest, least = np.transpose(self._coarse.comm.allgather(own))
        return max(1.0, largest.max() / least.min())

    def solve_adjoint(
        self, loads_of: Callable[[Ints], Floats], reduced: Floats, tolerance: float
    ) -> tuple[Adjoints, float]:
        """Solve Aᵀz = ℓ, until all residuals together are below a fraction of one node's load.

        A slow mode may hang on a few nodes, so a small mean square would not do.

        Args:
            loads_of: Returns the blocks of ℓ on some own cells.
            reduced: `Interiors.reduce` of ℓ.
            tolerance: That fraction.

        Returns:
            The solutions, and the largest relative residual.
        """
        coarse, width = self._coarse, self._coarse.width
        loads = self._is_free * coarse.add_up(reduced[:, :width])
        sizes, unit = self._norms(loads), 1 / math.sqrt(self._free_nodes or 1)
        sizes = np.where(sizes > 0, sizes, 1)
        values, residual, steps, history = np.zeros(loads.shape), loads / sizes, 0, [1.0]

        del loads

        def largest(rest: Floats) -> float:
            return float(self._norms(rest).max())

        system, goal, failure = self._system, tolerance * unit, None
        while True:
            aim, most = max(goal, ROUNDING * history[-1]), MOST_STEPS - steps
            change, norms = system.reduce(residual, largest, aim, most, transposed=True)
            values, steps = values + sizes * change, steps + len(norms) - 1
            rest = reduced - multiply_each(
                self._table, self._rows, values, columns=reduced.shape[1]
            )
            residual = self._is_free * coarse.add_up(rest[:, :width]) / sizes
            history.append(largest(residual))
            if not history[-1] <= 1 and (plain := system.without_coarse_level()) is not system:
                goal, failure = min(goal, LOCAL_TOLERANCE * unit), history[-1]
                system, values, history = plain, np.zeros(values.shape), [1.0]
                residual = self._is_free * coarse.add_up(reduced[:, :width]) / sizes
            elif history[-1] <= goal or _is_stuck(history) or steps >= MOST_STEPS:
                break
        log(coarse.comm, "the adjoint solves took %d steps", steps)
        reactions = rest[:, :width][~self._is_free[..., 0]]
        found = Adjoints(self.interiors, loads_of, values, rest[:, width:].copy(), reactions)
        return found, history[-1] if failure is None or history[-1] <= goal else failure

    def _find_probes(self) -> Adjoints:
        """Solve for the random loads, and for a positive one, which excites the slowest mode."""
        coarse, seminorm, count = self._coarse, self._seminorm, ADJOINT_PROBES
        loads_of = functools.partial(seminorm.loads, count=count)
        reduced = np.dstack([seminorm.reduced(count), seminorm.reduced_mean()])
        try:
            found, residual = self.solve_adjoint(loads_of, reduced, self._slenderness / MARGIN)
        except (SLODError, ValueError) as error:
            values, of_sources = np.hsplit(0 * reduced[..., :count], [coarse.width])
            return Adjoints(self.interiors, loads_of, values, of_sources, flaw=str(error))
        # Rounding S changes a solution by about ε|S⁻¹||S|. The z show that on the skeleton, in the
        # Euclidean norm, which is the same for Sᵀ. The peak is not, as at an open inflow. All
        # columns count, as a kernel such as a rotation can be orthogonal to the positive load.
        pair = found.values * self._row_norms, reduced[:, : coarse.width]
        answers, loads = (lengths(coarse.gather(lengths(each.swapaxes(0, 1)))) for each in pair)
        growth = np.max(answers / np.where(loads > 0, loads, 1))
        sensitivity = EPSILON * np.maximum(coarse.resolution * growth, self.interiors.condition())
        # One solve sees less of the slowest mode than the fine solver's inverse iteration does.
        is_sound = sensitivity < SINGULAR_SENSITIVITY / 100
        is_sound &= residual * math.sqrt(self._free_nodes) <= 1
        values, of_sources = (
            np.nan_to_num(each[..., :count]) for each in (found.values, found.of_sources)
        )
        return Adjoints(
            self.interiors, loads_of, values, of_sources, flaw="" if is_sound else SINGULAR
        )

    @property
    def _slenderness(self) -> float:
        """The seminorm of a smooth mode over one node's load; 1 for cubes in a cube.

        In a thin domain, or on stretched cells, a residual of one node's load would hide that mode.
        """
        coarse = self._coarse
        filled = coarse.volumes.sum() / (coarse.diameter / math.sqrt(coarse.dim)) ** coarse.dim
        extents = np.ptp(coarse.corners, axis=1)
        return min(1.0, math.sqrt(filled) * np.median(extents.min(axis=1) / coarse.sides))

    def _residual(self, right: RightSide, values: Floats) -> Floats:
        products = multiply_each(self._table, self._rows, np.hstack([values, right.moments]))
        return self._is_free * self._coarse.add_up(right.shares - products)[..., None]

    def _error(self, residual: Floats) -> float:
        """Return the error that a summed residual causes."""
        shares = self.probes.test_flux(self._coarse.fractions * residual[..., 0])
        return float(root_mean_square(total(self._coarse.comm, shares)))

    def _rounding(self, values: Floats) -> float:
        """Return about the error that rounding S causes. At worst, all rows round alike."""
        return self._error(EPSILON / 2 * self._row_norms * np.abs(values)[..., None]) / MARGIN

    def _expand(self, right: RightSide, values: Floats) -> Floats:
        return self.interiors.expand(
            np.hstack([values, right.moments]), substituted=right.substituted
        )

    def _norms(self, residual: Floats) -> Floats:
        scaled = self._system.scales[True] * residual
        return column_norms(self._coarse.comm, scaled.reshape(-1, residual.shape[2]))


def _is_stuck(norms: list[float]) -> bool:
    """Tell whether three runs of GMRES have not halved the true residual, or one has blown it up.

    One run is too few: that which finds a very slow mode loses most digits of its residual.
    """
    return not math.isfinite(norms[-1]) or (len(norms) > 3 and not norms[-1] < norms[-4] / 2)
