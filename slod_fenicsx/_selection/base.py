"""What the selection rules share."""

from typing import NamedTuple, Protocol

from mpi4py import MPI

import numpy as np
from scipy import linalg

from .._meshes.patches import Patch
from .._support.typing import Floats, Ints


class Sources(NamedTuple):
    """Sources of unit L² norm on one patch.

    Attributes:
        vectors: Their coefficients in the cells' normalized indicators, shape (sources, cells).
        norms: The L² norms of their responses' normal derivatives on the rim.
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
    """A way to choose one source for each coarse cell.

    Attributes:
        maximal_only: Whether patches that lie within others can be left out.
    """

    maximal_only: bool

    def nominate(self, patch: Patch, spectrum: Sources) -> Sources:
        """Return a patch's candidates, given all its singular vectors."""

    def choose(
        self, comm: MPI.Comm, patches: list[Patch], candidates: list[Sources]
    ) -> Choice | None:
        """Choose the basis; or return None to have the patches nominate anew. Collective."""


def decompose(derivatives: Floats) -> list[Sources]:
    """Return each patch's singular vectors, those with the least normal derivative first.

    The paper's eigenproblem is that of DᵀD. Forming it would lose all below 1e-8 of the largest
    singular value, where the good sources lie.

    Args:
        derivatives: The matrices D, shape (patches, rim nodes, cells).
    """
    count, rows, cells = derivatives.shape
    if rows == 0:
        return [Sources(np.eye(cells), np.zeros(cells), 0.0)] * count
    spectra = []
    for triangle in np.linalg.qr(derivatives, mode="r"):
        try:
            _, values, vectors = linalg.svd(triangle, check_finite=False)
        except np.linalg.LinAlgError:
            _, values, vectors = linalg.svd(triangle, lapack_driver="gesvd")
        norms = np.concatenate([np.zeros(cells - len(values)), values[::-1]])
        spectra.append(Sources(vectors[::-1], norms, values[0]))
    return spectra


def relative_norms(sources: Sources) -> Floats:
    """Return the norms as fractions of the patch's largest."""
    return sources.norms / (sources.largest or 1)
