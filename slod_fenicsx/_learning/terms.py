"""Fine matrices that follow the Constants, as sums Σ θ_q T_q of a few that stay fixed."""

import copy
import functools
import itertools
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any

import numpy as np
from dolfinx import fem
from ufl.classes import Expr

from .._equation.cell_matrices import CellMatrices
from .._interface.cells import Cells
from .._interface.probes import Probes
from .._support.constants import constants_at
from .._support.parallel import check_same, total
from .._support.rounding import ROUNDING
from .._support.typing import Floats
from .factors import Factors

# The fine matrices of one kind that are kept. It is well below the number of random projections.
MOST_TERMS = 12

# A sum that is this close to a matrix stands for it.
EXACT = 100 * ROUNDING


class Term:
    """A fine matrix T. Creating one is collective.

    Attributes:
        number: Unlike that of any other.
        matrix: It takes flattened blocks to their shares of the product.
        row_norms: The sums of magnitudes in its rows, as shares too.
        densities: 1ᵀT·1 on each coarse cell, over its volume.
        sums: T·1 and Tᵀ·1 over each node's mass, with the 1 of each component in the last axis.
        dip: The least ratio of a row's norm to its node's mass times that density, at most 1.
    """

    _numbers = itertools.count()

    def __init__(self, coarse: Cells, matrices: CellMatrices) -> None:
        self.number, self.matrix = next(self._numbers), matrices.joined()
        self.row_norms = matrices.row_norms()
        ones, shape = coarse.ones.reshape(-1, coarse.components), coarse.ones.shape
        shares = [(each @ ones).reshape(shape) for each in (self.matrix, self.matrix.T)]
        own = shares[0].sum(axis=(1, 2)) / coarse.masses.sum(axis=1)
        self.sums = np.array([coarse.add_up(each) for each in shares])
        self.sums *= np.abs(self.sums) > EXACT * coarse.add_up(self.row_norms)[..., None]
        self.sums /= coarse.add_up(coarse.masses)[..., None]
        masses = coarse.add_up(np.abs(own)[:, None] * coarse.masses)
        ratios = coarse.add_up(self.row_norms) / np.where(masses > 0, masses, 1)
        self.densities = coarse.gather(own)
        self.dip = float(coarse.gather(ratios.min(axis=1, where=coarse.is_real, initial=1)).min())

    @functools.cached_property
    def transposed(self) -> "Term":
        """Tᵀ, which shares its entries. T's rows stand for its own, as a guide to their size."""
        other = copy.copy(self)
        other.number, other.matrix = next(self._numbers), self.matrix.T
        return other


Sum = dict[Term, float]


def combine(parts: Iterable[tuple[float, Sum]]) -> Sum:
    """Return a linear combination of sums."""
    whole: Sum = {}
    for factor, each in parts:
        for term, weight in each.items() if factor else ():
            whole[term] = whole.get(term, 0.0) + factor * weight
    return whole


def key_of(matrix: Sum) -> Hashable:
    """Return what is equal for equal sums, and keeps no matrix alive."""
    return tuple((term.number, weight) for term, weight in matrix.items())


def apply_sum(matrix: Sum, values: Floats) -> Floats:
    """Return the shares of a sum's product with flattened blocks."""
    products = (weight * (term.matrix @ values) for term, weight in matrix.items())
    return sum(products, np.zeros(len(values)))


class TermSpan:
    """The span of the last few matrices of one kind. All calls are collective.

    A matrix T is known by WᵀDTz, for random W and z, and a scaling D that makes all rows alike.

    Attributes:
        dropped: How many terms have had to make room.
    """

    def __init__(self, coarse: Cells) -> None:
        self._coarse, self._trial = coarse, coarse.is_real * coarse.noise(0)
        self._probes: Probes | None = None
        self._signatures: dict[Term, Floats] = {}
        self.dropped = 0

    def express(self, matrices: CellMatrices) -> Sum:
        """Return a matrix as a sum of the terms. If it is none, it joins them."""
        coarse, known = self._coarse, self._signatures
        if self._probes is None:
            norms = coarse.add_up(matrices.row_norms())
            self._probes = Probes(coarse, (norms > 0) / np.where(norms > 0, norms, 1))
        signature = total(coarse.comm, self._probes.test(matrices.apply(self._trial)))
        scales = np.full(len(signature), np.abs(signature).max())
        for terms in [[each] for each in known] + [list(known)]:
            weights = _fit(np.array([known[each] for each in terms]), signature, scales)
            if weights is not None:
                return dict(zip(terms, weights.round(15).tolist(), strict=True))
        if len(known) == MOST_TERMS:
            del known[next(iter(known))]
            self.dropped += 1
        known[term := Term(coarse, matrices)] = signature
        return {term: 1.0}


class Followed:
    """Some fine matrices, at the present values of the Constants. All calls are collective.

    They are assembled for new values, unless they are linear in factors that the UFL shows, and
    those are a combination of earlier ones.

    Args:
        coarse: The coarse cells.
        parts: Holders of ``inputs``, each with its expressions in which the matrices are linear.
        assemble: Returns the matrices.

    Attributes:
        constants: Those among the inputs.
    """

    def __init__(
        self,
        coarse: Cells,
        parts: Sequence[tuple[Any, Sequence[Expr | None]]],
        assemble: Callable[[], list[Sum]],
    ) -> None:
        self._comm, self._assemble = coarse.comm, assemble
        self._parts = [(set(map(id, holder.inputs)), own) for holder, own in parts]
        inputs = (each for holder, _ in parts for each in holder.inputs)
        self._constants = {id(each): each for each in inputs if isinstance(each, fem.Constant)}
        self.constants = list(self._constants.values())
        self._varying: set[int] = set()
        self._factors, self._values = Factors([], []), self._read()
        self._known: list[tuple[Floats, list[Sum]]] = []
        self._present: list[Sum] = []

    def present(self) -> list[Sum]:
        """Return the matrices. That is the same object until a Constant changes."""
        values = self._read()
        check_same(self._comm, **{"the Constants in the coefficients": list(values.values())})
        if values != self._values or not self._present:
            changed = {key for key in values if values[key] != self._values[key]}
            if not changed <= self._varying:
                self._vary(changed)
            self._present, self._values = self._find(), values
        return self._present

    def _read(self) -> dict[int, bytes]:
        return {key: each.value.tobytes() for key, each in self._constants.items()}

    def _vary(self, changed: set[int]) -> None:
        self._varying |= changed
        expressions = [each for keys, own in self._parts if keys & self._varying for each in own]
        self._factors = Factors(expressions, [self._constants[key] for key in self._varying])
        self._known = []
        if self._present:  # The last matrices stay known, by their factors of the new kind.
            with constants_at(self.constants, map(np.frombuffer, self._values.values())):
                self._known = [(self._factors.evaluate(), self._present)]

    def _find(self) -> list[Sum]:
        factors, rows = self._factors.evaluate(), np.array([row for row, _ in self._known])
        # Assembling checks the coefficients, which a new sign may have made invalid.
        if self._factors.exist and any((np.sign(row) == np.sign(factors)).all() for row in rows):
            scales = np.maximum(np.abs(factors), np.abs(rows).max(axis=0) / 100)
            if (weights := _fit(rows, factors, scales)) is not None:
                columns = zip(*(sums for _, sums in self._known), strict=True)
                return [combine(zip(weights.tolist(), each, strict=True)) for each in columns]
        sums = self._assemble()
        if self._factors.exist:
            self._known = [*self._known[1 - 2 * MOST_TERMS :], (factors, sums)]
        return sums


def _fit(rows: Floats, wanted: Floats, scales: Floats) -> Floats | None:
    """Return weights with which some rows add up to a vector, but for rounding; or None."""
    if not len(rows) or not np.isfinite(wanted).all():
        return None
    rows, wanted = (each / np.where(scales > 0, scales, 1) for each in (rows, wanted))
    weights = np.linalg.lstsq(rows.T, wanted, rcond=EXACT / 10)[0]
    errors = np.abs(weights @ rows - wanted) + np.finfo(float).eps * np.abs(weights) @ np.abs(rows)
    return weights if errors.max() <= EXACT else None
