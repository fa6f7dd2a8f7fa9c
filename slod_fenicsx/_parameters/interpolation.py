"""Empirical interpolation of the operator in the parameters.

The operator is linear in its `Features` φ(μ). So if φ(μ) ≈ Σ θ_q(μ) φ(μ_q), then A(μ) ≈ Σ θ_q(μ)
A(μ_q), exactly so if the dependence is affine. A greedy search picks the points μ_q, and θ is
fitted to the features at a few sites (Barrault, Maday, Nguyen and Patera, 2004).
"""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import linalg

from .._equation.equation import Equation
from .._equation.operator import Operator
from .._support.progress import log
from .._support.typing import Floats, Ints
from .expansion import Expansion
from .features import DIFFUSION, LOAD, REACTION, VELOCITY, Features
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
    """An `Expansion` in the operators at some values of the parameters."""

    has_parameters = True

    def __init__(
        self, equation: Equation, parameters: Parameters, interpolant: Interpolant | None = None
    ) -> None:
        self._equation, self.parameters = equation, parameters
        centre = parameters.from_unit(np.full(parameters.box.shape[1], 0.5))
        with parameters.at(centre):
            operator = equation.create_operator()
        self._features = Features(equation, operator, parameters)
        self.interpolant = interpolant = interpolant or _find_interpolant(
            equation, self._features, parameters, centre
        )
        self.count, self.weighs_loads = len(interpolant.points), bool(interpolant.flags[0])
        if interpolant.flags[1] != 1:
            with parameters.at(centre):
                operator = equation.create_operator(float(interpolant.flags[1]))
        super().__init__(operator)
        self._followed = parameters.constants
        self._singular: Operator | None = None
        # θ = e₀ + (−Σδ, δ), so that it sums to 1 and all that does not vary stays exact.
        self._differences = interpolant.snapshots[:, 1:] - interpolant.snapshots[:, :1]
        self._fit = np.linalg.pinv(self._differences, rcond=0)
        self._fitted: tuple[bytes, Floats, float] = b"", np.empty(0), 0.0

    def term(self, number: int) -> Operator:
        """See `Expansion.term`."""
        with self.parameters.at(self.interpolant.points[number]):
            operator = self._equation.create_operator()
        if number == 0:
            self._singular = operator if operator.singularity else None
        return operator

    @property
    def is_singular(self) -> bool:
        """Whether the steady problem has no unique solution, once the first term has been made."""
        return self._singular is not None

    def weights(self) -> Floats:
        """See `Expansion.weights`."""
        return self._fit_present()[0]

    @property
    def misfit(self) -> float:
        """The root mean square of the relative errors that the present θ leaves in the features."""
        return self._fit_present()[1]

    def matches_problem(self) -> bool:
        """Tell whether the problem has the features that a saved interpolant recorded."""
        features = self._features.kinds.shape[1] * max(1, len(self.interpolant.sites))
        if self.interpolant.rows.max(initial=0) >= features:
            return False
        for point, snapshot in zip(
            self.interpolant.points, self.interpolant.snapshots.T, strict=True
        ):
            with self.parameters.at(point):
                if not np.allclose(self._read(), snapshot, rtol=TOLERANCE**2, atol=TOLERANCE**2):
                    return False
        return True

    def check_steady(self) -> None:
        """See `Expansion.check_steady`. The first term stands for all values of the parameters."""
        if self._singular:
            self._singular.check_steady()

    def check_current(self, *, glance: bool = False) -> None:
        """See `Expansion.check_current`. The parameters may change within their ranges."""
        super().check_current(glance=glance)
        self.parameters.check_inside()

    def _read(self) -> Floats:
        return (
            self._features.at(self.interpolant.sites).ravel()[self.interpolant.rows]
            / self.interpolant.scales
        )

    def _fit_present(self) -> tuple[Floats, float]:
        if (key := self.parameters.values.tobytes()) != self._fitted[0]:
            change = self._read() - self.interpolant.snapshots[:, 0]
            shares = self._fit @ change
            misfit = np.linalg.norm(change - self._differences @ shares) / np.sqrt(len(change) or 1)
            self._fitted = key, np.append(1 - shares.sum(), shares), float(misfit)
        return self._fitted[1:]


def _find_interpolant(
    equation: Equation, features: Features, parameters: Parameters, centre: Floats
) -> Interpolant:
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
    flow = _mean_flow(table[:, (kinds == VELOCITY) & (sites[:, :1] == 0)])
    scales = _find_scales(table, kinds, sites[:, 0])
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


def _find_scales(table: Floats, kinds: Ints, groups: Ints) -> Floats:
    """Return the size against which each feature's error counts, shape (sites, features)."""
    scales = np.ones(kinds.shape)
    for kind in DIFFUSION, VELOCITY, REACTION:
        sizes = np.array([np.abs(each * (kinds == kind)).max(axis=1) for each in table])
        size = sizes.min(axis=0) if kind == DIFFUSION else sizes.max(axis=0)
        if kind != DIFFUSION:
            size = np.maximum(
                size, (np.bincount(groups, size) / np.maximum(np.bincount(groups), 1))[groups]
            )
        scales = np.where((kinds == kind) & (size[:, None] > 0), size[:, None], scales)
    return scales


def _mean_flow(velocities: Floats) -> float:
    """Return the factor of the central velocity, the first, that is nearest to the mean of all.

    It is 1 unless the flow turns far. One that turns all the way round leaves pure diffusion.
    """
    central = velocities[0]
    share = float(velocities.mean(axis=0) @ central / (central @ central)) if central.any() else 1.0
    return 1.0 if share > 0.5 else max(0.0, round(share - 0.05, 1))
