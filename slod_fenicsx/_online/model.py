"""The coarse model: a basis with all that a solve needs of it."""

import functools
from collections.abc import Hashable
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from .._accuracy.moments import Moments
from .._accuracy.monitor import Monitor, Sketch
from .._accuracy.residual_norm import ResidualNorm
from .._accuracy.sensitivity import Sensitivity
from .._basis.functions import Basis
from .._basis.rules import create_patches
from .._basis.settings import Settings
from .._coarse.lift import Lift, Lifter
from .._coarse.system import CoarseSystem
from .._equation.boundary_terms import BoundaryData
from .._equation.equation import Equation
from .._files.hdf5 import Tables
from .._files.storage import Contents, Shortcuts, describe_space
from .._iteration.two_level import MARGIN, TwoLevel
from .._parameters.expansion import Expansion
from .._responses.flux_norm import FluxNorm
from .._responses.interiors import Interiors
from .._sources.sources import Load, Source
from .._support.typing import Floats
from .plumes import follow_plumes

# A lift's plume is followed until its relative error is below the basis' own, or below this.
NEGLIGIBLE_ERROR = 1e-4

# The lifts' Tikhonov weight λ, as a multiple of the localization error for a random unit source.
# It is large, as a lift's flux can be followed but the basis' error for its source stays.
TIKHONOV_FACTOR = 100

# A point source is first lifted with this share of λ, at which one patch is often enough.
POINT_SHARE = 0.1


class Lifted(NamedTuple):
    """A lift, and all that a solve needs of it, as columns.

    Attributes:
        lift: The lift.
        load: This rank's share of ΦᵀJ, for its flux J.
        means: Its mean on each own cell.
        sketch: Its projections for the monitor.
    """

    lift: Lift
    load: Floats
    means: Floats
    sketch: Floats


class Model:
    """A basis with its coarse system and the lift of the boundary data. All calls are collective.

    Attributes:
        shift: The reaction that was added to a singular operator, or 0.
        data: The boundary data as last seen, or None if they are zero.
        lifted: Their lift, or None likewise.
        from_checkpoints: The models of resumed runs whose basis is not ours, by its checksum.
        underestimate: The largest measured ratio of an error to the monitor's estimate, and the
            lift that it was measured with; or None.
    """

    def __init__(
        self,
        equation: Equation,
        expansion: Expansion,
        settings: Settings,
        interiors: Interiors,
        sensitivity: Sensitivity,
        basis: Basis,
        system: CoarseSystem,
        sigma: float,
        sketch: Sketch | None,
        lift_levels: Floats | None,
    ) -> None:
        self.equation, self.settings, self.basis, self.system = equation, settings, basis, system
        self.interiors, self.operator, self.sigma = interiors, interiors.operator, sigma
        self.sensitivity, self.expansion = sensitivity, expansion
        self.shift = expansion.reference.shift
        self.norm = ResidualNorm(interiors, self.sensitivity)
        self.monitor = Monitor(interiors, self.norm, basis, system, sketch)
        self.lifted: Lifted | None = None
        zeros = np.zeros(self.operator.own_fixed.shape)
        self.no_data = BoundaryData(zeros, zeros)
        self.data: BoundaryData | None = None
        self._saved_levels = lift_levels
        self._lifts_made = 0
        self.from_checkpoints: dict[int, Model] = {}
        self.underestimate: tuple[float, Lifted | None] | None = None
        self._update_lift()

    @property
    def version(self) -> Hashable:
        """Changes whenever the solution for a given source does."""
        return self._lifts_made

    def family(self) -> Tables | None:
        """Return the arrays that describe its parameters, if it has any."""
        return None

    def read(self, source: Source) -> Load:
        """Return a source's load, with the present boundary data."""
        return source.split(self.operator, self.interiors)._replace(data=self.data)

    def solve_columns(self, moments: Floats) -> tuple[Floats, Floats]:
        """Return the coefficients for columns of moments, and the monitor's relative errors."""
        coefficients = self.solve(moments, self.lifted)
        sizes, errors = self.monitor.estimate(
            moments, coefficients, self.lifted.sketch if self.lifted else 0
        )
        return coefficients, errors / np.where(sizes > 0, sizes, np.inf)

    def solve_adjoint(self, shares: Floats) -> tuple[Floats, Floats]:
        """Return this rank's (G, y₀) with ℓᵀc = Gμ + y₀ for the c of `solve_columns`."""
        gains, adjoint = self.system.solve_adjoint(shares)
        if self.lifted is None:
            return gains.T, np.zeros((shares.shape[1], 1))
        source = self.lifted.lift.source.reshape(-1, 1)
        return gains.T, -adjoint.T @ self.lifted.load - gains.T @ source

    def describe(self) -> tuple[dict[str, Any], Tables, Tables]:
        """Return what a file keeps of it, for `write_tables`."""
        system, trained = self.system, self.interiors.trained
        shortcuts = Shortcuts(system.integrals, system.balances, *self.monitor.projections)
        contents = Contents(
            self.settings,
            self.sigma,
            self.basis,
            trained,
            self.family(),
            shortcuts,
            self.lift_levels,
        )
        return describe_space(self.operator, contents, self.expansion.witnesses())

    def refresh(self, *, glance: bool = False) -> None:
        """Refuse changed coefficients, and follow changed boundary values.

        With ``glance``, do no work on the fine mesh unless something has changed.
        """
        self.expansion.check_current(glance=glance)
        self.expansion.check_steady()
        if not glance or self._data_watch.changed(self.operator.comm):
            self._update_lift()

    def solve(self, moments: Floats, lifted: Lifted | None, method: str = "slod") -> Floats:
        """Return c such that u = ψ + Φc solves for the source Bμ, for a lift ψ and columns μ."""
        if lifted:
            moments = moments - lifted.lift.source.reshape(-1, 1)
        if method == "collocation":
            return self.system.collocate(moments)
        return self.system.solve(moments, -lifted.load if lifted else 0)

    def blocks(self, coefficients: Floats, lifted: Lifted | None = None) -> Floats:
        """Return the blocks of ψ + Φc."""
        blocks = self.interiors.expand_all(self.basis.combine(coefficients))
        if lifted:
            blocks += lifted.lift.values
        return blocks

    def test(self, load: Floats) -> Floats:
        """Return this rank's share of ΦᵀF, for the blocks of a load F."""
        cells = np.flatnonzero(load.any(axis=1))
        reduced = np.zeros((len(load), self.basis.traces.shape[1]))
        reduced[cells] = self.interiors.reduce(load[cells], cells)
        return self.basis.test(reduced)

    @functools.cached_property
    def lifter(self) -> Lifter:
        """The maker of lifts."""
        weights = self.sensitivity.fluxes
        norm = FluxNorm(self.operator, weights)
        patches = create_patches(weights.scales, self.settings, self.interiors.count)
        return Lifter(self.interiors, norm, patches, self.lift_levels[0])

    @functools.cached_property
    def lift_levels(self) -> Floats:
        """The lifts' Tikhonov weight; and their goal, the localization error for a source of 1.

        A file keeps both, as they may be mostly rounding and yet decide the lifts.
        """
        if self._saved_levels is not None:
            return self._saved_levels
        tikhonov = TIKHONOV_FACTOR * self._size_and_error(self.random_moments(1)[0], None)[1]
        size, error = self._size_and_error(
            self.no_moments() + np.eye(1, self.interiors.count), None
        )
        return np.array([tikhonov, max(NEGLIGIBLE_ERROR, error / size if size else 0.0)])

    @property
    def is_coercive(self) -> bool:
        """Whether the operator is, for all values of any parameters."""
        return self.operator.is_coercive

    @functools.cached_property
    def moments(self) -> Moments:
        """Π, for the residuals of other operators than the space's own."""
        return Moments(self.interiors, self.basis)

    @functools.cached_property
    def iteration(self) -> TwoLevel:
        """The two-level iteration, whose factors are made now."""
        return TwoLevel(self.interiors, self.correct, self.monitor.size_of)

    def correct(self, residual: Floats) -> Floats:
        """Return the traces of the coarse solution for a summed residual on the skeleton.

        It is the balance's. Galerkin's takes up to ten times the steps in a thin plume.
        """
        moments = self.norm.moments(residual).reshape(-1, 1)
        return self.basis.combine(self.system.balance(moments)[:, 0])

    def reduce(self, lift: Lift) -> Lifted:
        """Return a lift with Φᵀ times its flux, its cell means and its sketch."""
        means = self.interiors.means(lift.values)[:, None]
        return Lifted(
            lift, self.basis.test(lift.flux)[:, None], means, self.monitor.sketch(lift, means[:, 0])
        )

    def follow(self, lift: Lift) -> Lifted:
        """Lift the flux that a lift leaves, in turn, until it is as accurate as the basis."""

        def judge(trial: Lift) -> tuple[Lifted, Floats]:
            lifted = self.reduce(trial)
            return lifted, self._size_and_error(self.no_moments(), lifted)

        return follow_plumes(lift, self.lifter, self.norm, judge, self.lift_levels[1])

    def lift_data(self, data: BoundaryData | None) -> Lifted | None:
        """Return the lift of some boundary data."""
        if data is self.data:
            return self.lifted
        return data and self.follow(self.lifter.lift_data(data))

    def lift_for(self, load: Load) -> Lifted | None:
        """Return the lift of a load's point sources and boundary data."""
        lifted = self.lift_data(load.data)
        if load.points is None:
            return lifted
        points = self._lift_points(load.points)
        return self.reduce(points.lift + lifted.lift) if lifted else points

    def _lift_points(self, load: Floats) -> Lifted:
        """Lift the blocks of point sources, and follow their plumes if they are thin."""
        lifted = self.reduce(self.lifter.scaled(POINT_SHARE).lift_load(load))
        size, error = self._size_and_error(self.no_moments(), lifted)
        if error <= MARGIN * self.lift_levels[1] * size:
            return lifted
        return self.follow(self.lifter.lift_load(load))

    def no_moments(self) -> Floats:
        """Return the moments of a source of 0."""
        return np.zeros((len(self.interiors.rows), self.interiors.count))

    def random_moments(self, count: int) -> Floats:
        """Return those of some random polynomial sources, the same on any partition."""
        topology, polynomials = self.operator.topology, self.interiors.polynomials.count
        noise = np.random.default_rng(0).standard_normal((count, topology.num_cells, polynomials))
        noise /= (
            np.linalg.norm(noise, axis=(1, 2), keepdims=True) * np.sqrt(topology.volumes)[:, None]
        )
        return np.pad(
            noise[:, topology.own], ((0, 0), (0, 0), (0, self.interiors.count - polynomials))
        )

    def _size_and_error(self, moments: Floats, lifted: Lifted | None) -> Floats:
        """Return the monitor's estimates of ‖∇u‖ and of the localization error."""
        column = moments.reshape(-1, 1)
        coefficients = self.solve(column, lifted)
        return self.monitor.estimate(column, coefficients, lifted.sketch if lifted else 0)[:, 0]

    def _update_lift(self) -> None:
        boundary, comm = self.equation.boundary, self.operator.comm
        data = boundary.evaluate()
        differs = not all(map(np.array_equal, data, self.data or self.no_data))
        if comm.allreduce(differs, MPI.LOR):
            is_zero = comm.allreduce(not any(each.any() for each in data), MPI.LAND)
            given = None if is_zero else data
            self.lifted, self.data = self.lift_data(given), given
            self._lifts_made += 1
        self._data_watch = boundary.watch_data()
