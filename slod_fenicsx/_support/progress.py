"""What the package reports as it works: once, on the first rank."""

import contextlib
import io
import logging
import sys
import time
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from mpi4py import MPI

from tqdm import tqdm

logger = logging.getLogger("slod_fenicsx")

# A bar in a pipe shows after this many seconds, so that quick runs leave a log clean.
BAR_DELAY = 2


def progress_bar[T](
    comm: MPI.Comm, title: str, unit: str, items: Iterable[T], count: int | None = None
) -> Iterable[T]:
    """Yield the items, with a bar for the first rank's. It shows on a terminal, and under mpirun.

    mpirun gives the ranks pipes in place of a terminal. There a bar shows only after a delay, and
    is redrawn seldom, as the pipe may end in a log.
    """
    return _create_bar(comm, title, unit, iterable=items, total=count)


def _create_bar(comm: MPI.Comm, title: str, unit: str, **more: Any) -> Any:
    options: dict[str, Any] = {"disable": None if comm.rank == 0 else True}
    if comm.rank == 0 and comm.size > 1 and not sys.stderr.isatty():
        options = {"delay": BAR_DELAY, "mininterval": BAR_DELAY}
    return tqdm(desc=title, unit=unit, leave=False, **options | more)


class Effort:
    """Counts its ``with`` blocks, and shows the count once they have taken long.

    On a terminal it shows during each block; in a pipe, seldom.
    """

    def __init__(self, comm: MPI.Comm, title: str, unit: str) -> None:
        self._arguments, self._count, self._seconds = (comm, title, unit), 0, 0.0

    def __enter__(self) -> None:
        is_long, self._start = self._seconds > BAR_DELAY, time.perf_counter()
        options: dict[str, Any] = {
            "initial": self._count,
            "delay": 0,
            "bar_format": "{desc}: {n} {unit}s",
        }
        self._bar = _create_bar(*self._arguments, **options) if is_long else None
        self._seconds *= not is_long or sys.stderr.isatty()

    def __exit__(self, *_: object) -> None:
        self._count += 1
        self._seconds += time.perf_counter() - self._start
        if self._bar is not None:
            self._bar.close()


def log(comm: MPI.Comm, message: str, *arguments: object) -> None:
    """Log at the level INFO."""
    if comm.rank == 0:
        logger.info(message, *arguments)


def warn(comm: MPI.Comm, warning: Warning) -> None:
    """Warn on every rank, so that filters act alike everywhere, but print on the first alone."""
    quiet = contextlib.redirect_stderr(io.StringIO()) if comm.rank else contextlib.nullcontext()
    with quiet:
        ours = (str(Path(__file__).parents[1]), str(Path(contextlib.__file__).with_suffix("")))
        warnings.warn(warning, stacklevel=2, skip_file_prefixes=ours)


class Stopwatch:
    """Times named phases.

    Attributes:
        seconds: This rank's time in each phase.
    """

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm
        self.seconds: dict[str, float] = {}

    @contextlib.contextmanager
    def __call__(self, phase: str) -> Iterator[None]:
        """Add the block's time to a phase, and log it."""
        start = time.perf_counter()
        yield
        elapsed = time.perf_counter() - start
        self.seconds[phase] = self.seconds.get(phase, 0) + elapsed
        log(self._comm, "%s: %.2f s", phase, elapsed)
