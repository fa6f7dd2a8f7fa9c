"""A cache of what a stepper has computed from the profiles of its data."""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

from mpi4py import MPI

import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_coefficients, extract_constants
from ufl.classes import Expr

from .._support.watch import Watch
from .profiles import Profile

# Beside the profiles in use, this many earlier ones are remembered, so that a source that brings a
# new one at each step cannot fill memory. Those with a Function keep it alive, and so are fewer.
IDLE_PROFILES, IDLE_FUNCTIONS = 128, 8


class _Inputs(NamedTuple):
    name: str
    inputs: list[fem.Constant | fem.Function]


class _Entry[T](NamedTuple):
    made: T
    watch: Watch | None
    has_functions: bool
    value: Any  # A key may hold the id of a part of it, which no other object must get.


class ProfileCache[T]:
    """Keeps what was made of each profile, while the values in the profile stay. Collective."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm
        self._in_use: dict[Hashable, _Entry[T]] = {}
        self._idle: dict[Hashable, _Entry[T]] = {}

    def get(self, profile: Profile, make: Callable[[Any], T]) -> T:
        """Return ``make(profile.value)``, from memory if it can."""
        key, value = profile
        if key is None:
            return make(value)
        entry = self._in_use.get(key) or self._idle.pop(key, None)
        if entry is None or (entry.watch and entry.watch.changed(self._comm)):
            is_symbolic = isinstance(value, Expr | ufl.Form)
            functions = extract_coefficients(value) if is_symbolic else []
            inputs = [*extract_constants(value), *functions] if is_symbolic else []
            watch = Watch([_Inputs("f", inputs)]) if inputs else None
            entry = _Entry(make(value), watch, bool(functions), value)
        self._in_use[key] = entry
        return entry.made

    def forget_idle(self) -> None:
        """Drop the oldest of the profiles that were not asked for since the last call."""
        heavy = [key for key, entry in self._idle.items() if entry.has_functions]
        for key in {*heavy[:-IDLE_FUNCTIONS], *list(self._idle)[:-IDLE_PROFILES]}:
            del self._idle[key]
        self._idle |= self._in_use
        self._in_use = {}
