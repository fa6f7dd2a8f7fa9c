"""Empirical interpolation of the operator in the parameters.

The operator is linear in its `Features` φ(μ). So if φ(μ) ≈ Σ θ_q(μ) φ(μ_q), then A(μ) ≈ Σ θ_q(μ)
A(μ_q), exactly so if the dependence is affine. A greedy search picks the points μ_q, and θ is
fitted to the features at a few sites (Barrault, Maday, Nguyen and Patera, 2004).
"""

import functools
import itertools
from collections.abc import Iterator
from contextlib import AbstractContextManager
from typing import NamedTuple

import numpy as np
from scipy import linalg

from .._equation.equation import Equation
from .._equation.operator import Operator
from .._forms.operator import FormOperator
from .._support.progress import log
from .._support.rounding import HALF_PRECISION, NEGLIGIBLE
from .._support.typing import Floats, Ints
from .expansion import Expansion
from .features import LOAD, VELOCITY, Features
from .form_features import FormFeatures
from .parameters import Parameters

# The search ends at this relative error of the features, or at this many terms.
TOLERANCE, MOST_TERMS = 2e-4, 40

# It picks the μ_q from this many points for each parameter.
CANDIDATES = 100

# θ is fitted at this many times as many features as there are terms; the misfit shows its error.
OVERSAMPLING = 3


class Interpolant(NamedTuple):
    """All that fixes an interpolation, as a saved space keeps it.

    Attributes:
        points: The μ_q, as rows.
        sites: Where the features are read.
        rows: Those that are used, as places in the sites' flattened features.
        scales: What each of them is divided by.
        snapshots: Their scaled values at each μ_q, as columns.
        flags: Whether the loads depend on μ; and the factor of the reference operator's velocity.
    """

    points: Floats
    sites: Ints
    rows: Ints
    scales: Floats
    snapshots: Floats
    flags: Floats


class Interpolation(Expansion):
    """An `Expansion` in the operators at some values of the parameters.

    A saved space brings its ``interpolant``, or at least the ``flow`` of its reference operator.
    """

    has_parameters = True

    def __init__(
        self,
        equation: Equation,
        parameters: Parameters,
        interpolant: Interpolant | None = None,
        flow: float | None = None,
    ) -> None:
        self._equation, self.parameters = equation, parameters
        centre = parameters.from_unit(np.full(parameters.box.shape[1], 0.5))
        with parameters.at(centre):
            operator = equation.create_operator()
        self._features = (
            FormFeatures(operator, parameters)
            if isinstance(operator, FormOperator)
            else Features(equation, parameters)
        )
        survey = _survey(self._features, parameters, centre)
        interpolant = interpolant or _find_interpolant(equation, survey)
        self.count, self.weighs_loads = len(interpolant.points), bool(interpolant.flags[0])
        flow = float(interpolant.flags[1]) if flow is None else flow
        self.interpolant = interpolant._replace(flags=np.array([self.weighs_loads, flow]))
        if flow != 1:
            with parameters.at(centre):
                operator = equation.create_operator(flow)
        super().__init__(operator)
        self._followed = parameters.constants
        # θ is fitted at the first sites. The others show an event that the search did not sample.
        self._sites, self._scales = np.vstack([interpolant.sites, survey.sites]), survey.scales
        self._at_points = np.empty((self.count, len(self._sites), survey.scales.shape[1]))
        for values, point in zip(self._at_points, interpolant.points, strict=True):
            with parameters.at(point):
                values[:] = self._features.at(self._sites)
        self._posed = b""
        # θ = e₀ + (−Σδ, δ), so that it sums to 1 and all that does not vary stays exact.
        self._differences = interpolant.snapshots[:, 1:] - interpolant.snapshots[:, :1]
        self._fit = np.linalg.pinv(self._differences, rcond=0)
        self._fitted: tuple[bytes, Floats, float] = b"", np.empty(0), 0.0

    def term(self, number: int) -> Operator:
        """See `Expansion.term`."""
        with self.parameters.at(self.interpolant.points[number]):
            return self._equation.create_operator()

    def of(self, equation: Equation) -> "Interpolation":
        """See `Expansion.of`. The sites are quadrature points, so they are searched anew."""
        return Interpolation(equation, self.parameters, flow=float(self.interpolant.flags[1]))

    def witnesses(self) -> Iterator[Operator]:
        """See `Expansion.witnesses`. These are at two corners and at a point of no symmetry."""
        parameters = self.parameters
        for point in *parameters.box, parameters.from_unit(parameters.halton(1)[0]):
            with parameters.at(point):
                operator = self._equation.create_operator()
            yield operator

    def weights(self) -> Floats:
        """See `Expansion.weights`."""
        return self._fit_present()[0]

    @property
    def version(self) -> bytes:
        """See `Expansion.version`."""
        return self.parameters.values.tobytes()

    def corners(self) -> list[AbstractContextManager[None]]:
        """See `Expansion.corners`."""
        units = itertools.product((0, 1), repeat=self.parameters.box.shape[1])
        points = self.parameters.from_unit(np.array(list(itertools.islice(units, 16))))
        return list(map(self.parameters.at, points))

    def centre(self) -> AbstractContextManager[None]:
        """See `Expansion.centre`."""
        return self.parameters.at(self.interpolant.points[0])

    @property
    def misfit(self) -> float:
        """The root mean square of the relative errors that the present θ leaves at a site."""
        return self._fit_present()[1]

    def matches_problem(self) -> bool:
        """Tell whether the problem has the features that a saved interpolant recorded."""
        if self.interpolant.rows.max(initial=0) >= self._at_points[0].size:
            return False
        found = self._at_points.reshape(self.count, -1)[:, self.interpolant.rows]
        scaled, saved = found / self.interpolant.scales, self.interpolant.snapshots.T
        return np.allclose(scaled, saved, rtol=TOLERANCE**2, atol=TOLERANCE**2)

    def check_steady(self) -> None:
        """See `Expansion.check_steady`. That takes fine work only if 1ᵀA·1 nearly vanishes."""
        if (key := self.version) != self._posed and (self.reference.singularity or self._is_closed):
            self._equation.current_operator().check_steady()
        self._posed = key

    @property
    def _is_closed(self) -> bool:
        """Whether 1ᵀA·1 nearly vanishes on a part with no Dirichlet node."""
        if not len(self.reference.floating_parts):
            return False
        weights = self.weights()
        unexplained = max(HALF_PRECISION, TOLERANCE * (self.misfit > NEGLIGIBLE), self.misfit)
        net, gross = weights @ self._outflows[0], np.abs(weights) @ self._outflows[1]
        return bool((np.abs(net) <= unexplained * gross).any())

    @functools.cached_property
    def _outflows(self) -> Floats:
        """Each term's `Operator.outflows`, in the middle axis."""
        return np.stack([self.term(number).outflows() for number in range(self.count)], axis=1)

    def check_current(self, *, glance: bool = False) -> None:
        """See `Expansion.check_current`. The parameters may change within their ranges."""
        super().check_current(glance=glance)
        self.parameters.check_inside()

    def _fit_present(self) -> tuple[Floats, float]:
        if (key := self.version) != self._fitted[0]:
            _, sites, rows, scales, snapshots, _ = self.interpolant
            values = self._features.at(self._sites)
            shares = self._fit @ (values.ravel()[rows] / scales - snapshots[:, 0])
            weights = np.append(1 - shares.sum(), shares)
            fitted = np.tensordot(weights, self._at_points, 1)[len(sites) :]
            errors = (values[len(sites) :] - fitted) / np.maximum(self._scales, np.abs(fitted))
            misfit = np.linalg.norm(errors) / np.sqrt(len(errors))
            self._fitted = key, weights, float(np.nan_to_num(misfit, nan=np.inf, posinf=np.inf))
        return self._fitted[1:]


class _Survey(NamedTuple):
    """The features at many values of the parameters; ``table`` has an axis for these first."""

    points: Floats
    sites: Ints
    kinds: Ints
    table: Floats
    scales: Floats


def _survey(features: Features | FormFeatures, parameters: Parameters, centre: Floats) -> _Survey:
    count, sites = parameters.box.shape[1], features.choose_sites()
    corners = list(itertools.islice(itertools.product((0.0, 1.0), repeat=count), CANDIDATES))
    spread = np.clip(1.1 * parameters.halton(CANDIDATES * min(count, 3)) - 0.05, 0, 1)
    points = np.vstack([centre, parameters.from_unit(np.vstack([spread, corners]))])
    table: Floats = np.empty((len(points), len(sites), features.kinds.shape[1]))
    for values, point in zip(table, points, strict=True):
        with parameters.at(point):
            values[:] = features.at(sites)
        if not np.isfinite(values).all():
            raise ValueError(
                f"parameters must give finite coefficients, but {point.tolist()} do not"
            )
    kinds = features.kinds[sites[:, 0]]
    return _Survey(points, sites, kinds, table, features.find_scales(table, sites))


def _find_interpolant(equation: Equation, survey: _Survey) -> Interpolant:
    points, sites, kinds, table, scales = survey
    flow = _mean_flow(table[:, (kinds == VELOCITY) & (sites[:, :1] == 0)])
    table = (table / scales).reshape(len(points), -1)
    varying = np.flatnonzero(np.ptp(table, axis=0) > TOLERANCE**2)
    weighs_loads = (kinds.ravel()[varying] == LOAD).any()

    # Each step takes the point that is interpolated worst, and projects it out of the others.
    rest, chosen, modes = table[:, varying] - table[0, varying], [0], []
    while (errors := np.abs(rest).max(axis=1, initial=0)).max() > TOLERANCE:
        if len(chosen) == MOST_TERMS:
            break
        chosen.append(int(errors.argmax()))
        modes.append(rest[chosen[-1]] / np.linalg.norm(rest[chosen[-1]]))
        rest -= np.outer(rest @ modes[-1], modes[-1])
    log(
        equation.meshes.comm,
        "%d operators interpolate all others to %.0e",
        len(chosen),
        errors.max(),
    )

    # Pivoted QR picks the features that determine θ best, and then the next best.
    rows, left = [np.empty(0, np.int64)], np.arange(len(varying))
    for _ in range(OVERSAMPLING):
        if modes and len(left):
            pivots = linalg.qr(np.array(modes)[:, left], mode="r", pivoting=True)[1]
            rows, left = [*rows, left[pivots[: len(modes)]]], left[pivots[len(modes) :]]
    # Where the search has left most, the misfit is most likely to show.
    worst = np.abs(rest).argmax(axis=1)[errors > TOLERANCE] if len(varying) else 0 * varying
    used = varying[np.union1d(np.concatenate(rows), worst)]
    kept, places = np.unique(used // kinds.shape[1], return_inverse=True)
    rows_kept = places * kinds.shape[1] + used % kinds.shape[1]
    return Interpolant(
        points[chosen],
        sites[kept],
        rows_kept,
        scales.ravel()[used],
        table[chosen][:, used].T,
        np.array([weighs_loads, flow]),
    )


def _mean_flow(velocities: Floats) -> float:
    """Return the factor of the central velocity, the first, that is nearest to the mean of all.

    It is 1 unless the flow turns far. One that turns all the way round leaves pure diffusion.
    """
    central = velocities[0]
    share = float(velocities.mean(axis=0) @ central / (central @ central)) if central.any() else 1.0
    return 1.0 if share > 0.5 else max(0.0, round(share - 0.05, 1))
