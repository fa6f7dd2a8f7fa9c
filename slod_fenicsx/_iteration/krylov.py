"""Flexible GMRES, in the "adaptive simpler" form of Jiránek and Rozložník (2010).

That form has the iterate and its residual at hand after every step, so the caller can stop on the
error and then go on. A KSP of PETSc can do neither without building the Krylov space again.
"""

from collections.abc import Callable, Iterator

from mpi4py import MPI

import numpy as np

from .._support.parallel import total
from .._support.typing import Floats

# The directions that are kept, each as two vectors on the skeleton.
MOST_DIRECTIONS = 500

# If a step leaves more than this fraction of the residual, the next one starts from the last
# direction, as that residual would bring nothing new.
STAGNATION = 0.9


def minimize_residual(
    comm: MPI.Comm,
    step: Callable[[Floats], tuple[Floats, Floats]],
    residual: Floats,
) -> Iterator[tuple[Floats, float]]:
    """Yield better and better solutions of Sx = r, each with the norm of its residual. Collective.

    Args:
        comm: The ranks over which the Euclidean products are summed.
        step: Returns z = Pv for the preconditioner P, and Sz.
        residual: r, as a flat array.
    """
    directions = images = np.empty((0, len(residual)))
    solution, start = np.zeros_like(residual), residual
    norm = np.sqrt(total(comm, residual @ residual))
    for count in range(MOST_DIRECTIONS):
        if count == len(images):
            more = np.empty((max(8, count), len(residual)))
            directions, images = np.vstack([directions, more]), np.vstack([images, more])
        direction, image = step(start)
        products = np.zeros(count)
        for _ in range(2):  # One pass of Gram and Schmidt loses the orthogonality.
            more = total(comm, images[:count] @ image)
            image, products = image - more @ images[:count], products + more
        length, overlap = total(comm, [image @ image, image @ residual])
        if not 0 < (length := np.sqrt(length)) < np.inf:
            return
        directions[count] = (direction - products @ directions[:count]) / length
        images[count] = image / length
        solution = solution + overlap / length * directions[count]
        residual = residual - overlap / length * images[count]
        last, norm = norm, np.sqrt(total(comm, residual @ residual))
        start = residual if norm < STAGNATION * last else images[count]
        yield solution, float(norm)
