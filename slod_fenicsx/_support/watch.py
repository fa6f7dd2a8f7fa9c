"""Noticing that a user has changed a Constant, a Function, a NumPy function or a mesh."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh

from .arrays import digest
from .typing import Ints

# A *glance* is a check that reads only about this many values of each Function or mesh.
GLANCE = 4096

# A mesh's coordinates go in turn into this many sums of their bits, in one pass through memory.
# As it is a prime, the rows of a grid do not line up, and opposite moves do not cancel.
LANES = 2039

# Returns the present values, or at a glance a sample of them, as bytes, so that NaN equals NaN.
Reader = Callable[[bool], bytes]


class Values(NamedTuple):
    """An input that is known only by a way to read it."""

    read: Callable[[], np.ndarray]


class Watch:
    """Remembers the values behind some fields, forms or other holders of a ``name`` and ``inputs``.

    Args:
        holders: What to watch.
        cells: By the ``id`` of a mesh, the only cells on which its Functions matter.
        calls_numpy: Whether to watch the fields' NumPy functions, and nothing else.
        constants: Whether to watch Constants too.
    """

    def __init__(
        self,
        holders: Iterable[Any],
        cells: Mapping[int, Ints] | None = None,
        *,
        calls_numpy: bool = False,
        constants: bool = True,
    ) -> None:
        self._seen: list[tuple[str, int, Reader, dict[bool, bytes]]] = []
        for holder in holders:
            for each in holder.numpy_parts if calls_numpy else holder.inputs:
                if not constants and isinstance(each, fem.Constant):
                    continue
                read = _numpy_reader(each) if calls_numpy else _reader(each, cells)
                seen = {glance: read(glance) for glance in (False, True)}
                # A function that draws random numbers changes at every call, which means nothing.
                if not calls_numpy or read(True) == seen[True]:
                    self._seen.append((holder.name, id(each), read, seen))

    def changed(
        self, comm: MPI.Comm, *, glance: bool = False, ignored: Iterable[fem.Constant] = ()
    ) -> str:
        """Name a holder that has changed on any rank, or return "". Collective.

        A glance looks at a sample of a large Function, so its cost does not grow with the mesh.
        """
        skipped = set(map(id, ignored))
        names = [
            name
            for name, key, read, seen in self._seen
            if key not in skipped and read(glance) != seen[glance]
        ]
        return comm.allreduce(max(names, default=""), MPI.MAX)


def _reader(
    each: fem.Constant | fem.Function | mesh.Mesh | Values, cells: Mapping[int, Ints] | None
) -> Reader:
    if isinstance(each, mesh.Mesh):
        return _mesh_reader(each)
    if isinstance(each, Values):
        return lambda _: each.read().tobytes()
    places: Ints | slice = slice(None)
    if cells is not None and isinstance(each, fem.Function):
        dofmap = each.function_space.dofmap
        dofs = dofmap.list[cells[id(each.function_space.mesh)]]
        places = (dofmap.bs * dofs[..., None] + np.arange(dofmap.bs)).ravel()

    def read(glance: bool) -> bytes:
        values = np.ravel(each.value if isinstance(each, fem.Constant) else each.x.array)[places]
        # An odd step that 3 does not divide meets every component of a vector or tensor.
        return values[:: 1 + 6 * (len(values) // (6 * GLANCE)) if glance else 1].tobytes()

    return read


def _mesh_reader(domain: mesh.Mesh) -> Reader:
    def read(glance: bool) -> bytes:
        x = domain.geometry.x
        if glance:
            return x[:: 1 + 16 * len(x) // GLANCE].tobytes()
        bits = x.reshape(-1).view(np.uint64)
        whole = len(bits) - len(bits) % LANES
        return bits[:whole].reshape(-1, LANES).sum(axis=0).tobytes() + bits[whole:].tobytes()

    return read


def _numpy_reader(function: Any) -> Reader:
    def read(glance: bool) -> bytes:
        try:
            return digest(function.call_again(glance=glance)).to_bytes(8, signed=True)
        except (TypeError, ValueError):  # It may be made for the one call that it has had.
            return b""

    return read
