"""The "global" selection: choose all sources together, for small flux and independence at once."""

from mpi4py import MPI

import numpy as np

from .._meshes.patches import Patch
from .._support.typing import Floats
from .base import Choice, Sources, relative_norms
from .tournament import Tournament

# Relative fluxes below this are rounding.
ROUNDING_FLOOR = 1e-14

# Fluxes this far below the worst chosen one gain nothing. Rewarding them would let nearly
# dependent sources win, and the coarse solve would lose its digits.
USEFUL_RANGE = 0.01

# The choice is made again if it shows that this floor was off by more than this factor.
FLOOR_SLACK = 10

# The candidates count as spanning if each chosen one has this much that the earlier ones lack.
LEAST_INDEPENDENCE = 1e-13


class GlobalRule:
    """Greedily maximizes the determinant of the sources, each divided by its relative flux."""

    maximal_only, is_papers = True, False

    def __init__(self, midpoints: Floats, layers: int, width: int) -> None:
        self._midpoints, self._layers, self._width = midpoints, layers, width
        self._generosity = 1

    def nominate(self, patch: Patch, spectrum: Sources) -> Sources:
        """Return the singular vectors of least flux; this many span on nearly every mesh."""
        count = (
            self._width * (patch.absorbed + self._layers) + patch.absorbed + 3 * self._layers + 2
        )
        count *= self._generosity
        return Sources(spectrum.vectors[:count].copy(), spectrum.norms[:count], spectrum.largest)

    def choose(
        self, comm: MPI.Comm, patches: list[Patch], candidates: list[Sources]
    ) -> Choice | None:
        """Choose the basis; or return None if it takes more candidates. Collective."""
        tournament = Tournament(
            comm, self._midpoints, patches, [c.vectors for c in candidates], self._width
        )
        fluxes = np.concatenate([np.empty(0), *map(relative_norms, candidates)])
        # Predict the largest selected flux from each patch's (ma)-th smallest singular value.
        shares = [
            relative_norms(c)[: self._width * p.absorbed][-1]
            for c, p in zip(candidates, patches, strict=True)
        ]
        floor = max(ROUNDING_FLOOR, USEFUL_RANGE * comm.allreduce(max(shares, default=0), MPI.MAX))
        outcome = tournament.play(1 / np.hypot(fluxes, floor))
        worst = comm.allreduce(fluxes[outcome.rows].max(initial=0), MPI.MAX)
        wanted = max(ROUNDING_FLOOR, USEFUL_RANGE * worst)
        if outcome.independence > 0 and not 1 / FLOOR_SLACK < wanted / floor < FLOOR_SLACK:
            outcome = tournament.play(1 / np.hypot(fluxes, wanted))

        has_more = any(each.vectors.shape[0] < each.vectors.shape[1] for each in candidates)
        if outcome.independence < LEAST_INDEPENDENCE and comm.allreduce(has_more, MPI.LOR):
            self._generosity *= 2
            return None
        starts = tournament.starts
        chosen = np.searchsorted(starts, outcome.rows, side="right") - 1
        return Choice(chosen, outcome.rows - starts[chosen], outcome.columns)
