"""The "global" selection: choose all sources together, for small flux and independence at once."""

from mpi4py import MPI

import numpy as np

from .._meshes.patches import Patch
from .._support.typing import Floats
from .base import Choice, Sources, relative_norms
from .tournament import Tournament

# Relative fluxes below this are rounding.
ROUNDING_FLOOR = 1e-14

# In the second pass, fluxes this far below the worst chosen one gain nothing. Rewarding them
# would let nearly dependent sources win, and the Galerkin solve would lose its digits.
USEFUL_RANGE = 0.01

# The candidates count as spanning if each chosen one has this much that the earlier ones lack.
LEAST_INDEPENDENCE = 1e-7


class GlobalRule:
    """Greedily maximizes the determinant of the sources, each divided by its relative flux."""

    maximal_only = True

    def __init__(self, midpoints: Floats, layers: int) -> None:
        self._midpoints, self._layers = midpoints, layers
        self._generosity = 1

    def nominate(self, patch: Patch, spectrum: Sources) -> Sources:
        """Return the singular vectors of least flux; this many span on nearly every mesh."""
        count = self._generosity * (2 * patch.absorbed + 4 * self._layers + 2)
        return Sources(spectrum.vectors[:count].copy(), spectrum.norms[:count], spectrum.largest)

    def choose(
        self, comm: MPI.Comm, patches: list[Patch], candidates: list[Sources]
    ) -> Choice | None:
        """Choose the basis; or return None if it takes more candidates. Collective."""
        tournament = Tournament(comm, self._midpoints, patches, [c.vectors for c in candidates])
        fluxes = np.concatenate([np.empty(0), *map(relative_norms, candidates)])
        outcome = tournament.play(1 / np.hypot(fluxes, ROUNDING_FLOOR))
        if outcome.independence > 0:
            floor = USEFUL_RANGE * comm.allreduce(fluxes[outcome.rows].max(initial=0), MPI.MAX)
            if floor > ROUNDING_FLOOR:
                outcome = tournament.play(1 / np.hypot(fluxes, floor))

        has_more = any(each.vectors.shape[0] < each.vectors.shape[1] for each in candidates)
        if outcome.independence < LEAST_INDEPENDENCE and comm.allreduce(has_more, MPI.LOR):
            self._generosity *= 2
            return None
        starts = tournament.starts
        chosen = np.searchsorted(starts, outcome.rows, side="right") - 1
        return Choice(chosen, outcome.rows - starts[chosen], outcome.columns)
