"""Solutions of Aᵀz = ℓ, with which ℓᵀu = zᵀF for any solution of Au = F."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._equation.boundary_terms import BoundaryData
from .._responses.interiors import Interiors
from .._support.memory import check_memory
from .._support.parallel import shared_errors, total
from .._support.typing import Bools, Floats, Ints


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

    def test(self, load: Floats, negligible: float = 0) -> Floats:
        """Return zᵀF for the blocks of a load. Collective.

        z is completed inside a cell when that is first needed. Cells are left out if all of them
        together can hardly add more than ``negligible``.
        """
        coarse, (blocks, is_complete) = self.interiors.operator.cells, self._blocks
        is_needed = self._peaks * np.abs(load).sum(axis=1) >= negligible / coarse.num_cells
        is_needed &= load.any(axis=1)
        new = np.flatnonzero(is_needed & ~is_complete)
        if total(coarse.comm, len(new)):
            summary = f"a source that is no polynomial takes {blocks.shape[2]} adjoint solutions"
            check_memory(coarse.comm, 8 * len(new) * blocks[:1].size, summary, "use fewer outputs")
            with shared_errors(coarse.comm):
                blocks[new, : coarse.width] = self.values[new]
                self.interiors.complete_adjoint(self.loads_of, new, blocks)
            is_complete[new] = True
        products = (load[cell] @ blocks[cell] for cell in np.flatnonzero(is_needed).tolist())
        return sum(products, np.zeros(blocks.shape[2]))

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
    def _blocks(self) -> tuple[Floats, Bools]:
        """z, and the own cells on which it is known. The other cells take no memory."""
        shape = self.interiors.operator.cells.masses.shape
        return np.empty((*shape, self.values.shape[2])), np.zeros(shape[0], bool)

    @functools.cached_property
    def _peaks(self) -> Floats:
        """About the largest |z| on each own cell, from its skeleton and its moments."""
        coarse = self.interiors.operator.cells
        moments = self.of_sources / coarse.volumes[coarse.own, None, None]
        return np.abs(np.hstack([self.values, moments])).max(axis=(1, 2), initial=0)
