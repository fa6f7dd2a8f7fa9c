"""Sources and boundary values, each reduced once to what a coarse step needs of it.

A step solves M u′ + A (u − u*) = F − A u*. For a source that the space resolves, u* is its steady
solution, so that Φᵀ(F − A u*) = 0: the load then never meets the ill-conditioned Galerkin matrix,
and a long run ends at ``space.solve``. Otherwise u* = 0.
"""

import functools
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from .._equation.parts import Part
from .._online.solution import Solution
from .._sources.sources import Load, Source
from .._support.parallel import total
from .._support.recent import Recent
from .._support.rounding import NEGLIGIBLE
from .._support.typing import Floats
from .cache import ProfileCache
from .enrichment import add_load, has_room, narrow_part
from .profiles import Profile, Split, evaluate_profile, split_field
from .reduction import Reduction
from .schemes import pad
from .spans import Span

# This many narrow profiles join the basis at first sight. Later ones must come twice in a row, so
# that a spot that moves cannot fill the basis.
HASTY_JOINS = 4


class Forcing(NamedTuple):
    """A source and boundary values as a coarse step needs them, with r = F − A u*.

    Attributes:
        steady: The state u*.
        given: The state's entries that are Dirichlet data.
        load: This rank's share of Ψᵀr.
        sketch: Wᵀr, for the probes W.
        moments: This rank's share of Πr.
        missed: Wᵀ(F − BΠF), for a narrow load that has not joined the basis.
    """

    steady: Floats
    given: Floats
    load: Floats
    sketch: Floats
    moments: Floats
    missed: Floats

    def times(self, factor: float) -> "Forcing":
        """Return a multiple."""
        return Forcing(*(factor * each for each in self))


@dataclass(frozen=True, eq=False)
class Traits:
    """What the runs of a space know of one profile of a source.

    Attributes:
        sketch: The random projections of its load's narrow part, scaled to 1; or None.
        is_spread: Whether any of the load lies within cells.
        forcings: Its last reduction.
    """

    sketch: Floats | None
    is_spread: bool
    forcings: Recent[list[Forcing]] = field(default_factory=Recent)


@dataclass
class KnownProfile:
    """What one run remembers of it.

    Attributes:
        value: The profile.
        traits: See `Traits`.
        load: Its load, if that has been assembled and not yet reduced.
        has_joined: Whether its lift is in the basis.
        is_waiting: Whether its lift may yet join.
        forcings: Its reduction, for each of the expansion's load weights.
    """

    value: Any
    traits: Traits
    load: Load | None
    has_joined: bool = False
    is_waiting: bool = True
    forcings: Sequence[Forcing] = ()


class Reducer:
    """Reduces the data of each step, and lets narrow ones join the basis. All calls are collective.

    Attributes:
        spans: Of the Dirichlet values, and of the loads on facets.
        joined: The random projections of the loads that have joined, scaled to 1.
        waiting: Those of the narrow loads that came at the last step and have not.
        hasty: How many narrow profiles have joined at first sight.
    """

    def __init__(self, reduction: Reduction, *, has_reaction: bool) -> None:
        self._reduction, self._model = reduction, reduction.model
        operator = self._model.operator
        self._meshes, self._boundary = operator.meshes, self._model.equation.boundary
        self.spans = Span(reduction, is_dirichlet=True), Span(reduction, is_dirichlet=False)
        self.joined: tuple[Floats, ...] = ()
        self.waiting: tuple[Floats, ...] = ()
        self.hasty = 0
        # Otherwise the space's steady solution is not the run's, or is large enough to cost digits.
        is_plain = not has_reaction and not self._model.expansion.has_parameters
        is_closed = self._model.shift or len(operator.floating_parts)
        self._has_steady_state = is_plain and not is_closed and reduction.is_dissipative
        self._forget()

    @contextmanager
    def attempt(self) -> Iterator[None]:
        """Surround a step. If it raises, what has joined the basis meanwhile leaves again."""
        extras, learned = self._reduction.extras, (self.joined, self.waiting, self.hasty)
        directions = [span.directions for span in self.spans]
        try:
            yield
        except BaseException:
            self._reduction.extras = extras
            self.joined, self.waiting, self.hasty = learned
            self.spans[0].directions, self.spans[1].directions = directions
            self._forget()
            raise
        self._coordinates.forget_idle()
        self._sources.forget_idle()

    def admit_source(
        self, name: str, terms: Split, *, are_fixed: bool = False
    ) -> list[tuple[float, KnownProfile]]:
        """Let a split source's narrow profiles join the basis, and return all for `combine`.

        Profiles that ``are_fixed`` are sure to come again, and so join at first sight.
        """
        # All are checked before any joins, and one that is switched off can wait.
        known = [
            (factor, self._sources.get(profile, functools.partial(self._read, name, profile.key)))
            for factor, profile in terms
            if factor
        ]
        earlier, self.waiting = self.waiting, ()
        for _, each in known:
            if each.is_waiting:
                self._admit(name, each, None if are_fixed else earlier)
        return known

    def admit_data(self) -> list[Floats]:
        """Return the present boundary data's coordinates in the two spans, which may grow."""
        sums = [np.empty(0), np.empty(0)]
        for part in self._boundary.parts:
            express = functools.partial(self._express_part, part)
            for factor, profile in split_field(part.data, self._meshes):
                # Parts may share a value, and each puts it on its own facets.
                profile = profile._replace(key=profile.key and (part, profile.key))
                coordinates = self._coordinates.get(profile, express) if factor else []
                for kind, found in enumerate(coordinates):
                    size = len(self.spans[kind].directions)
                    sums[kind] = pad(sums[kind], size) + factor * pad(found, size)
        return sums

    def lift_values(self, coordinates: Floats) -> Floats:
        """Return the state that lifts the Dirichlet values with these coordinates."""
        state = np.zeros(self._reduction.size)
        for coordinate, each in zip(coordinates, self.spans[0].directions, strict=False):
            state[each.place] = coordinate * each.coefficient
        return state

    def combine(
        self, name: str, known: list[tuple[float, KnownProfile]], data: Sequence[Floats] = ()
    ) -> Forcing:
        """Return the forcing of a source and of boundary data, which have been admitted."""
        reduction, terms = self._reduction, list[tuple[float, Forcing]]()
        weights = self._model.expansion.load_weights()
        for factor, each in known:
            if not each.forcings or len(each.forcings[0].load) != reduction.size:
                key = reduction.extras.functions, each.has_joined, self._has_steady_state
                make = functools.partial(self._reduce_source, name, each)
                each.forcings = each.traits.forcings.get(key, make)
            terms += zip(factor * weights, each.forcings, strict=True)
            each.load = None
        for number, coordinate in enumerate(data[1] if data else ()):
            if number not in self._fluxes or len(self._fluxes[number].load) != reduction.size:
                load = self._meshes.cells.as_blocks(self.spans[1].directions[number].values)
                self._fluxes[number] = self.reduce(self._model.no_moments(), load)
            terms.append((coordinate, self._fluxes[number]))

        sums = self._nothing()
        for factor, forcing in terms:
            for whole, part in zip(sums, forcing, strict=True):
                whole += factor * part
        return sums._replace(given=self.lift_values(data[0])) if data else sums

    def _forget(self) -> None:
        self._coordinates: ProfileCache[list[Floats]] = ProfileCache(self._meshes.comm)
        self._sources: ProfileCache[KnownProfile] = ProfileCache(self._meshes.comm)
        self._fluxes: dict[int, Forcing] = {}

    def _nothing(self) -> Forcing:
        size, count = self._reduction.size, self._reduction.probes.count
        return Forcing(*map(np.zeros, (size, size, size, count, self._model.basis.size, count)))

    def _express_part(self, part: Part, value: Any) -> list[Floats]:
        data = evaluate_profile(self._boundary, part, value, self._meshes)
        return [span.express(each) for span, each in zip(self.spans, data, strict=True)]

    def _split(self, name: str, f: Any) -> Load:
        return Source(name, f, self._meshes).split(self._model.operator, self._model.interiors)

    def _read(self, name: str, key: Hashable | None, value: Any) -> KnownProfile:
        load, reduction = None, self._reduction

        def examine(value: Any) -> Traits:
            nonlocal load
            load, sketch = self._split(name, value), None
            if (narrow := self._narrow(load)) is not None:
                sketch = total(self._meshes.comm, reduction.probes.test(narrow))
                sketch /= np.linalg.norm(sketch) or 1
            return Traits(sketch, load.spread is not None)

        traits = reduction.ground.profiles.get(Profile(key, value), examine)
        reduction.ground.profiles.forget_idle()
        return KnownProfile(value, traits, load)

    def _narrow(self, load: Load) -> Floats | None:
        return load.narrow if load.spread is None else narrow_part(self._reduction, load.spread)

    def _admit(self, name: str, known: KnownProfile, earlier: Sequence[Floats] | None) -> None:
        reduction, known.is_waiting = self._reduction, False
        if (sketch := known.traits.sketch) is None:
            return

        def join() -> None:
            narrow = self._narrow(known.load or self._split(name, known.value))
            assert narrow is not None
            add_load(reduction, narrow)

        known.has_joined = _is_among(sketch, self.joined)
        if known.has_joined or not has_room(reduction):
            return
        is_certain = not known.traits.is_spread or earlier is None or _is_among(sketch, earlier)
        if is_certain or self.hasty < HASTY_JOINS:
            reduction.remembered(known.traits, join)
            self.joined = (*self.joined, sketch)
            self.hasty = self.hasty + (not is_certain)
            known.has_joined = True
        else:
            self.waiting, known.is_waiting = (*self.waiting, sketch), True

    def _reduce_source(self, name: str, known: KnownProfile) -> list[Forcing]:
        """Return a profile's forcing for each of the expansion's load weights."""
        model, expansion = self._model, self._model.expansion
        if expansion.weighs_loads:
            source = Source(name, known.value, self._meshes)
            loads = (source.assemble(expansion.term(number)) for number in range(expansion.count))
            return [self.reduce(model.no_moments(), load) for load in loads]
        load = known.load or self._split(name, known.value)
        forcing = self.reduce(
            load.moments, load.blocks, is_steady=self._has_steady_state and not known.has_joined
        )
        if load.blocks is not None and not known.has_joined:
            missed = load.blocks - model.interiors.load_of(model.interiors.moments(load.blocks))
            forcing.missed[:] = total(self._meshes.comm, self._reduction.probes.test(missed))
        return [forcing]

    def reduce(self, moments: Floats, blocks: Floats | None, *, is_steady: bool = False) -> Forcing:
        """Return the forcing of the load Bμ + F, by way of its steady solution or not."""
        reduction, model, result = self._reduction, self._model, self._nothing()
        tested = reduction.test_moments(moments)
        if blocks is not None:
            tested = tested.plus(reduction.test_all(blocks, extras_only=is_steady))
        result.load[:], result.sketch[:], result.moments[:] = tested
        if is_steady:
            count, stiffness = len(reduction.scales), reduction.stiffness
            solution = Solution(model, Load(moments, blocks))
            result.steady[:count] = solution.coefficients[:, 0] / reduction.scales
            result.load[:count] = 0
            result.load[count:] -= stiffness.galerkin[count:] @ result.steady
            result.sketch[:] -= stiffness.sketch @ result.steady
            result.moments[:] -= stiffness.moments @ result.steady
        return result


def _is_among(sketch: Floats, others: Sequence[Floats]) -> bool:
    """Tell whether a unit vector is ± one of the others."""
    return any(
        np.linalg.norm(sketch - np.sign(sketch @ each) * each) < NEGLIGIBLE for each in others
    )
