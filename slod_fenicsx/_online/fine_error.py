"""The fine solution's own error, from local solves with elements of one degree more.

Let u be the fine solution and r its residual in the richer space. One step of `Schwarz` gives
e ≈ A⁻¹r there, and ‖∇e‖ estimates the error, with no fitted constant. Where solving on all cells
would take longer than a build, it solves around the vertices with the largest residuals, and
scales the result up by their share of the residual.
"""

import math

import numpy as np

from .._iteration.schwarz import Schwarz
from .._responses.interiors import Interiors
from .._sources.sources import Source
from .._support.arrays import batches
from .._support.exceptions import ToleranceError
from .._support.parallel import total
from .._support.typing import Floats, Ints, Value
from .measurement import PRECISION, meet_tolerance
from .model import Model
from .solution import Solution

# It solves around this fraction of the vertices, but around no fewer than the second number.
SOLVED_SHARE, FEWEST_VERTICES = 1 / 16, 8


def estimate_fine_error(model: Model, f: Value) -> float:
    """Return the estimated relative H¹ error of the fine solution against the PDE's. Collective."""
    load = model.read(source := Source("f", f, model.operator.meshes))
    if model.operator.meshes.element.embedded_superdegree == 0:
        raise ValueError(
            "estimate_fine_error needs elements of degree 1 or more, got degree 0: such a form "
            "says nothing of a gradient. Compare the solutions on two meshes"
        )
    if model.operator.cells.dim > 1 and source.has_points:
        return math.inf  # The PDE's solution is not in H¹.
    richer, solution = _Richer(model, f), Solution(model, load)
    estimate, own_error = richer.estimate(solution.blocks), max(solution.error, solution.suspicion)
    # The space's own error is in the residual too, so it must be far below the estimate.
    while own_error > 2 * PRECISION * estimate > 0:
        own_error = PRECISION * min(estimate, own_error, 1)
        try:
            blocks = meet_tolerance(model, load, own_error)
        except ToleranceError as failure:
            return max(estimate, failure.reached)
        estimate = richer.estimate(blocks)
    return estimate


class _Richer:
    """The problem on elements of one degree more. All calls are collective."""

    def __init__(self, model: Model, f: Value) -> None:
        self._model, equation = model, model.equation.enriched()
        self._operator = operator = equation.current_operator()
        self._interiors = Interiors(operator, operator.meshes.polynomials(0), share=SOLVED_SHARE)
        self._data = equation.boundary.evaluate()
        self._load = Source("f", f, model.operator.meshes).assemble(operator)
        self._load[:, : self._data.loads.shape[1]] += self._data.loads

    def estimate(self, blocks: Floats) -> float:
        """Return the relative distance of a fine function from the richer solution."""
        operator, comm = self._operator, self._operator.comm
        coarse, width = operator.cells, operator.cells.width
        hats = coarse.own_hats()
        given = operator.meshes.blocks.raised(blocks, self._model.operator.meshes.blocks)
        error = np.zeros_like(given)
        error[:, :width] = operator.own_dirichlet * (self._data.values - given[:, :width])
        residual, norms = self._residual(given + error)
        indicators = np.square(coarse.add_up(residual) / (coarse.add_up(norms) + ~coarse.is_real))
        indicators[:, :width] *= ~operator.own_fixed * coarse.fractions
        indicators *= operator.cells.sides[operator.cells.own, None] ** (operator.cells.dim - 2)

        vertices = self._worst_vertices((indicators[:, None] @ hats)[:, 0])
        is_chosen = np.isin(operator.cells.vertices[operator.cells.own], vertices)
        cutoff = (hats @ is_chosen[..., None])[..., 0]
        whole, solved = total(comm, [indicators.sum(), np.vdot(indicators, cutoff**2)])
        cells = np.flatnonzero(is_chosen.any(axis=1))
        local = self._solve_locally(residual, vertices, cells, cutoff)
        squares = [coarse.squared_seminorms(local, cells).sum() * whole / (solved or 1)]
        squares.append(coarse.squared_seminorms(error).sum() if total(comm, error.any()) else 0)
        # The mean counts only so much that a constant has a size.
        sizes = self._model.operator.cells.squared_seminorms(blocks)
        means = self._model.interiors.means(blocks).reshape(len(blocks), coarse.components)
        sizes += (
            np.square(PRECISION**7 * means / coarse.diameter).sum(axis=1)
            * coarse.volumes[coarse.own]
        )
        error_square, size = total(comm, [sum(squares), sizes.sum()])
        return math.sqrt(error_square / (size + error_square)) if error_square else 0.0

    def _residual(self, blocks: Floats) -> tuple[Floats, Floats]:
        """Return the cells' shares of F − Au, and of the norms of A's rows."""
        residual, norms = self._load.copy(), np.empty_like(blocks)
        self._operator.stiffness(np.empty(0, int))  # Collective at its first use.
        for cells in batches(np.arange(len(blocks)), blocks.shape[1] // 2):
            matrices = self._operator.stiffness(cells)
            residual[cells] -= matrices.apply(blocks[cells])
            norms[cells] = matrices.row_norms()
        return residual, norms

    def _worst_vertices(self, by_corner: Floats) -> Ints:
        coarse = self._operator.cells
        count = int(coarse.vertices.max()) + 1
        sums = np.bincount(coarse.vertices[coarse.own].ravel(), by_corner.ravel(), count)
        order = np.argsort(-total(coarse.comm, sums), kind="stable")
        return np.sort(order[: max(FEWEST_VERTICES, int(SOLVED_SHARE * count))])

    def _solve_locally(
        self, residual: Floats, vertices: Ints, cells: Ints, cutoff: Floats
    ) -> Floats:
        """Return Σ φ_z A_z⁻¹ r over some vertices, on the own cells that touch these."""
        operator, interiors = self._operator, self._interiors
        width, schwarz = operator.cells.width, Schwarz(interiors, vertices)
        load = np.zeros_like(residual)
        load[cells] = residual[cells]
        condensed, inside = interiors.substitute(load), interiors.substitute(load * cutoff)
        values = schwarz.apply(operator.cells.add_up(condensed[:, :width, None]))[cells, :, 0]
        return interiors.expand(
            np.pad(values, ((0, 0), (0, interiors.count))), cells, inside[cells]
        )
