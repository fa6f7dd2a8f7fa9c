"""The steady problem at the present parameters, by Galerkin's method in a trained space.

Adjoint probes would take fine solves for each value. So the estimate is the residual's L² norm,
scaled to the true errors of samples. The space's solution for the residual's moments, and what the
interpolation misses, raise a suspicion beside it; the error is then measured.
"""

import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._equation.boundary_terms import BoundaryData
from .._equation.operator import Operator
from .._files.hdf5 import Tables
from .._iteration.skeleton import Correction
from .._iteration.two_level import TwoLevel
from .._parameters.interpolation import Interpolation
from .._responses.interiors import Interiors
from .._sources.sources import Load, Source
from .._support.arrays import lengths
from .._support.exceptions import SLODError
from .._support.parallel import total
from .._support.recent import Recent
from .._support.refinement import SolverError
from .._support.typing import Floats
from .model import Answers, Lifted, Model
from .projection import ProjectedTerms, Projection, Tested, create_probes


class Calibration(NamedTuple):
    """What the samples that were held back showed.

    Attributes:
        units: Their parameters in unit coordinates, as rows.
        ratios: The true error over the relative residual, at each.
    """

    units: Floats
    ratios: Floats


class ParametricModel(Model):
    """A `Model` that solves with K(μ) = Σ θ_q(μ) ΦᵀA_qΦ. Its lifts are those of the reference.

    All calls are collective.

    Attributes:
        calibration: Turns residuals into errors.
        iterations: Keeps the iteration of the last parameters.
    """

    expansion: Interpolation

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        expansion = self.expansion
        self.calibration = Calibration(np.zeros((1, expansion.parameters.box.shape[1])), np.ones(1))
        self._first_term = expansion.term(0)
        terms = [expansion.term(number).stiffness() for number in range(expansion.count)]
        first = np.eye(1, len(terms))[0]
        self._projection = Projection(
            ProjectedTerms(weakref.proxy(self), terms, create_probes(self.operator), first)
        )
        tested = [self._test_polynomials(number) for number in range(len(expansion.load_weights()))]
        entries, sketches, self._source_moments = zip(*tested, strict=True)
        self._sources = (np.array(entries), np.array(sketches))
        self._present_sources = Recent[Any]()
        self.iterations = Recent[TwoLevel]()
        self._corrections = Recent[Correction]()
        self._of_data = Recent[Any]()
        self._data_terms()  # So that the first answer does no work on the fine mesh either.

    @property
    def iteration(self) -> TwoLevel:
        """See `Model.iteration`."""

        def create() -> TwoLevel:
            interiors = Interiors(self.equation.current_operator(), self.interiors.polynomials)
            correction = self._present_correction()
            return TwoLevel(interiors, lambda: correction)

        return self.iterations.get(self.expansion.version, create)

    def family(self) -> Tables:
        """See `Model.family`."""
        parameters = self.expansion.parameters
        held_back = {f"held_back_{name}": each for name, each in self.calibration._asdict().items()}
        return (
            self.expansion.interpolant._asdict()
            | {"places": parameters.places, "box": parameters.box}
            | held_back
        )

    def read(self, source: Source) -> Load:
        """See `Model.read`."""
        return source.split(self._loading_operator(), self.interiors)._replace(data=self.data)

    def solve_load(self, load: Load, lifted: Lifted | None, method: str) -> Answers:
        """Return c for u = ψ + Φc, with the load's lift ψ."""
        rest = self._test_lift(lifted, load.data)
        if load.blocks is not None:
            rest = rest.plus(self._projection.test_all(load.blocks))
        states = None if method == "slod_galerkin" else self._solve_projected(load, lifted, method)
        return self._answer(load.moments.reshape(-1, 1), rest, lifted, states)

    def solve_columns(self, moments: Floats) -> Answers:
        """See `Model.solve_columns`."""
        return self._answer(moments, self._test_lift(self.lifted, self.data), self.lifted, None)

    def prepare(self, tested: Floats) -> Callable[[Floats], Answers]:
        """See `Model.prepare`. The estimate takes a solve for each source."""

        def answer(moments: Floats) -> Answers:
            found = self.solve_columns(moments)
            return found._replace(values=total(self.operator.comm, tested.T @ found.values))

        return answer

    def _answer(
        self, moments: Floats, rest: Tested, lifted: Lifted | None, states: Floats | None
    ) -> Answers:
        """Solve for polynomial sources and another load, unless the states are known; and judge."""
        projection = self._projection
        comm = self.operator.comm
        weights = self.expansion.load_weights()
        matrix, scales = projection.matrix(self.expansion.weights()), projection.scales[:, None]

        def combine() -> tuple[sparse.csr_array, Floats]:
            entries, sketch = (np.tensordot(weights, each, 1) for each in self._sources)
            return self.basis.as_matrix(entries), sketch

        loads, probed = self._present_sources.get(weights.tobytes(), combine)
        if states is None:
            states = self._solve(scales * (loads.T @ moments) + rest.galerkin[:, None])
        residuals = total(comm, probed @ moments) + rest.sketch[:, None] - matrix.sketch @ states
        sizes = self.size_of(scales * states, lifted)
        sizes = np.where(sizes > 0, sizes, np.inf)
        errors = self._present_ratio() * lengths(residuals) / sizes
        # A slow mode, as in a nearly singular problem, has a small residual but large moments.
        worst = errors.argmax()
        left = rest.moments - matrix.moments @ states[:, worst]
        left += weights @ [each @ moments[:, worst] for each in self._source_moments]
        far = self._solve(
            projection.test_sources(total(comm, left)[self.moments.own_rows])[:, None]
        )
        suspicion = max(self.size_of(scales * far, None)[0] / sizes[worst], self.expansion.misfit)
        return Answers(scales * states, errors, float(suspicion))

    def _solve_projected(self, load: Load, lifted: Lifted | None, method: str) -> Floats:
        """Solve for the source's polynomial part, by Galerkin's method or by collocation."""
        cells = Interiors(self._loading_operator(), self.interiors.polynomials)
        projection = self._projection
        moments = load.moments[:, : cells.count]
        rest = cells.load_of(moments + (0 if load.spread is None else cells.moments(load.spread)))
        tested = projection.test_all(rest + (0 if load.narrow is None else load.narrow))
        tested = tested.plus(self._test_lift(lifted, load.data))
        if method == "slod":
            return self._solve(tested.galerkin[:, None])
        moments = total(self.operator.comm, tested.moments)[self.moments.own_rows, None]
        return self._present_correction().balance.solve(moments)

    def _loading_operator(self) -> Operator:
        """Under SUPG a load is that of the present operator."""
        return self.equation.current_operator() if self.expansion.weighs_loads else self._first_term

    def _present_correction(self) -> Correction:
        weights = self.expansion.weights()
        return self._corrections.get(
            weights.tobytes(), lambda: self._projection.correction(weights)
        )

    def _present_ratio(self) -> float:
        """Interpolate the calibration, by Shepard's method on a logarithmic scale."""
        parameters, (units, ratios) = self.expansion.parameters, self.calibration
        weights = 1 / (np.square(units - parameters.to_unit(parameters.values)).sum(axis=1) + 1e-3)
        return float(np.exp(weights @ np.log(ratios) / weights.sum()))

    def _solve(self, shares: Floats) -> Floats:
        weights = self.expansion.weights()
        try:
            return self._projection.solve(weights, weights, 0, total(self.operator.comm, shares))
        except SolverError as error:
            raise SLODError(
                f"the coarse system could not be solved at the parameters "
                f"{self.expansion.parameters.values.tolist()}: {error}. Check that the problem is "
                "well posed there, and loosen or remove any coarse_options"
            ) from None

    def _test_lift(self, lifted: Lifted | None, data: BoundaryData | None) -> Tested:
        """Return the products with F − A(μ)ψ, for the Neumann and Robin load F and a lift ψ."""
        if lifted is None:
            size = self.basis.size
            return Tested(np.zeros(size), np.zeros(self._projection.probes.count), np.zeros(size))
        terms = self._data_terms() if lifted is self.lifted else self._test_terms(lifted, data)
        return Tested(*(self.expansion.weights() @ each for each in terms))

    def _data_terms(self) -> list[Floats]:
        return self._of_data.get(self.lifts_made, lambda: self._test_terms(self.lifted, self.data))

    def _test_terms(self, lifted: Lifted | None, data: BoundaryData | None) -> list[Floats]:
        """Return those products with a row for each term of A(μ)."""
        if lifted is None:
            return []
        projection, values = self._projection, lifted.lift.values
        load = self.operator.cells.as_blocks(data.loads) if data else 0
        terms = (projection.test_all(load - each.apply(values)) for each in projection.terms)
        return [np.array(each) for each in zip(*terms, strict=True)]

    def _test_polynomials(self, number: int) -> tuple[Floats, Floats, sparse.csr_array]:
        """Return BᵀΦ by the basis' entries, WᵀB and ΠB, for the polynomials' loads of one term."""
        basis, interiors = self.basis, self.interiors
        elements = self.expansion.term(number).elements(interiors.polynomials)
        loads = np.zeros((*self.operator.cells.masses.shape, interiors.polynomials.count))
        entries = np.zeros((len(basis.pieces), interiors.count))
        unused = interiors.count - loads.shape[2]
        for cell, rows in basis.by_cell():
            loads[cell] = elements.integrals(np.array([cell]))[0][0]
            reduced = interiors.reduce(loads[cell][None], slice(cell, cell + 1))[0]
            entries[rows, : loads.shape[2]] = basis.traces[basis.pieces[rows]] @ reduced
        return entries, *self._projection.tables.prepare_sources(
            lambda cell: np.pad(loads[cell], ((0, 0), (0, unused)))
        )
