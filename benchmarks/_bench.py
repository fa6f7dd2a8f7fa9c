"""What the methods of `jobs.py` share."""

import gc
import statistics
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx.fem.petsc import LinearProblem

from _cases import create_norm
from _measure import median_seconds, peak_megabytes, timed
from _sites import Site

Row = dict[str, Any]
# The sources, steps or values of a job.
COUNT = 1000
SENSORS = np.mgrid[0.4:0.8:5j, 0.45:0.55:2j].reshape(2, -1).T
# The ranges of ε and of the decay; and the values that no method has seen.
RANGES, TRUTH = [(2e-3, 8e-3), (0, 3)], (3e-3, 1.3)


class Bench:
    """A site, and a folder in which the methods of a job leave their answers for each other.

    A method yields rows. Their ``first`` is the seconds of the set-up and of the first item, and
    ``each`` those of any further one.
    """

    def __init__(self, site: Site, folder: Path, repeats: int) -> None:
        self.site, self._folder, self._repeats = site, folder, repeats

    def time(self, call: Callable[[], Any]) -> tuple[Any, Row]:
        """Return a call's result, its median time unless it takes a minute, and its memory."""
        result, seconds = timed(call)
        megabytes, times = peak_megabytes(), [seconds]
        for _ in range(self._repeats - 1 if seconds < 60 else 0):
            del result
            gc.collect()
            result, seconds = timed(call)
            times.append(seconds)
        return result, {"first": statistics.median(times), "megabytes": megabytes}

    def keep(self, name: str, values: Any) -> None:
        """Leave an array for a later method."""
        np.save(self._folder / f"{name}.npy", values)

    def recall(self, name: str) -> np.ndarray:
        """Return one that an earlier method left."""
        return np.load(self._folder / f"{name}.npy")

    def h1_error(self, values: np.ndarray) -> float:
        """Return the relative H¹ error against the solution by MUMPS."""
        if not hasattr(self, "_h1"):
            self._h1, self._exact = create_norm(self.site.space, gradient=True), self.recall("u")
        return self._h1(values - self._exact) / self._h1(self._exact)

    def pose(self, options: dict[str, Any]) -> LinearProblem:
        """Return the site's problem, solved."""
        a, load, bcs = self.site.a, self.site.load, self.site.bcs
        plain = LinearProblem(a, load, bcs=bcs, petsc_options=options, petsc_options_prefix="p_")
        plain.solve()
        return plain

    def move_source(self, call: Callable[[], Any]) -> float:
        """Return the median seconds of a call, for a source in a new place each time."""
        places = iter(np.linspace(0.2, 0, 5))

        def move_and_call() -> None:
            self.site.shift.value = next(places)
            call()

        return median_seconds(move_and_call)


def gap(values: np.ndarray, exact: np.ndarray) -> float:
    """Return the relative Euclidean distance."""
    return float(np.linalg.norm(values - exact) / np.linalg.norm(exact))
