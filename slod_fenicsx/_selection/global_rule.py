"""The "global" selection: choose all sources together, for small flux and independence at once."""

from mpi4py import MPI

import numpy as np

from .._interface.patches import Patch
from .._support.rounding import ROUNDING
from .._support.typing import Floats
from .base import Choice, Sources, decompose, relative_norms
from .tournament import Tournament

# Errors this far below the worst chosen flux do not matter. Rewarding smaller ones would let nearly
# dependent sources win, and the coarse solve would lose its digits.
USEFUL_RANGE = 0.01

# That floor is predicted. If it proves off by half its distance from the worst flux, on a
# logarithmic scale, the choice is made again.
FLOOR_SLACK = USEFUL_RANGE**-0.5

# Unit sources count as dependent if one of them, or a unit combination, adds less than this norm.
LEAST_INDEPENDENCE = 1e-13


class GlobalRule:
    """Greedily maximizes the determinant of the sources, each divided by its relative flux."""

    ranks_by_derivative = False

    def __init__(self, midpoints: Floats, layers: int, width: int, reserve: int = 1) -> None:
        self._midpoints, self._layers, self._width = midpoints, layers, width
        self._surplus, self._reserve = 1, reserve

    def nominate(self, patch: Patch, fluxes: Floats) -> Sources:
        """Return the singular vectors of least flux; this many span on nearly every mesh."""
        spectrum, cells, layers = decompose(fluxes), self._reserve * patch.absorbed, self._layers
        count = self._surplus * (self._width * (cells + layers) + cells + 3 * layers + 2)
        return Sources(spectrum.vectors[:count].copy(), spectrum.norms[:count], spectrum.largest)

    def choose(
        self, comm: MPI.Comm, patches: list[Patch], candidates: list[Sources]
    ) -> Choice | None:
        """Choose the basis; or return None if it takes more candidates. Collective."""
        tournament = Tournament(
            comm, self._midpoints, patches, [c.vectors for c in candidates], self._width
        )
        fluxes = np.concatenate([np.empty(0), *map(relative_norms, candidates)])
        # A patch that stands for a cells supplies about ma sources, so its (ma)-th smallest
        # singular value predicts the largest selected flux.
        shares = [
            relative_norms(c)[: self._width * p.absorbed][-1]
            for c, p in zip(candidates, patches, strict=True)
        ]
        floor = max(ROUNDING, USEFUL_RANGE * comm.allreduce(max(shares, default=0), MPI.MAX))
        outcome = tournament.play(1 / np.hypot(fluxes, floor))
        worst = comm.allreduce(fluxes[outcome.rows].max(initial=0), MPI.MAX)
        wanted = max(ROUNDING, USEFUL_RANGE * worst)
        if outcome.independence > 0 and not 1 / FLOOR_SLACK < wanted / floor < FLOOR_SLACK:
            outcome = tournament.play(1 / np.hypot(fluxes, wanted))

        has_more = any(each.vectors.shape[0] < each.vectors.shape[1] for each in candidates)
        if outcome.independence < LEAST_INDEPENDENCE and comm.allreduce(has_more, MPI.LOR):
            self._surplus *= 2
            return None
        starts = tournament.starts
        chosen = np.searchsorted(starts, outcome.rows, side="right") - 1
        return Choice(chosen, outcome.rows - starts[chosen], outcome.columns)
