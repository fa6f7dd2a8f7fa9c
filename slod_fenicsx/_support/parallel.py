"""The few patterns of communication that the package needs. All of them are collective."""

import functools
import pickle
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI
from mpi4py.util import pkl5

import numpy as np
import numpy.typing as npt
from scipy import sparse
from threadpoolctl import ThreadpoolController

from .checks import describe
from .typing import Floats, Ints


@contextmanager
def shared_errors(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank what the block raises on any. The block must not communicate."""
    error = None
    try:
        yield
    except Exception as caught:
        error = caught
    if comm.size > 1 and comm.allreduce(error is not None, MPI.LOR):
        raised = [each for each in comm.allgather(_portable(error)) if each is not None]
        error = error or raised[0]
    if error is not None:
        raise error


def _portable(error: Exception | None) -> Exception | None:
    """Return the error, or a stand-in if it would not survive the trip to another rank."""
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


def check_same(comm: MPI.Comm, **arguments: object) -> None:
    """Refuse arguments that differ between ranks, which would send them different ways."""
    gathered = comm.allgather(arguments)
    for name, first in gathered[0].items():
        for rank, other in enumerate(gathered):
            if other[name] != first:
                raise ValueError(
                    f"{name} must be the same on every rank, got {describe(first)} on rank 0 "
                    f"and {describe(other[name])} on rank {rank}"
                )


def total(comm: MPI.Comm, values: npt.ArrayLike) -> Floats:
    """Sum an array over the ranks."""
    summed = np.array(values, dtype=np.float64, order="C")
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, summed)
    return summed


def unlimited(comm: MPI.Comm) -> MPI.Comm:
    """Return the same ranks, for objects of any size. Plain pickles end at 2 GiB in Open MPI."""
    return pkl5.Intracomm(comm) if comm.size > 1 else comm


def total_matrix(comm: MPI.Comm, share: sparse.csr_array) -> sparse.csr_array:
    """Sum a sparse matrix over the ranks."""
    first, *others = unlimited(comm).allgather(share) if comm.size > 1 else [share]
    return sum(others, first)


def concatenate(comm: MPI.Comm, values: npt.NDArray[Any]) -> npt.NDArray[Any]:
    """Join the ranks' arrays along the first axis, on every rank."""
    return np.concatenate(unlimited(comm).allgather(values))


def exchange(comm: MPI.Comm, outgoing: Sequence[Any]) -> list[Any]:
    """Send ``outgoing[r]`` to rank r. A rank's message to itself is not copied."""
    others = [None if rank == comm.rank else each for rank, each in enumerate(outgoing)]
    incoming = unlimited(comm).alltoall(others)
    incoming[comm.rank] = outgoing[comm.rank]
    return incoming


def fetch(comm: MPI.Comm, wanted: Ints, owners: Ints, provide: Callable[[Ints], Any]) -> Any:
    """Return a row, dense or sparse, for each wanted item, as ``provide`` gives it on its owner."""
    requests = exchange(comm, [wanted[owners == rank] for rank in range(comm.size)])
    replies = exchange(comm, [provide(items) for items in requests])
    is_sparse = sparse.issparse(replies[0])
    rows = sparse.vstack(replies, format="csr") if is_sparse else np.concatenate(replies)
    return rows[np.argsort(np.argsort(owners, kind="stable"))]


@functools.cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def single_threaded() -> Iterator[None]:
    """Keep BLAS to one thread: our blocks are small, and the other cores belong to MPI."""
    with _thread_pools().limit(limits=1):
        yield
