"""Garbage collection for PETSc's parallel objects, and so for the communicators that they hold."""

import gc
import itertools
import weakref
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

# With more owners than this, some may be garbage in cycles that Python has yet to look for.
USUAL_OWNERS = 16


class _Ledger:
    """The objects that one group of ranks holds, under numbers on which these ranks agree."""

    def __init__(self) -> None:
        self.numbers = itertools.count()
        self.entries: dict[int, tuple[weakref.ref, Sequence[Any]]] = {}

    def sweep(self, comm: MPI.Comm) -> None:
        """Destroy the objects whose owner is gone on every rank. Collective."""
        if len(self.entries) > USUAL_OWNERS:
            gc.collect()
        abandoned = {number for number, (owner, _) in self.entries.items() if owner() is None}
        for number in sorted(set.intersection(*comm.allgather(abandoned))):
            _destroy(self.entries.pop(number)[1])


# By the group's ranks in the world, as each mesh has a communicator of its own.
_LEDGERS: defaultdict[tuple[int, ...], _Ledger] = defaultdict(_Ledger)


class Owned:
    """Keeps PETSc objects until `destroy`, or until it is garbage on all ranks. Collective.

    Destruction is collective, and ranks collect garbage at different times. So parallel objects
    wait until the same ranks next make an `Owned`.
    """

    def __init__(self, comm: MPI.Comm, *objects: Any) -> None:
        self._objects = objects
        if comm.size == 1:
            weakref.finalize(self, _destroy, objects).atexit = False
            return
        group, world = comm.Get_group(), MPI.COMM_WORLD.Get_group()
        ledger = _LEDGERS[tuple(group.Translate_ranks(range(comm.size), world))]
        group.Free()
        world.Free()
        ledger.sweep(comm)
        ledger.entries[next(ledger.numbers)] = weakref.ref(self), objects

    def destroy(self) -> None:
        """Destroy the objects now. A second call does nothing."""
        _destroy(self._objects)


def _destroy(objects: Sequence[Any]) -> None:
    for each in objects:
        each.destroy()
