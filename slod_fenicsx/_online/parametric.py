"""The steady problem at the present parameters, by Galerkin's method in a trained space."""

import functools
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._accuracy.projection import create_probes, project
from .._coarse.solver import CoarseSolver
from .._equation.boundary_terms import BoundaryData
from .._equation.cell_matrices import CellMatrices
from .._equation.elements import Elements
from .._files.hdf5 import Tables
from .._iteration.two_level import TwoLevel
from .._parameters.interpolation import Interpolation
from .._responses.interiors import Interiors
from .._sources.sources import Load, Source
from .._support.exceptions import SLODError
from .._support.parallel import total
from .._support.refinement import SolverError
from .._support.typing import Floats, Ints
from .model import Lifted, Model


class Calibration(NamedTuple):
    """What the samples that were held back showed.

    Attributes:
        units: Their parameters in unit coordinates, as rows.
        ratios: The true error over the relative residual, at each.
        coercive: Whether each operator that was trained on is.
    """

    units: Floats
    ratios: Floats
    coercive: Ints


class Tested(NamedTuple):
    """Loads F, as columns: this rank's share of ΦᵀF, and WᵀF for the probes W."""

    galerkin: Floats
    sketch: Floats


class ParametricModel(Model):
    """A `Model` that solves with K(μ) = Σ θ_q(μ) ΦᵀA_qΦ. Its lifts are those of the reference.

    All calls are collective.

    Attributes:
        calibration: Turns residuals into errors.
    """

    expansion: Interpolation

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        interiors, expansion = self.interiors, self.expansion
        self.calibration = Calibration(
            np.zeros((1, expansion.interpolant.points.shape[1])), np.ones(1), np.ones(1, int)
        )
        self._first_term = expansion.term(0)
        self._probes, self._fine, sources = create_probes(interiors), list[CellMatrices](), []
        for number in range(expansion.count):
            elements = Elements(
                expansion.term(number) if number else self._first_term, interiors.polynomials
            )
            self._fine.append(CellMatrices.of_operator(elements))
            sources += (
                [self._test_polynomials(elements)] if number == 0 or expansion.weighs_loads else []
            )
        self._projection = project(
            interiors, self.basis, self.system.pattern, self._probes, self.moments, self._fine
        )
        self._sources = [np.array(each) for each in zip(*sources, strict=True)]
        diagonal = self.system.pattern.as_matrix(self._projection.entries[0]).diagonal()
        self._scales = 1 / np.sqrt(np.abs(total(self.operator.comm, diagonal)))
        self._entry_scales = self.system.pattern.outer(self._scales)
        self._cache: dict[str, tuple[Hashable, Any]] = {}

    @property
    def is_coercive(self) -> bool:
        """See `Model.is_coercive`."""
        return bool(self.calibration.coercive.all())

    @property
    def version(self) -> Hashable:
        """See `Model.version`."""
        return super().version, self.expansion.parameters.values.tobytes()

    @property
    def iteration(self) -> TwoLevel:
        """The two-level iteration for the present operator, whose factors are made now."""

        def create() -> TwoLevel:
            interiors = Interiors(self.equation.current_operator(), self.interiors.polynomials)
            return TwoLevel(interiors, self.correct, self.monitor.size_of)

        return self._cached("iteration", self.expansion.parameters.values.tobytes(), create)

    def forget_iteration(self) -> None:
        """Free the iteration's factors."""
        self._cache.pop("iteration", None)

    def family(self) -> Tables:
        """See `Model.family`."""
        parameters = self.expansion.parameters
        tables = self.expansion.interpolant._asdict() | {
            "places": parameters.places,
            "box": parameters.box,
        }
        return tables | {
            f"held_back_{name}": each for name, each in self.calibration._asdict().items()
        }

    def read(self, source: Source) -> Load:
        """See `Model.read`. Under SUPG the load is that of the present operator."""
        operator = (
            self.equation.current_operator() if self.expansion.weighs_loads else self._first_term
        )
        return source.split(operator, self.interiors)._replace(data=self.data)

    def correct(self, residual: Floats) -> Floats:
        """See `Model.correct`."""
        fractions = self.operator.meshes.blocks.skeleton.fractions
        moments = self.interiors.moments(fractions * residual)
        return self.basis.combine(self._balance(moments.reshape(-1, 1))[:, 0])

    def _balance(self, moments: Floats) -> Floats:
        """Solve ΠA(μ)Φc = μ."""
        weights = self.expansion.weights()

        def factor() -> Any:
            return self.system.factor_balance(
                self.moments.as_matrix(weights @ self._projection.moments)
            )

        return self._cached("balance", weights.tobytes(), factor)(moments)

    def solve_load(self, load: Load, lifted: Lifted | None, method: str) -> tuple[Floats, float]:
        """Return c for u = ψ + Φc, with a lift ψ; and the estimated relative error."""
        tested = _add(
            self._test_moments(load.moments.reshape(-1, 1)), self._test_lift(lifted, load.data)
        )
        if load.blocks is not None:
            tested = _add(tested, self._test_blocks(load.blocks))
        if method == "slod_galerkin":
            coefficients = self._solve(tested.galerkin)
        else:
            coefficients = self._solve_projected(load, lifted, method)
        return coefficients[:, 0], float(self._estimate(tested, coefficients, lifted)[0])

    def _solve_projected(self, load: Load, lifted: Lifted | None, method: str) -> Floats:
        """Solve for the source's polynomial part, by Galerkin's method or by collocation."""
        present = (
            self.equation.current_operator() if self.expansion.weighs_loads else self._first_term
        )
        cells = Interiors(present, self.interiors.polynomials)
        moments = load.moments[:, : cells.count]
        rest = cells.load_of(moments + (0 if load.spread is None else cells.moments(load.spread)))
        rest += 0 if load.points is None else load.points
        if lifted:
            rest += np.tensordot(
                self.expansion.weights(), [*self._lift_terms(lifted, load.data)], 1
            )
        if method == "slod":
            return self._solve(self.test(rest)[:, None])
        return self._balance(
            total(self.operator.comm, self.moments.of_load(rest))[self.moments.own_rows, None]
        )

    def solve_columns(self, moments: Floats) -> tuple[Floats, Floats]:
        """See `Model.solve_columns`."""
        tested = _add(self._test_moments(moments), self._test_lift(self.lifted, self.data))
        coefficients = self._solve(tested.galerkin)
        return coefficients, self._estimate(tested, coefficients, self.lifted)

    def solve_adjoint(self, shares: Floats) -> tuple[Floats, Floats]:
        """See `Model.solve_adjoint`."""
        adjoint = self._solve(shares, transpose=True)
        offsets = adjoint.T @ self._test_lift(self.lifted, self.data).galerkin
        return (self._present_sources()[0] @ adjoint).T, offsets

    def _estimate(self, tested: Tested, coefficients: Floats, lifted: Lifted | None) -> Floats:
        weights = self.expansion.weights()
        residuals = (
            tested.sketch - np.tensordot(weights, self._projection.sketches, 1) @ coefficients
        )
        sizes = self.monitor.sizes(coefficients, lifted.sketch if lifted else 0)
        relative = np.linalg.norm(residuals, axis=0) / np.where(sizes > 0, sizes, np.inf)
        return np.hypot(self._present_ratio() * relative, self.expansion.misfit)

    def _present_ratio(self) -> float:
        """Interpolate the calibration, by Shepard's method on a logarithmic scale."""
        parameters, (units, ratios, _) = self.expansion.parameters, self.calibration
        weights = 1 / (np.square(units - parameters.to_unit(parameters.values)).sum(axis=1) + 1e-3)
        return float(np.exp(weights @ np.log(ratios) / weights.sum()))

    def _solve(self, shares: Floats, *, transpose: bool = False) -> Floats:
        comm, weights, scales = self.operator.comm, self.expansion.weights(), self._scales[:, None]

        def factor() -> CoarseSolver:
            matrix = self.system.pattern.as_matrix(
                weights @ self._projection.entries * self._entry_scales
            )
            return CoarseSolver(comm, matrix, self.settings.coarse_options, self.system.centres)

        try:
            solver = self._cached("solver", weights.tobytes(), factor)
            return scales * solver.solve(scales * total(comm, shares), transpose=transpose)
        except SolverError as error:
            raise SLODError(
                f"the coarse system could not be solved at the parameters "
                f"{self.expansion.parameters.values.tolist()}: {error}. Check that the problem is "
                "well posed there, and loosen or remove any coarse_options"
            ) from None

    def _test_blocks(self, load: Floats) -> Tested:
        return Tested(
            self.test(load)[:, None], total(self.operator.comm, self._probes.test(load))[:, None]
        )

    def _test_moments(self, moments: Floats) -> Tested:
        galerkin, sketch = self._present_sources()
        return Tested(galerkin.T @ moments, total(self.operator.comm, sketch.T @ moments))

    def _present_sources(self) -> tuple[sparse.csr_array, Floats]:
        """Return BᵀΦ and BᵀW for the present loads B, with zeros for the trained sources."""
        weights = self.expansion.load_weights()

        def combine() -> tuple[sparse.csr_array, Floats]:
            entries, sketch = (np.tensordot(weights, each, 1) for each in self._sources)
            return self.basis.as_matrix(entries), sketch

        return self._cached("sources", weights.tobytes(), combine)

    def _test_lift(self, lifted: Lifted | None, data: BoundaryData | None) -> Tested:
        """Return the products with F − A(μ)ψ, for the Neumann and Robin load F and a lift ψ."""
        if lifted is None:
            return Tested(np.zeros((self.basis.size, 1)), np.zeros((self._probes.count, 1)))

        def test_terms() -> list[Floats]:
            terms = map(self._test_blocks, self._lift_terms(lifted, data))
            return [np.array(each) for each in zip(*terms, strict=True)]

        terms = (
            self._cached("lift", self._lifts_made, test_terms)
            if lifted is self.lifted
            else test_terms()
        )
        return Tested(*(np.tensordot(self.expansion.weights(), each, 1) for each in terms))

    def _lift_terms(self, lifted: Lifted, data: BoundaryData | None) -> Iterator[Floats]:
        load = np.zeros_like(lifted.lift.values)
        if data:
            load[:, : data.loads.shape[1]] = data.loads
        return (load - each.apply(lifted.lift.values) for each in self._fine)

    def _test_polynomials(self, elements: Elements) -> tuple[Floats, Floats]:
        """Return BᵀΦ by the basis' entries, and BᵀW, for the polynomials' loads of one term."""
        basis, interiors, count = self.basis, self.interiors, self.interiors.polynomials.count
        entries = np.zeros((len(basis.pieces), interiors.count))
        sketch = np.zeros((len(interiors.rows), interiors.count, self._probes.count))
        for cell, rows in basis.by_cell():
            loads = elements.integrals(np.array([cell]))[0]
            entries[rows, :count] = (
                basis.traces[basis.pieces[rows]] @ interiors.reduce(loads, slice(cell, cell + 1))[0]
            )
            sketch[cell, :count] = loads[0].T @ self._probes.on(cell)
        return entries, sketch.reshape(-1, self._probes.count)

    def _cached(self, name: str, key: Hashable, make: Any) -> Any:
        """Return ``make()``, which is called again only for a new key."""
        if name not in self._cache or self._cache[name][0] != key:
            self._cache.pop(name, None)  # The old one may be large.
            self._cache[name] = key, make()
        return self._cache[name][1]


def _add(first: Tested, second: Tested) -> Tested:
    return Tested(first.galerkin + second.galerkin, first.sketch + second.sketch)


class ParametricSolution:
    """One source's solution at the present parameters. Its error estimate is a single number."""

    def __init__(self, model: ParametricModel, load: Load, method: str) -> None:
        self.model = model
        self._lifted = model.lift_for(load)
        self._coefficients, self._error = model.solve_load(load, self._lifted, method)
        self.error_sums = np.array([self._error, 0.0])

    @functools.cached_property
    def blocks(self) -> Floats:
        """Its values."""
        return self.model.blocks(self._coefficients, self._lifted)

    def rough_error(self) -> float:
        """Return the estimated relative error."""
        return self._error
