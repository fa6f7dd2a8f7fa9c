"""Noticing that a user has changed a Constant or a Function."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Protocol

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from .._support.typing import Ints

# How many values of each Function a glance looks at.
GLANCE = 4096


class Watched(Protocol):
    """Anything that depends on Constants and Functions, such as a `Field`."""

    @property
    def name(self) -> str:
        """What to call it in a message."""

    @property
    def inputs(self) -> Sequence[fem.Constant | fem.Function]:
        """Its Constants and Functions."""


class Watch:
    """Remembers the values behind some fields.

    Args:
        fields: What to watch.
        cells: By the ``id`` of a mesh, the only cells on which its Functions matter.
    """

    def __init__(self, fields: Iterable[Watched], cells: Mapping[int, Ints] | None = None) -> None:
        self._seen = []
        for field in fields:
            for each in field.inputs:
                places = None
                if cells is not None and isinstance(each, fem.Function):
                    dofmap = each.function_space.dofmap
                    dofs = dofmap.list[cells[id(each.function_space.mesh)]]
                    places = (dofmap.bs * dofs[..., None] + np.arange(dofmap.bs)).ravel()
                self._seen.append((field.name, each, places, _bits(each, places).copy()))

    def changed(self, comm: MPI.Comm, *, glance: bool = False) -> str:
        """Name a field that has changed on any rank, or return "". Collective.

        A glance looks at a sample of a large Function, so its cost does not grow with the mesh.
        """
        names = [""]
        for name, each, places, seen in self._seen:
            # An odd step that 3 does not divide meets every component of a vector or tensor.
            step = 1 + 6 * (len(seen) // (6 * GLANCE)) if glance else 1
            if not np.array_equal(_bits(each, places)[::step], seen[::step]):
                names.append(name)
        return comm.allreduce(max(names), MPI.MAX)


def _bits(each: fem.Constant | fem.Function, places: Ints | None) -> Ints:
    """Return the values as integers, so that a NaN equals itself."""
    values = np.ravel(each.value if isinstance(each, fem.Constant) else each.x.array)
    return (values if places is None else values[places]).view(f"i{min(values.itemsize, 8)}")
