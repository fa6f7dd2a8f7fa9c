"""How much memory this process may take, and giving some back."""

import ctypes
import os
import resource
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI

PROCESS, CGROUPS = Path("/proc/self"), Path("/sys/fs/cgroup")

# By the controllers that a control group names: its tree, and its file with the limit.
CGROUP_FILES = {"": ("", "memory.max"), "memory": ("memory", "memory.limit_in_bytes")}


class Limit(NamedTuple):
    """A bound on memory, in bytes. The ranks that have the same ``pool`` share it."""

    name: str
    size: int
    used: int
    pool: tuple[object, ...]


def check_memory(comm: MPI.Comm, needed: float, summary: str, remedy: str) -> None:
    """Raise a ValueError on every rank if any cannot have the bytes that it needs. Collective.

    Args:
        comm: The ranks, some of which may share a machine or a container.
        needed: The bytes that this rank is about to take.
        summary: What takes them, with the argument and its value: "layers=9 gives large patches".
        remedy: What to change: "use fewer layers".
    """
    pools: dict[Limit, tuple[float, float]] = {}
    for wanted, limits in comm.allgather((float(needed), list(_find_limits()))):
        for limit in limits:
            shared = limit._replace(used=0)
            all_wanted, all_used = pools.get(shared, (0, 0))
            pools[shared] = all_wanted + wanted, all_used + limit.used
    for limit, (wanted, used) in sorted(pools.items(), key=lambda item: item[0].size):
        if wanted > max(limit.size - used, 0):
            raise ValueError(
                f"{summary}; that needs about {_gib(wanted)} of memory, but {limit.name} is "
                f"{_gib(limit.size)}, with {_gib(used)} in use; {remedy}"
            )


def release_memory() -> None:
    """Give freed memory back to the system; glibc would keep that of many small arrays."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)


def _find_limits() -> Iterator[Limit]:
    host, page = MPI.Get_processor_name(), os.sysconf("SC_PAGE_SIZE")
    pages = _read(PROCESS / "statm").split() or ["0"] * 6
    mapped, resident, data = (page * int(pages[column]) for column in (0, 1, 5))
    yield Limit("the machine's memory", page * os.sysconf("SC_PHYS_PAGES"), resident, (host,))
    for file in _cgroup_files():
        if (size := _read(file).strip()).isdigit():
            yield Limit(f"the container's limit ({file.name})", int(size), resident, (host, file))
    for kind, name, used in (
        (resource.RLIMIT_AS, "the limit on address space (ulimit -v)", mapped),
        (resource.RLIMIT_DATA, "the limit on data (ulimit -d)", data),
    ):
        if (soft := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            yield Limit(name, soft, used, (host, os.getpid()))


def _cgroup_files() -> Iterator[Path]:
    """Yield the limits of this process's control groups, and of all that enclose them."""
    for line in _read(PROCESS / "cgroup").splitlines():
        _, controllers, group = line.split(":", 2)
        for controller in CGROUP_FILES.keys() & controllers.split(","):
            tree, name = CGROUP_FILES[controller]
            inner = Path(group.lstrip("/"))
            yield from (CGROUPS / tree / folder / name for folder in (inner, *inner.parents))


def _read(file: Path) -> str:
    try:
        return file.read_text()
    except OSError:
        return ""


def _gib(size: float) -> str:
    return f"{size / 2**30:.3g} GiB"
