"""A step's source and boundary values, tested with a learned basis once for each profile."""

import functools
import weakref
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._equation.parts import Part
from .._learning.basis import LearnedBasis
from .._learning.learner import Learner
from .._learning.terms import Sum, key_of
from .._sources.sources import Source
from .._support.parallel import total
from .._support.typing import Floats
from .cache import ProfileCache
from .profiles import Profile, Split, evaluate_profile, split_field
from .schemes import pad


class Datum:
    """One profile: a load F, and any Dirichlet values. All calls are collective.

    Args:
        learner: The space's.
        read: Returns the blocks of F, and the values on the skeleton or None.

    Attributes:
        sketch: WᵀF, for the learner's probes.
    """

    def __init__(self, learner: Learner, read: Callable[[], tuple[Floats, Floats | None]]) -> None:
        self._read, self._coarse, (load, values) = read, learner.model.operator.cells, read()
        comm = self._coarse.comm
        self.sketch = total(comm, learner.probes.test(load))
        self._row: sparse.csr_array | None = sparse.csr_array(load.reshape(1, -1))
        self._is_dense = total(comm, 10 * self._row.nnz - load.size) > 0
        self._values = values if values is not None and total(comm, values.any()) else None
        self._known = weakref.WeakKeyDictionary[LearnedBasis, list[Floats]]()

    @property
    def row(self) -> sparse.csr_array:
        """F, flattened."""
        if self._row is None:
            self._row = sparse.csr_array(self._read()[0].reshape(1, -1))
        return self._row

    def rest(self) -> None:
        """Free a load that takes much memory, until it is needed again."""
        self._row = None if self._is_dense else self._row

    def weigh(self, row_norms: Floats) -> float:
        """Return this rank's share of ‖F‖₁, plus that of the load from its values, by A's rows."""
        values = np.zeros(row_norms[:, :0].shape) if self._values is None else self._values
        return np.abs(self.row.data).sum() + np.abs(values * row_norms[:, : values.shape[1]]).sum()

    def given(self, basis: LearnedBasis, mass: Sum) -> Floats:
        """Return the state of its Dirichlet values, which join the basis if they are new."""
        if basis not in self._known:
            state = np.empty(0)
            if self._values is not None:
                state = basis.lift(self._coarse.as_blocks(self._values), mass)
            self._known[basis] = [state, np.empty(0)]
        return self._known[basis][0]

    def tested(self, basis: LearnedBasis) -> Floats:
        """Return VᵀF, once the values are `given`."""
        known = self._known[basis]
        if (first := len(known[1])) < basis.size:
            known[1] = np.append(known[1], total(self._coarse.comm, basis.reduce(self.row, first)))
        return known[1]


Terms = list[tuple[float, Datum]]


class LearnedForcing(NamedTuple):
    """A step's data.

    Attributes:
        terms: Factors and profiles.
        source: A state whose function is a further source.
    """

    terms: Terms
    source: Floats

    def given(self, basis: LearnedBasis, mass: Sum) -> Floats:
        """Return the state of the Dirichlet values. Collective."""
        states = [(factor, each.given(basis, mass)) for factor, each in self.terms]
        return sum((a * pad(each, basis.size) for a, each in states), np.zeros(basis.size))


class Data:
    """The profiles that a space's learning runs have seen. All calls are collective."""

    def __init__(self, learner: Learner) -> None:
        self.learner, self._in_use = learner, list[Datum]()
        self._profiles = ProfileCache[Datum](learner.model.operator.comm)

    def admit(self, source: Split) -> Terms:
        """Return the terms of a step's split source, and of the present boundary values."""
        model, terms = self.learner.model, self.of_source(source)
        for part in model.equation.boundary.parts:
            split = split_field(part.data, model.operator.meshes)
            terms += self._look_up(split, part, functools.partial(self._read_part, part))
        self._profiles.forget_idle()
        earlier, self._in_use = self._in_use, [each for _, each in terms]
        for each in set(earlier).difference(self._in_use):
            each.rest()
        return terms

    def of_source(self, source: Split, name: str = "f") -> Terms:
        """Return those of a source alone."""
        # Loads are tested with the same functions as M, which under SUPG follow the coefficients.
        learner = self.learner
        mass = learner.matrices.present()[1] if learner.model.equation.may_weigh_loads else {}
        return self._look_up(source, key_of(mass), functools.partial(self._read_source, name))

    def _look_up(self, split: Split, label: Hashable, read: Callable[[Any], Any]) -> Terms:
        def make(value: Any) -> Datum:
            return Datum(self.learner, functools.partial(read, value))

        return [
            (factor, self._profiles.get(Profile(key and (label, key), value), make))
            for factor, (key, value) in split
            if factor
        ]

    def _read_source(self, name: str, f: Any) -> tuple[Floats, None]:
        equation, operator = self.learner.model.equation, self.learner.model.operator
        operator = equation.current_operator() if equation.may_weigh_loads else operator
        return Source(name, f, operator.meshes).assemble(operator), None

    def _read_part(self, part: Part, value: Any) -> tuple[Floats, Floats]:
        model = self.learner.model
        data = evaluate_profile(model.equation.boundary, part, value, model.operator.meshes)
        values = model.operator.own_dirichlet * data.values
        return model.operator.cells.as_blocks(data.loads), values
