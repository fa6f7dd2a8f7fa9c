"""Local lifts: functions that carry a narrow load or boundary data, and leave almost no flux."""

from collections.abc import Callable
from dataclasses import dataclass, fields

from mpi4py import MPI

import numpy as np
from scipy import linalg

from .._equation.boundary_terms import BoundaryData
from .._interface.patches import Patch, Patches
from .._responses.failures import local_failures
from .._responses.interiors import Interiors
from .._responses.solver import PatchSolver
from .._selection.base import triangular_factor
from .._support.parallel import shared_errors
from .._support.typing import Bools, Floats, Ints

# The least Tikhonov weight of a piece's source, relative to the norm of its patch's fluxes.
REGULARIZATION = 1e-10

# The same when the load is an earlier lift's flux. That is too narrow for polynomials to cancel,
# so large sources would only add to the error of the coarse solve.
ONWARD_REGULARIZATION = 1e-3


@dataclass(frozen=True)
class Lift:
    """A function ψ with given Dirichlet values, and Aψ = a given load + B source + flux.

    Attributes:
        values: The blocks of ψ.
        source: The moments of its polynomial source, shape (own cells, polynomials).
        flux: The own cells' shares of its residual on the patches' rims, on their skeleton nodes.
        offset: The constant that was taken out of the data, and added to ψ.
    """

    values: Floats
    source: Floats
    flux: Floats
    offset: float = 0.0

    def __add__(self, other: "Lift") -> "Lift":
        return Lift(
            *(getattr(self, each.name) + getattr(other, each.name) for each in fields(self))
        )


class Lifter:
    """Cuts a load into pieces, and lifts each on a patch. All calls are collective.

    Each piece gets the polynomial source g that minimizes ‖flux‖² + λ²‖g‖², for λ = ``tikhonov``.
    The basis then solves for −g, with an error that grows with ‖g‖.
    """

    def __init__(self, interiors: Interiors, patches: Patches, tikhonov: float) -> None:
        self._interiors, self._operator = interiors, interiors.operator
        self._patches, self._tikhonov = patches, tikhonov

    def scaled(self, factor: float) -> "Lifter":
        """Return a lifter whose λ is this multiple of ours."""
        return Lifter(self._interiors, self._patches, factor * self._tikhonov)

    def lift_data(self, data: BoundaryData) -> Lift:
        """Return a lift of boundary data."""
        operator, offset = self._operator, self.find_offset(data)
        if operator.load_of_one is not None:
            data = BoundaryData(
                data.values - offset * operator.own_dirichlet,
                data.loads - offset * operator.load_of_one,
            )
        lift = self._lift_by_vertex(data, REGULARIZATION)
        return Lift(lift.values + offset, lift.source, lift.flux, offset)

    def find_offset(self, data: BoundaryData) -> float:
        """Return a constant to take out of some data, as of a temperature in kelvins.

        With no reaction it lifts its own boundary values exactly, so that it adds no error.
        """
        operator = self._operator
        if (of_one := operator.load_of_one) is None:
            return 0.0
        if self._any(operator.own_dirichlet):
            return self._first_ratio(data.values, operator.own_dirichlet)
        return self._first_ratio(data.loads, of_one)

    def lift_load(self, load: Floats) -> Lift:
        """Return a lift of a load's blocks, with a patch around each cell that it loads."""
        substituted = self._interiors.substitute(load)
        width, cells = self._operator.cells.width, np.flatnonzero(load.any(axis=1))
        lift = self._lift_by_cell(substituted[:, :width], REGULARIZATION)
        traces = np.zeros((len(cells), width + self._interiors.count))
        lift.values[cells] += self._interiors.expand(traces, cells, substituted[cells])
        return lift

    def lift_flux(self, flux: Floats, marked: Bools) -> Lift:
        """Return the lift of the load −J, for a summed flux J on the marked cells' skeletons."""
        is_taken = np.broadcast_to(marked[:, None], flux.shape).astype(float)
        shares = -is_taken * flux / np.maximum(self._operator.cells.add_up(is_taken), 1)
        lift = self._lift_by_cell(shares, ONWARD_REGULARIZATION)
        lift.flux[:] += shares
        return lift

    def _lift_by_vertex(self, data: BoundaryData, regularization: float) -> Lift:
        """Cut with the coarse hat functions, as a sharp cut in an inflow leaves a thin plume."""
        coarse = self._operator.cells
        is_loaded = (data.values != 0) | (data.loads != 0)
        carries_data = coarse.gather((is_loaded[:, None] @ coarse.hats(coarse.own))[:, 0] > 0)
        vertices = self._deal(np.unique(coarse.vertices[carries_data]))
        patches = self._patches.at_vertices(vertices)

        def cut(number: int, cells: Ints) -> Floats:
            is_own = coarse.vertices[cells, :, None] == vertices[number]
            return (coarse.hats(cells) @ is_own)[..., 0]

        return self._lift_pieces(data, patches, cut, regularization)

    def _lift_by_cell(self, loads: Floats, regularization: float) -> Lift:
        operator = self._operator
        loads = np.where(operator.own_fixed, 0, loads)
        centres = self._deal(np.flatnonzero(operator.cells.gather(loads.any(axis=1))))
        patches = self._patches.around(centres)

        def cut(number: int, cells: Ints) -> Floats:
            return (cells == centres[number])[:, None]

        data = BoundaryData(np.zeros_like(loads), loads)
        return self._lift_pieces(data, patches, cut, regularization)

    def _lift_pieces(
        self,
        data: BoundaryData,
        patches: list[Patch],
        cut: Callable[[int, Ints], Floats],
        regularization: float,
    ) -> Lift:
        operator, width = self._operator, self._operator.cells.width
        solver = PatchSolver(self._interiors, patches)
        values, loads = (operator.cells.fetch(solver.cells, each) for each in data)

        def load_of(number: int, cells: Ints) -> Floats:
            part, rows = cut(number, cells), np.searchsorted(solver.cells, cells)
            shares, given = part * loads[rows], part * values[rows]
            for i in np.flatnonzero(given.any(axis=1)):
                matrix = solver.condensed.table[solver.condensed.rows[cells[i]]]
                shares[i] -= matrix[:, :width] @ given[i]
            return shares

        # A row holds a cell's flux, and then its trace.
        sums = np.zeros((len(solver.cells), 2 * width + self._interiors.count))
        with shared_errors(operator.comm), local_failures("the patch of a lift"):
            for responses in solver.solve(load_of):
                layout, cells, rim = responses.layout, responses.cells, responses.layout.rim
                fluxes = responses.weigh(responses.error_weights)
                mixture = _cancel(fluxes, self._tikhonov, regularization)
                source = mixture[:-1].reshape(len(cells), -1) * responses.scales[:, None]
                rows = np.searchsorted(solver.cells, cells)
                sums[rows[layout.keepers[rim]], layout.places[rim]] += responses.residual @ mixture
                sums[rows, width:] += np.hstack(
                    [(responses.values @ mixture)[layout.nodes], source]
                )

        flux, traces = np.hsplit(operator.cells.add_on_owners(solver.cells, sums), [width])
        traces[:, :width] += data.values
        reached = np.flatnonzero(traces.any(axis=1))
        blocks = np.zeros((len(traces), operator.cells.num_nodes))
        blocks[reached] = self._interiors.expand(traces[reached], reached)
        return Lift(blocks, traces[:, width:].copy(), flux.copy())

    def _deal(self, items: Ints) -> Ints:
        """Return this rank's part of the pieces, whose loads often lie on few ranks."""
        return np.array_split(items, self._operator.comm.size)[self._operator.comm.rank]

    def _any(self, values: Bools) -> bool:
        return self._operator.comm.allreduce(bool(values.any()), MPI.LOR)

    def _first_ratio(self, values: Floats, weights: Floats | Bools) -> float:
        """Return value / weight at one node of large weight, the same on any partition."""
        gather, nodes = self._operator.cells.gather, (np.arange(len(values)), _first_large(weights))
        values, weights = gather(values[nodes]), gather(weights[nodes]).astype(float)
        cell = _first_large(weights)
        return float(values[cell] / weights[cell]) if weights[cell] else 0.0


def _first_large(weights: Floats | Bools) -> Ints:
    """Unlike the largest weight, the first large one is not decided by rounding."""
    sizes = np.abs(weights)
    return np.argmax(sizes > 0.4 * sizes.max(axis=-1, keepdims=True), axis=-1)


def _cancel(fluxes: Floats, tikhonov: float, regularization: float) -> Floats:
    """Return the mixture (g, 1) of the columns that minimizes ‖flux‖² + (weight · ‖g‖)²."""
    count = fluxes.shape[1] - 1
    weight = np.hypot(tikhonov, regularization * linalg.norm(fluxes[:, :-1].ravel()))
    if weight == 0:
        return np.eye(1, count + 1, count)[0]
    triangle = triangular_factor(np.vstack([fluxes, weight * np.eye(count, count + 1)]))
    return np.append(-linalg.solve_triangular(triangle[:count, :-1], triangle[:count, -1]), 1)
