"""What the selection rules share."""

from typing import NamedTuple, Protocol

from mpi4py import MPI

import numpy as np
from scipy import linalg
from scipy.linalg import blas, lapack

from .._interface.patches import Patch
from .._support.typing import Floats, Ints

# An eigenvalue of DᵀD above this fraction of the trace stands clear of rounding.
TRUSTED_EIGENVALUE = 1e-15


class Sources(NamedTuple):
    """Sources of unit L² norm on one patch, such as its singular vectors.

    Attributes:
        vectors: Their coefficients in the cells' normalized polynomials, one source a row.
        norms: The norms of their responses' fluxes on the rim.
        largest: The largest such norm that any unit source on the patch has.
    """

    vectors: Floats
    norms: Floats
    largest: float


class Choice(NamedTuple):
    """The sources that were chosen from this rank's patches.

    Attributes:
        patches: The patch of each.
        candidates: Its place among that patch's candidates.
        numbers: Its number in the basis.
    """

    patches: Ints
    candidates: Ints
    numbers: Ints


class Rule(Protocol):
    """A way to choose as many sources as the coarse cells have polynomials.

    Attributes:
        ranks_by_derivative: Whether it measures a flux by the normal derivative's L² norm, as the
            paper does, and not by the error that it causes.
    """

    ranks_by_derivative: bool

    def nominate(self, patch: Patch, fluxes: Floats) -> Sources:
        """Return a patch's candidates, given its weighted fluxes, shape (rim nodes, columns)."""

    def choose(
        self, comm: MPI.Comm, patches: list[Patch], candidates: list[Sources]
    ) -> Choice | None:
        """Choose the basis; or return None to have the patches nominate anew. Collective."""


class CellwiseRule:
    """A rule by which each cell's patch picks that cell's sources, blind to the other patches."""

    ranks_by_derivative = True

    def choose(self, comm: MPI.Comm, patches: list[Patch], candidates: list[Sources]) -> Choice:
        """Take all candidates."""
        centres = np.array([patch.cells[patch.centre] for patch in patches], np.int64)
        width = len(candidates[0].vectors) if candidates else 1
        chosen, places = np.divmod(np.arange(len(patches) * width), width)
        return Choice(chosen, places, width * centres[chosen] + places)


def decompose(fluxes: Floats, *, thorough: bool = False) -> Sources:
    """Return a patch's singular vectors, those with the least flux first.

    The paper's eigenproblem is that of DᵀD. It is the quicker way, but loses all below 1e-8 of the
    largest singular value, where the best sources may lie.

    Args:
        fluxes: The matrix D, shape (rim nodes, columns).
        thorough: Whether even the least singular values must have all their digits.
    """
    rows, columns = fluxes.shape
    if rows == 0:
        return Sources(np.eye(columns), np.zeros(columns), 0.0)
    if rows > columns and not thorough:
        gram = blas.dsyrk(1.0, fluxes.T)
        # A Cholesky factorization tells cheaply whether the least eigenvalue is above the shift.
        shift = TRUSTED_EIGENVALUE * gram.trace()
        if 1e-250 < shift < 1e250 and not lapack.dpotrf(gram - shift * np.eye(columns))[1]:
            squares, vectors, failed = lapack.dsyevd(gram, overwrite_a=True)
            if not failed:
                return Sources(vectors.T, np.sqrt(np.abs(squares)), np.sqrt(squares[-1]))
    triangle = triangular_factor(fluxes)
    try:
        _, values, vectors = linalg.svd(triangle, check_finite=False)
    except np.linalg.LinAlgError:
        _, values, vectors = linalg.svd(triangle, lapack_driver="gesvd")
    norms = np.concatenate([np.zeros(columns - len(values)), values[::-1]])
    return Sources(vectors[::-1], norms, values[0])


def triangular_factor(matrix: Floats) -> Floats:
    """Return R of a QR decomposition, by LAPACK's recursive routine, the fastest for tall ones."""
    size = min(matrix.shape)
    return np.triu(lapack.dgeqrt(min(size, 32), matrix)[0][:size])


def relative_norms(sources: Sources) -> Floats:
    """Return the norms as fractions of the patch's largest."""
    return sources.norms / (sources.largest or 1)
