"""Solutions of Aᵀz = ℓ, with which ℓᵀu = zᵀF for any solution of Au = F."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._equation.boundary_terms import BoundaryData
from .._responses.interiors import Interiors
from .._support.memory import check_memory
from .._support.parallel import shared_errors
from .._support.typing import Floats, Ints


@dataclass(frozen=True)
class Adjoints:
    """Several such z, in the last axis. Each product is this rank's share.

    Attributes:
        interiors: The coarse cells.
        loads_of: Returns the blocks of ℓ on some own cells.
        values: z on the own skeletons.
        of_sources: Bᵀz on each own cell.
        reactions: The shares of ℓ − Aᵀz at the Dirichlet nodes.
        flaw: Why the iteration did not converge, or "".
    """

    interiors: Interiors
    loads_of: Callable[[Ints], Floats]
    values: Floats
    of_sources: Floats
    reactions: Floats | None = None
    flaw: str = ""

    def test_flux(self, shares: Floats) -> Floats:
        """Return zᵀJ for a load on the skeleton."""
        return shares.ravel() @ self.values.reshape(shares.size, self.values.shape[2])

    def test_sources(self, moments: Floats) -> Floats:
        """Return zᵀBμ for columns of moments."""
        return self.of_sources.reshape(len(moments), self.values.shape[2]).T @ moments

    def test(self, load: Floats) -> Floats:
        """Return zᵀF for the blocks of a load. The first call completes z, and is collective."""
        return load.ravel() @ self._blocks.reshape(load.size, self.values.shape[2])

    def test_data(self, data: BoundaryData | None) -> Floats:
        """Return what boundary data add to ℓᵀu."""
        if data is None:
            return np.zeros(self.values.shape[2])
        assert self.reactions is not None
        return (
            self.test_flux(data.loads)
            + data.values[self.interiors.operator.own_fixed] @ self.reactions
        )

    @functools.cached_property
    def _blocks(self) -> Floats:
        coarse, count = self.interiors.operator.cells, self.values.shape[2]
        summary = f"a source that is no polynomial takes {count} adjoint solutions on the fine mesh"
        check_memory(coarse.comm, 8 * count * coarse.masses.size, summary, "prepare fewer outputs")
        with shared_errors(coarse.comm):
            return self.interiors.complete_adjoint(self.loads_of, self.values)
