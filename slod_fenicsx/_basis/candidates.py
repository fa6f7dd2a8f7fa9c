"""The candidates for the basis: a few sources on each patch, with their responses."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from .._equation.operator import Operator
from .._interface.patches import Patch
from .._responses.failures import local_failures
from .._responses.solver import PatchSolver, Responses
from .._selection.base import Choice, Rule, Sources
from .._support.arrays import groups
from .._support.memory import check_memory
from .._support.parallel import exchange, shared_errors
from .._support.progress import progress_bar
from .._support.typing import Floats, Ints
from .functions import Basis
from .settings import Settings


class _Solved(NamedTuple):
    """The responses to one patch's candidates, one a row.

    Attributes:
        nodes: The patch's number for each skeleton node of each cell.
        places: Where in the cells' flattened skeletons the residual's entries are kept.
        sources: The sources' moments, shape (candidates, cells, polynomials).
        values: The responses on the patch's skeleton.
        residual: Their residual, on the rim first.
        derivatives: The L² norm of each one's normal derivative on the rim.
    """

    nodes: Ints
    places: Ints
    sources: Floats
    values: Floats
    residual: Floats
    derivatives: Floats


class _Parcel(NamedTuple):
    """Some entries of a `Basis` with their pieces, as one rank sends them to another."""

    cells: Ints
    functions: Ints
    pieces: Ints
    traces: Floats
    fluxes: Floats


def check_basis_size(
    operator: Operator, distinct: list[Patch], settings: Settings, count: int
) -> None:
    """Refuse patches whose candidates and chosen functions cannot fit. Collective."""
    pieces = count * sum(len(patch.cells) * (2 * patch.absorbed + 1) for patch in distinct)
    summary = f"layers={settings.layers} with degree={settings.degree} gives a large basis"
    needed = 8 * pieces * operator.cells.width
    check_memory(operator.comm, needed, summary, "use fewer layers, or a lower degree")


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
        self._operator, self._patches = operator, patches
        self._set_of_patch = np.empty(len(patches), np.int64)
        leaders = []
        for number, members in enumerate(congruent):
            self._set_of_patch[members] = number
            absorbed = max(patches[index].absorbed for index in members)
            leaders.append(patches[members[0]]._replace(absorbed=absorbed))

        nominated: dict[int, Sources] = {}
        self._solved: dict[int, _Solved] = {}
        with shared_errors(operator.comm), local_failures("a patch"):
            for responses in progress_bar(
                operator.comm, "Solving on patches", "patch", solver.solve(), len(leaders)
            ):
                weights = (
                    responses.derivative_weights
                    if rule.ranks_by_derivative
                    else responses.error_weights
                )
                sources = rule.nominate(leaders[responses.number], responses.weigh(weights))
                nominated[responses.number] = sources
                self._keep(responses, sources.vectors)
        self.sources = [nominated[number] for number in self._set_of_patch.tolist()]

    def sigma(self, choice: Choice) -> float:
        """Return the largest norm of a normal derivative among the chosen sources."""
        pairs = zip(self._set_of_patch[choice.patches], choice.candidates, strict=True)
        largest = max((self._solved[number].derivatives[i] for number, i in pairs), default=0.0)
        return float(self._operator.comm.allreduce(largest, MPI.MAX))

    def into_basis(self, choice: Choice, width: int) -> Basis:
        """Restrict the chosen responses to each cell, for its owner, and free the others."""
        coarse, comm = self._operator.cells, self._operator.comm
        parcel = self._cut(choice, width)
        if comm.size > 1:
            owners = coarse.owner[parcel.cells]
            parcels = [_extract(parcel, owners == rank) for rank in range(comm.size)]
            del parcel
            parcel = _join(exchange(comm, parcels))
            del parcels
        positions = coarse.position[parcel.cells]
        order = np.lexsort((parcel.functions, positions))
        return Basis(
            size=coarse.num_cells * width,
            starts=np.searchsorted(positions[order], np.arange(len(coarse.own) + 1)),
            functions=parcel.functions[order],
            pieces=parcel.pieces[order],
            traces=parcel.traces,
            fluxes=parcel.fluxes,
        )

    def _keep(self, responses: Responses, vectors: Floats) -> None:
        sources = vectors.reshape(len(vectors), len(responses.cells), -1)
        layout, residual = responses.layout, vectors @ responses.residual.T
        self._solved[responses.number] = _Solved(
            layout.nodes,
            (layout.nodes.shape[1] * layout.keepers + layout.places)[responses.checked],
            sources * responses.scales[:, None],
            vectors @ responses.values.T,
            residual,
            np.linalg.norm(residual[:, : len(layout.rim)] * responses.derivative_weights, axis=1),
        )

    def _cut(self, choice: Choice, width: int) -> _Parcel:
        sets, skeleton = self._set_of_patch[choice.patches], self._operator.cells.width
        plans = []
        for chosen in groups(sets):
            distinct, which = np.unique(choice.candidates[chosen], return_inverse=True)
            plans.append(
                (chosen, distinct, which, len(self._patches[choice.patches[chosen[0]]].cells))
            )
        count = sum(len(distinct) * size for _, distinct, _, size in plans)
        traces, fluxes = np.empty((count, skeleton + width)), np.zeros((count, skeleton))

        entries, start = [np.empty((3, 0), np.int64)], 0
        for chosen, distinct, which, size in plans:
            solved = self._solved.pop(sets[chosen[0]])
            rows = slice(start, start + len(distinct) * size)
            pieces = np.arange(rows.start, rows.stop).reshape(-1, size)
            values = solved.values[distinct].take(solved.nodes, axis=1)
            traces[rows, :skeleton] = values.reshape(-1, skeleton)
            traces[rows, skeleton:] = solved.sources[distinct].reshape(-1, width)
            fluxes[rows].reshape(len(distinct), -1)[:, solved.places] = solved.residual[distinct]
            cells = np.concatenate([self._patches[patch].cells for patch in choice.patches[chosen]])
            entries.append(
                np.array([cells, choice.numbers[chosen].repeat(size), pieces[which].ravel()])
            )
            start += pieces.size
        self._solved.clear()
        cells, functions, pieces = np.hstack(entries)
        return _Parcel(cells, functions, pieces, traces, fluxes)


def _extract(parcel: _Parcel, entries: np.ndarray) -> _Parcel:
    used, pieces = np.unique(parcel.pieces[entries], return_inverse=True)
    tables = (parcel.traces[used], parcel.fluxes[used])
    return _Parcel(parcel.cells[entries], parcel.functions[entries], pieces, *tables)


def _join(parcels: list[_Parcel]) -> _Parcel:
    offsets = np.cumsum([0, *(len(parcel.traces) for parcel in parcels)])
    shifted = [p._replace(pieces=p.pieces + offsets[i]) for i, p in enumerate(parcels)]
    return _Parcel(*map(np.concatenate, zip(*shifted, strict=True)))
