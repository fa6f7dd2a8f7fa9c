"""Local lifts: a function that carries the boundary data and leaves almost no flux."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from .._basis.settings import Settings
from .._equation.boundary_terms import BoundaryData
from .._equation.operator import Operator
from .._meshes.patches import cells_of, vertex_patches
from .._responses import Batch, PatchSolver, local_failures
from .._support.parallel import exchange, shared_errors
from .._support.typing import Bools, Floats, Ints

# The least Tikhonov weight of a piece's source, relative to its patch's largest singular value.
REGULARIZATION = 1e-10


class Lift(NamedTuple):
    """A function ψ with the Dirichlet values and Aψ = B source + Neumann load + flux.

    Attributes:
        values: The blocks of ψ.
        source: Its cellwise source on the own cells.
        flux: The own cells' shares of what it leaves on the rims, on their skeleton nodes.
    """

    values: Floats
    source: Floats
    flux: Floats


def compute_lift(
    operator: Operator, data: BoundaryData, settings: Settings, sigma: float
) -> Lift | None:
    """Return a lift of the data, or None if they are zero. Collective.

    With no reaction, a constant lifts its own boundary values exactly. Taking one out first keeps
    the error from growing with the data's offset, as for a temperature in kelvins.
    """
    if operator.mean_reaction.any():
        return _lift_in_pieces(operator, data, settings, sigma)
    width = operator.template.num_skeleton
    robin_of_one = np.zeros_like(data.loads)
    robin = operator.own_robin.tocoo()
    np.add.at(robin_of_one, (robin.row, robin.col // width), robin.data)
    if operator.comm.allreduce(operator.own_fixed.any(), MPI.LOR):
        offset = _first_ratio(operator, data.values, operator.own_fixed)
    else:
        offset = _first_ratio(operator, data.loads, robin_of_one)

    rest = BoundaryData(
        data.values - offset * operator.own_fixed, data.loads - offset * robin_of_one
    )
    lift = _lift_in_pieces(operator, rest, settings, sigma)
    if offset != 0:
        lift = lift or _zeros(len(data.values), operator.template.num_nodes, width)
        lift.values[:] += offset
    return lift


def _first_ratio(operator: Operator, values: Floats, weights: Floats | Bools) -> float:
    """Return value / weight at one node of large weight, the same on any partition."""
    nodes = np.arange(len(values)), _first_large(weights)
    values, weights = operator.gather(values[nodes]), operator.gather(weights[nodes]).astype(float)
    cell = _first_large(weights)
    return float(values[cell] / weights[cell])


def _first_large(weights: Floats | Bools) -> Ints:
    """Unlike the largest weight, the first large one is not decided by rounding."""
    sizes = np.abs(weights)
    return np.argmax(sizes > 0.4 * sizes.max(axis=-1, keepdims=True), axis=-1)


def _lift_in_pieces(
    operator: Operator, data: BoundaryData, settings: Settings, sigma: float
) -> Lift | None:
    """Split the data with the coarse hat functions, and lift each piece on a patch.

    The basis must take back whatever source a piece uses to cancel its flux, and leaves a flux of
    about ``sigma`` for each unit of it. So ``sigma`` is the price of the source.
    """
    topology, comm = operator.topology, operator.comm
    width = operator.template.num_skeleton
    hats = operator.template.hats[:width]
    carries_data = operator.gather(((data.values != 0) | (data.loads != 0)) @ hats > 0)
    vertices = np.unique(topology.vertices[carries_data])
    if len(vertices) == 0:
        return None

    # The data often lie on few ranks, so the pieces are dealt out evenly.
    vertices = np.array_split(vertices, comm.size)[comm.rank]
    patches = vertex_patches(topology, vertices, settings.layers)
    cells = cells_of(patches)
    values, loads = (operator.fetch(cells, each) for each in data)

    def pieces(indices: Ints) -> BoundaryData:
        members = np.array([patches[index].cells for index in indices])
        hat = (topology.vertices[members] == vertices[indices, None, None]) @ hats.T
        rows = np.searchsorted(cells, members)
        return BoundaryData(hat * values[rows], hat * loads[rows])

    solver = PatchSolver(operator, patches, settings.backend, settings.petsc_options)
    sums = _zeros(len(cells), solver.backend.width, width)
    with shared_errors(comm), local_failures("a patch at the boundary"):
        for batch in solver.solve(pieces):
            _add_pieces(sums, np.searchsorted(cells, batch.cells), batch, sigma)

    own = _zeros(len(topology.own), solver.backend.width, width)
    masks = [topology.owner[cells] == rank for rank in range(comm.size)]
    reached = np.zeros(len(topology.own), bool)
    for sent, *parts in exchange(comm, [(cells[m], *(each[m] for each in sums)) for m in masks]):
        reached[topology.position[sent]] = True
        for array, part in zip(own, parts, strict=True):
            array[topology.position[sent]] += part
    own.values[:, :width] += data.values
    blocks = np.zeros((len(topology.own), operator.template.num_nodes))
    blocks[reached] = solver.backend.complete(
        topology.own[reached], own.values[reached], own.source[reached]
    )
    return own._replace(values=blocks)


def _zeros(count: int, width: int, skeleton: int) -> Lift:
    return Lift(np.zeros((count, width)), np.zeros(count), np.zeros((count, skeleton)))


def _add_pieces(sums: Lift, rows: Ints, batch: Batch, sigma: float) -> None:
    """Give each piece the source that best cancels its flux, and add it to the sums."""
    weights = np.ones((len(rows), rows.shape[1] + 1, 1))
    weights[:, :-1, 0] = batch.unit_sources * _cancel(
        batch.derivatives[..., :-1] * batch.unit_sources[:, None],
        batch.derivatives[..., -1:],
        sigma,
    )
    responses, layout = batch.responses, batch.layout
    np.add.at(sums.values, rows, (responses.values @ weights)[:, responses.nodes, 0])
    np.add.at(sums.source, rows, weights[:, :-1, 0])
    rim = (rows[:, layout.rim_cells], layout.rim_places)
    np.add.at(sums.flux, rim, (responses.flux @ weights)[..., 0])


def _cancel(matrices: Floats, residuals: Floats, weight: float) -> Floats:
    """Minimize ‖residual + matrix · g‖² + (weight · ‖g‖)² for each patch."""
    if matrices.shape[1] == 0:
        return np.zeros(matrices.shape[::2])
    left, values, right = np.linalg.svd(matrices, full_matrices=False)
    damping = values**2 + weight**2 + (REGULARIZATION * values[:, :1]) ** 2
    gains = np.divide(values, damping, out=np.zeros_like(values), where=damping > 0)
    return -((residuals.swapaxes(1, 2) @ left * gains[:, None]) @ right)[:, 0]
