"""Candidates' responses while the selection runs, and the basis that is cut from the winners."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from .._equation.operator import Operator
from .._meshes.patches import Patch
from .._responses import Batch, PatchSolver, local_failures
from .._selection.base import Choice, Rule, Sources, decompose
from .._support.arrays import groups
from .._support.parallel import exchange, shared_errors
from .._support.progress import progress_bar
from .._support.typing import Floats, Ints
from .functions import Basis


class _Solved(NamedTuple):
    """The responses to one patch's candidates, one a column."""

    nodes: Ints
    rim: tuple[Ints, Ints]
    sources: Floats
    values: Floats
    flux: Floats


class _Parcel(NamedTuple):
    """Entries of the basis on their way to a rank, and the pieces that they refer to."""

    cells: Ints
    functions: Ints
    pieces: Ints
    sources: Floats
    values: Floats
    fluxes: Floats


class Candidates:
    """Each patch's candidates and their responses. Congruent patches share them. Collective.

    Args:
        operator: The problem.
        patches: This rank's patches.
        congruent: Their indices, in congruent sets.
        solver: A solver for the first patch of each set.
        rule: The rule that nominates the candidates.

    Attributes:
        sources: The candidates of each patch.
    """

    def __init__(
        self,
        operator: Operator,
        patches: list[Patch],
        congruent: list[list[int]],
        solver: PatchSolver,
        rule: Rule,
    ) -> None:
        self._operator, self._patches, self._solver = operator, patches, solver
        self._set_of_patch = np.empty(len(patches), np.int64)
        leaders = []
        for number, members in enumerate(congruent):
            self._set_of_patch[members] = number
            absorbed = max(patches[index].absorbed for index in members)
            leaders.append(patches[members[0]]._replace(absorbed=absorbed))

        nominated: dict[int, Sources] = {}
        self._solved: dict[int, _Solved] = {}
        with (
            shared_errors(operator.comm),
            local_failures("a patch"),
            progress_bar(operator.comm, len(leaders)) as bar,
        ):
            for batch in solver.solve():
                spectra = decompose(batch.derivatives * batch.unit_sources[:, None])
                for number, spectrum in zip(batch.indices, spectra, strict=True):
                    nominated[number] = rule.nominate(leaders[number], spectrum)
                self._keep(batch, [nominated[number].vectors for number in batch.indices])
                bar.update(len(batch.indices))
        self.sources = [nominated[number] for number in self._set_of_patch.tolist()]

    def sigma(self, choice: Choice) -> float:
        """Return the largest norm of a normal derivative among the chosen sources."""
        pairs = zip(choice.patches, choice.candidates, strict=True)
        largest = max((self.sources[patch].norms[i] for patch, i in pairs), default=0.0)
        return float(self._operator.comm.allreduce(largest, MPI.MAX))

    def into_basis(self, choice: Choice) -> Basis:
        """Cut the chosen responses into pieces, and bring each to its cell. Consumes them all."""
        topology, comm = self._operator.topology, self._operator.comm
        parcel = self._cut(choice)
        if comm.size > 1:
            owners = topology.owner[parcel.cells]
            parcels = [_extract(parcel, owners == rank) for rank in range(comm.size)]
            del parcel
            parcel = _join(exchange(comm, parcels))
            del parcels

        cell_of_piece = np.empty(len(parcel.values), np.int64)
        cell_of_piece[parcel.pieces] = parcel.cells
        values = self._solver.backend.complete(cell_of_piece, parcel.values, parcel.sources)
        positions = topology.position[parcel.cells]
        order = np.lexsort((parcel.functions, positions))
        return Basis(
            size=topology.num_cells,
            starts=np.searchsorted(positions[order], np.arange(len(topology.own) + 1)),
            functions=parcel.functions[order],
            pieces=parcel.pieces[order],
            sources=parcel.sources[parcel.pieces[order]],
            values=values,
            fluxes=parcel.fluxes,
        )

    def _keep(self, batch: Batch, vectors: list[Floats]) -> None:
        weights = np.zeros((*batch.cells.shape, max(map(len, vectors))))
        for columns, rows in zip(weights, vectors, strict=True):
            columns[:, : len(rows)] = rows.T
        weights *= batch.unit_sources[:, :, None]
        values, flux = batch.responses.values @ weights, batch.responses.flux @ weights
        rim = (batch.layout.rim_cells, batch.layout.rim_places)
        for i, number in enumerate(batch.indices):
            self._solved[number] = _Solved(
                batch.responses.nodes, rim, weights[i], values[i], flux[i]
            )

    def _cut(self, choice: Choice) -> _Parcel:
        sets = self._set_of_patch[choice.patches]
        plans = []
        for chosen in groups(sets):
            distinct, which = np.unique(choice.candidates[chosen], return_inverse=True)
            plans.append(
                (chosen, distinct, which, len(self._patches[choice.patches[chosen[0]]].cells))
            )
        count = sum(len(distinct) * size for _, distinct, _, size in plans)
        sources, values = np.empty(count), np.empty((count, self._solver.backend.width))
        fluxes = np.zeros((count, self._operator.template.num_skeleton))

        entries, start = [np.empty((3, 0), np.int64)], 0
        for chosen, distinct, which, size in plans:
            solved = self._solved.pop(sets[chosen[0]])
            pieces = start + np.arange(len(distinct) * size).reshape(-1, size)
            sources[pieces] = solved.sources[:, distinct].T
            values[pieces] = solved.values[:, distinct].T[:, solved.nodes]
            fluxes[pieces[:, solved.rim[0]], solved.rim[1]] = solved.flux[:, distinct].T
            cells = np.concatenate([self._patches[patch].cells for patch in choice.patches[chosen]])
            entries.append(
                np.array([cells, choice.numbers[chosen].repeat(size), pieces[which].ravel()])
            )
            start += pieces.size
        self._solved.clear()
        cells, functions, pieces = np.hstack(entries)
        return _Parcel(cells, functions, pieces, sources, values, fluxes)


def _extract(parcel: _Parcel, entries: np.ndarray) -> _Parcel:
    used, pieces = np.unique(parcel.pieces[entries], return_inverse=True)
    tables = (parcel.sources[used], parcel.values[used], parcel.fluxes[used])
    return _Parcel(parcel.cells[entries], parcel.functions[entries], pieces, *tables)


def _join(parcels: list[_Parcel]) -> _Parcel:
    offsets = np.cumsum([0, *(len(parcel.values) for parcel in parcels)])
    shifted = [p._replace(pieces=p.pieces + offsets[i]) for i, p in enumerate(parcels)]
    return _Parcel(*map(np.concatenate, zip(*shifted, strict=True)))
