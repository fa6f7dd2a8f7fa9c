"""The coarse model: a basis with all that a solve needs of it."""

import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from scipy import sparse

from .._accuracy.moments import Moments
from .._accuracy.seminorm import Seminorm, root_mean_square
from .._accuracy.verdict import DOUBT
from .._basis.rules import create_patches
from .._coarse.lift import Lift, Lifter
from .._coarse.system import Balance, CoarseSystem
from .._equation.boundary_terms import BoundaryData
from .._equation.equation import Equation
from .._files.hdf5 import Tables
from .._files.storage import Contents, Sketches, describe_space
from .._iteration.adjoints import Adjoints
from .._iteration.skeleton import Correction
from .._iteration.two_level import ADJOINT_PROBES, TwoLevel
from .._parameters.expansion import Expansion
from .._responses.interiors import Interiors
from .._sources.sources import Load, Source
from .._support.arrays import batches, digest
from .._support.memory import check_memory, release_memory
from .._support.parallel import total
from .._support.recent import Recent
from .._support.typing import Floats
from .plumes import follow_plumes

# A lift's plume is followed until its relative error is below the basis' own, or below this.
NEGLIGIBLE_ERROR = 1e-4
# The lifts' Tikhonov weight λ, as a multiple of the weighted flux for a random unit source.
# It is large, as a lift's flux can be followed but the basis' error for its source stays.
TIKHONOV_FACTOR = 100
# A point source is first lifted with this share of λ, at which one patch is often enough.
POINT_SHARE = 0.1


class Lifted(NamedTuple):
    """A lift ψ, and all that a solve needs of it, as columns.

    Attributes:
        lift: The lift.
        load: This rank's share of ΦᵀJ, for its flux J.
        means: Its mean on each own cell.
        size: Wᵀψ, for the random loads W of the `Seminorm`.
        error: ZᵀJ + ZᵀBg, for its source g and the adjoint probes Z.
    """

    lift: Lift
    load: Floats
    means: Floats
    size: Floats
    error: Floats


class Answers(NamedTuple):
    """What some columns of polynomial sources give.

    Attributes:
        values: The coefficients or the outputs, as columns.
        errors: The estimated relative error of each solution.
        suspicion: See `judge`; it is that of the worst solution.
    """

    values: Floats
    errors: Floats
    suspicion: float = 0.0


class Model:
    """A basis with its coarse system and the lift of the boundary data. All calls are collective.

    Attributes:
        shift: The reaction that was added to a singular operator, or 0.
        data: The boundary data as last seen, or None if they are zero.
        lifted: Their lift, or None likewise.
        lifts_made: How often they have changed.
        from_checkpoints: The models of resumed runs whose basis is not ours, by its checksum.
    """

    def __init__(
        self,
        equation: Equation,
        expansion: Expansion,
        contents: Contents,
        interiors: Interiors,
        system: CoarseSystem,
    ) -> None:
        self.equation, self.expansion, self.system = equation, expansion, system
        self.settings, self.sigma, self.basis = contents.settings, contents.sigma, contents.basis
        self.interiors, self.operator = interiors, interiors.operator
        self.shift, self.seminorm = expansion.reference.shift, Seminorm(interiors)
        self._saved = contents.sketches
        self.data: BoundaryData | None = None
        self.lifted: Lifted | None = None
        self.lifts_made, self._of_narrow = 0, Recent[Lifted]()
        self.from_checkpoints: dict[int, Model] = {}
        self._update_lift()

    @property
    def version(self) -> Hashable:
        """Changes whenever the solution for a given source does."""
        return self.lifts_made, self.expansion.version

    @property
    def is_singular(self) -> bool:
        """Whether the probes found the operator so, in a space with no parameters."""
        return not self.expansion.has_parameters and bool(self.probes.flaw)

    def family(self) -> Tables | None:
        """Return the arrays that describe its parameters, if it has any."""
        return None

    def describe(self) -> tuple[dict[str, Any], Tables, Tables]:
        """Return what a file keeps of it, for `write_tables`."""
        system, probes = self.system, self.probes
        sketches = Sketches(
            self.sizes, self.errors, probes.values, probes.of_sources, probes.flaw, self.lift_levels
        )
        more = self.interiors.trained, self.family(), system.integrals, system.balances, sketches
        contents = Contents(self.settings, self.sigma, self.basis, *more)
        return describe_space(self.operator, contents, self.expansion.witnesses())

    def refresh(self, *, glance: bool = False) -> None:
        """Refuse changed coefficients, and follow changed boundary values.

        With ``glance``, do no work on the fine mesh unless something has changed.
        """
        self.expansion.check_current(glance=glance)
        self.expansion.check_steady()
        if not glance or self._data_watch.changed(self.operator.comm):
            self._update_lift()

    def read(self, source: Source) -> Load:
        """Return a source's load, with the present boundary data."""
        return source.split(self.operator, self.interiors)._replace(data=self.data)

    def solve(self, moments: Floats, lifted: Lifted | None, method: str = "slod") -> Floats:
        """Return c such that u = ψ + Φc solves for the source Bμ, for a lift ψ and columns μ."""
        if lifted:
            moments = moments - lifted.lift.source.reshape(-1, 1)
        if method == "collocation":
            return self.system.collocation.solve(moments)
        return self.system.solve(moments, -lifted.load if lifted else 0)

    def solve_columns(self, moments: Floats) -> Answers:
        """Return the coefficients for columns of moments and the boundary data."""
        coefficients = self.solve(moments, self.lifted)
        errors = self.error_sketch(moments, coefficients, self.lifted)
        return Answers(coefficients, self.relative(errors, self.size_of(coefficients, self.lifted)))

    def prepare(self, tested: Floats) -> Callable[[Floats], Answers]:
        """Return the map from moments to ℓᵀΦc and the errors, given this rank's share of Φᵀℓ.

        One adjoint solve for each output and each probe makes it a dense product.
        """
        comm, lifted, count = self.operator.comm, self.lifted, tested.shape[1]
        once = 1.0 * (comm.rank == 0)
        gains, adjoint = self.system.solve_adjoint(
            np.hstack([tested, once * self.sizes.T, -once * self.errors.T])
        )
        offsets = np.zeros((gains.shape[1], 1))
        if lifted:
            offsets -= adjoint.T @ lifted.load + gains.T @ lifted.lift.source.reshape(-1, 1)
            offsets[count:] += once * np.vstack([lifted.size, -lifted.error])
        gains[:, -ADJOINT_PROBES:] += self.probes.of_sources.reshape(-1, ADJOINT_PROBES)

        def answer(moments: Floats) -> Answers:
            rows = total(comm, gains.T @ moments + offsets)
            sizes = root_mean_square(rows[count:-ADJOINT_PROBES])
            return Answers(rows[:count], self.relative(rows[-ADJOINT_PROBES:], sizes))

        return answer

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
        reduced[cells] = self.interiors.reduce(
            load if len(cells) == len(load) else load[cells], cells
        )
        return self.basis.test(reduced)

    def test_rows(self, rows: sparse.csr_array) -> Floats:
        """Do the same for many loads, which are rows that act on flattened blocks."""
        basis, nodes, by_node = self.basis, self.operator.cells.num_nodes, rows.T.tocsr()
        summary = f"points and functionals are {rows.shape[0]} outputs"
        check_memory(self.operator.comm, 32 * basis.size * rows.shape[0], summary, "prepare fewer")
        tested = np.zeros((basis.size, rows.shape[0]))
        for cell in np.unique(rows.indices // nodes).tolist():
            part = by_node[cell * nodes : (cell + 1) * nodes]
            entries = slice(*basis.starts[cell : cell + 2])
            for used in batches(np.unique(part.indices), nodes):
                reduced = self.interiors.reduce(
                    part[:, used].toarray()[None], slice(cell, cell + 1)
                )[0]
                tested[basis.functions[entries, None], used] += (
                    basis.traces[basis.pieces[entries]] @ reduced
                )
        return tested

    @functools.cached_property
    def sizes(self) -> Floats:
        """WᵀΦ, for the random loads W of the `Seminorm`."""
        if self._saved:
            return self._saved.sizes
        return total(self.operator.comm, self.basis.test(self.seminorm.reduced())).T

    @functools.cached_property
    def probes(self) -> Adjoints:
        """The adjoint probes Z of the operator that the basis was built for."""
        if saved := self._saved:
            loads_of = functools.partial(self.seminorm.loads, count=ADJOINT_PROBES)
            return Adjoints(
                self.interiors, loads_of, saved.probes, saved.of_sources, flaw=saved.flaw
            )
        probes = self._create_iteration(None).probes
        release_memory()  # The iteration's factors are made again if a tolerance needs them.
        return probes

    @functools.cached_property
    def errors(self) -> Floats:
        """ZᵀAΦ, from AΦ = BG + R."""
        if self._saved:
            return self._saved.errors
        shares = self.system.sources.T @ self.probes.of_sources.reshape(-1, ADJOINT_PROBES)
        return total(
            self.operator.comm, shares + self.basis.test(self.probes.values, self.basis.fluxes)
        ).T

    def size_of(self, coefficients: Floats, lifted: Lifted | None) -> Floats:
        """Return about the norm of ψ + Φc, for each column."""
        return root_mean_square(self.sizes @ coefficients + (lifted.size if lifted else 0))

    def error_sketch(self, moments: Floats, coefficients: Floats, lifted: Lifted | None) -> Floats:
        """Return Zᵀr, for the residual r that ψ + Φc leaves of the source Bμ."""
        given = total(self.operator.comm, self.probes.test_sources(moments))
        return given - self.errors @ coefficients - (lifted.error if lifted else 0)

    def relative(self, sketch: Floats, sizes: Floats) -> Floats:
        """Return the errors that columns of Zᵀr stand for, over the solutions' sizes."""
        errors = root_mean_square(sketch)
        unknown = np.where((errors > 0) | bool(self.probes.flaw), np.inf, 0)
        return np.divide(errors, sizes, out=unknown, where=(sizes > 0) & (not self.probes.flaw))

    @functools.cached_property
    def iteration(self) -> TwoLevel:
        """The two-level iteration for the present operator."""
        return self._create_iteration(self.probes)

    def correction(self, balance: Balance) -> Correction:
        """Return the iteration's coarse level, for the balance of this or of a shifted operator."""
        duals = self.operator.cells.fractions[..., None] * self.interiors.flux_duals
        return Correction(self.basis, duals, balance)

    def _create_iteration(self, probes: Adjoints | None) -> TwoLevel:
        correction = self.correction(self.system.balance)
        return TwoLevel(self.interiors, lambda: correction, self.seminorm, probes)

    @functools.cached_property
    def moments(self) -> Moments:
        """Π, for the residuals of other operators than the space's own."""
        return Moments(self.interiors, self.basis)

    @functools.cached_property
    def lifter(self) -> Lifter:
        """The maker of lifts."""
        patches = create_patches(self.operator, self.settings, self.interiors.count)
        return Lifter(self.interiors, patches, self.lift_levels[0])

    @functools.cached_property
    def lift_levels(self) -> Floats:
        """The lifts' Tikhonov weight; and their goal, the localization error for a source of 1.

        A file keeps both, as they may be mostly rounding and yet decide the lifts.
        """
        if self._saved:
            return self._saved.lift_levels
        _ = self.probes  # See `CoarseSystem.factor`.
        tikhonov = TIKHONOV_FACTOR * self._weigh_flux(
            self.solve(self.random_moments().reshape(-1, 1), None)
        )
        size, error = self._size_and_error(
            self.no_moments() + np.eye(1, self.interiors.count), None
        )
        return np.array([tikhonov, max(NEGLIGIBLE_ERROR, error / size if size else 0.0)])

    def follow(self, lift: Lift) -> Lifted:
        """Lift the flux that a lift leaves, in turn, until it is as accurate as the basis."""

        def assess(trial: Lift) -> tuple[Lifted, Floats]:
            lifted, moments = self._reduce(trial), self.no_moments().reshape(-1, 1)
            coefficients = self.solve(moments, lifted)
            error = root_mean_square(self.error_sketch(moments, coefficients, lifted))
            return lifted, np.hstack(
                [self.size_of(coefficients, lifted), error, self._weigh_flux(coefficients)]
            )

        return follow_plumes(lift, self.lifter, self.interiors, assess, self.lift_levels[1])

    def lift_for(self, load: Load) -> Lifted | None:
        """Return the lift of a load's narrow part and of its boundary data."""
        lifted, narrow, comm = self._lift_data(load.data), load.narrow, self.operator.comm
        if narrow is None or not total(comm, narrow.any()):
            return lifted

        def lift() -> Lifted:
            first = self._reduce(self.lifter.scaled(POINT_SHARE).lift_load(narrow))
            size, error = self._size_and_error(self.no_moments(), first)
            is_enough = error <= DOUBT * self.lift_levels[1] * size
            return first if is_enough else self.follow(self.lifter.lift_load(narrow))

        # A form brings its boundary terms with each new source.
        places = np.flatnonzero(narrow)
        own = self._of_narrow.get(tuple(comm.allgather(digest(places, narrow.flat[places]))), lift)
        return self._reduce(own.lift + lifted.lift) if lifted else own

    def no_moments(self) -> Floats:
        """Return the moments of a source of 0."""
        return np.zeros((len(self.interiors.rows), self.interiors.count))

    def random_moments(self) -> Floats:
        """Return those of a random polynomial source of unit norm, the same on any partition."""
        coarse, count = self.operator.cells, self.interiors.polynomials.count
        noise = np.random.default_rng(0).standard_normal((coarse.num_cells, count))
        noise /= np.linalg.norm(noise) * np.sqrt(coarse.volumes)[:, None]
        return np.pad(noise[coarse.own], ((0, 0), (0, self.interiors.count - count)))

    def _reduce(self, lift: Lift) -> Lifted:
        probes, size = self.probes, self.seminorm.sketch(lift.values, lift.offset)
        error = probes.test_flux(lift.flux) + probes.test_sources(lift.source.ravel())
        columns = (
            self.basis.test(lift.flux),
            self.interiors.means(lift.values),
            size,
            total(self.operator.comm, error),
        )
        return Lifted(lift, *(each[:, None] for each in columns))

    def _size_and_error(self, moments: Floats, lifted: Lifted | None) -> Floats:
        """Return about the norm of a solution, and of its localization error."""
        coefficients = self.solve(column := moments.reshape(-1, 1), lifted)
        error = root_mean_square(self.error_sketch(column, coefficients, lifted))
        return np.append(self.size_of(coefficients, lifted), error)

    def _weigh_flux(self, coefficients: Floats) -> float:
        """Return the weighted norm of the flux that a column of coefficients leaves."""
        flux = self.operator.cells.add_up(self.basis.combine_fluxes(coefficients[:, 0]))
        unit = self.operator.comm.allreduce(np.abs(flux).max(initial=0), MPI.MAX) or 1
        return unit * float(
            np.sqrt(total(self.operator.comm, self.interiors.flux_errors(flux / unit).sum()))
        )

    def _lift_data(self, data: BoundaryData | None) -> Lifted | None:
        if data is self.data:
            return self.lifted
        return self.follow(self.lifter.lift_data(data)) if data else None

    def _update_lift(self) -> None:
        boundary, comm = self.equation.boundary, self.operator.comm
        data = boundary.evaluate()
        is_zero = not any(each.any() for each in data)
        is_same = all(map(np.array_equal, data, self.data)) if self.data else is_zero
        if not comm.allreduce(is_same, MPI.LAND):
            given = None if comm.allreduce(is_zero, MPI.LAND) else data
            self.lifted, self.data = self._lift_data(given), given
            self.lifts_made += 1
        self._data_watch = boundary.watch_data()
