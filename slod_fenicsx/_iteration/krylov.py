"""Flexible block GMRES, in the "adaptive simpler" form of Jiránek and Rozložník (2010).

That form has the iterate and its residual at hand after every step, so the caller can stop on the
error and then go on. A KSP of PETSc can do neither without building the Krylov space again, and
solves for one column at a time.
"""

from collections.abc import Callable, Iterator

from mpi4py import MPI

import numpy as np

from .._support.arrays import batches
from .._support.parallel import total
from .._support.rounding import NEGLIGIBLE, ROUNDING
from .._support.typing import Floats

# The directions that are kept, each as two vectors on the skeleton.
MOST_DIRECTIONS = 500
# If a step leaves more than this fraction of the residual, the next one starts from the last
# directions, as that residual would bring nothing new.
STAGNATION = 0.9


def minimize_residual(
    comm: MPI.Comm, step: Callable[[Floats], tuple[Floats, Floats]], residual: Floats
) -> Iterator[tuple[Floats, Floats]]:
    """Yield better and better solutions of Sx = r, each with its residual. Collective.

    Args:
        comm: The ranks over which the Euclidean products are summed.
        step: Returns z = Pv for the preconditioner P, and Sz.
        residual: r, as columns. All of them gain from each one's directions.
    """
    directions = images = np.empty((0, len(residual)))
    solution, start, count = np.zeros(residual.shape), residual, 0
    norms = column_norms(comm, residual)
    while count + start.shape[1] <= MOST_DIRECTIONS:
        direction, image = step(start)
        sizes = column_norms(comm, image)
        if not np.isfinite(sizes).all():
            return
        for _ in range(2):
            products = total(comm, images[:count] @ image)
            image -= images[:count].T @ products
            direction -= directions[:count].T @ products
            mixture = _orthonormalize(total(comm, image.T @ image), ROUNDING * sizes)
            direction, image = np.dot(direction, mixture), np.dot(image, mixture)
            growth = np.abs(sizes[:, None] * mixture).max(initial=0)
            sizes = np.ones(new := image.shape[1])
            if growth < 4:  # Gram and Schmidt lose the orthogonality only if much has cancelled.
                break
        if new == 0:
            return
        if count + new > len(images):
            directions, images = (
                _grown(each[:count], 2 * count + 4 * new) for each in (directions, images)
            )
        for rows in batches(np.arange(len(image)), 32 * new):  # A transpose is quick in the cache.
            part = slice(rows[0], rows[-1] + 1)
            directions[count : count + new, part] = direction[part].T
            images[count : count + new, part] = image[part].T
        overlaps, count = total(comm, image.T @ residual), count + new
        solution = solution + np.dot(direction, overlaps)
        residual = residual - np.dot(image, overlaps)
        last, norms = norms, column_norms(comm, residual)
        start = residual if (norms <= STAGNATION * last).all() else image
        del direction, image
        yield solution, residual


def column_norms(comm: MPI.Comm, columns: Floats) -> Floats:
    """Return the Euclidean norms of columns that are spread over the ranks. Collective."""
    return np.sqrt(total(comm, np.einsum("ik,ik->k", columns, columns)))


def _orthonormalize(gram: Floats, floors: Floats) -> Floats:
    """Return T with TᵀGT = I. It drops columns that are dependent, or below their floor."""
    norms = np.sqrt(gram.diagonal())
    scales = (norms > floors) / np.where(norms > 0, norms, 1)
    squares, vectors = np.linalg.eigh(scales[:, None] * gram * scales)
    kept = squares > NEGLIGIBLE
    return scales[:, None] * vectors[:, kept] / np.sqrt(squares[kept])


def _grown(rows: Floats, count: int) -> Floats:
    """Return room for more rows. Those that are never written take no memory."""
    more = np.empty((count, rows.shape[1]))
    more[: len(rows)] = rows
    return more
