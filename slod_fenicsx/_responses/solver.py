"""Solving on many patches, with either backend."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from .._interface.patches import Patch, Patches, cells_of
from .._meshes.cells import Cells
from .._support.arrays import groups
from .._support.linear import Options
from .._support.memory import check_memory
from .._support.typing import Floats, Ints
from .condensed import CondensedBackend
from .interiors import Interiors
from .layout import Layout, shape_of
from .plain import create_plain_backend

BACKENDS = ("auto", "submesh", "condensed")

# A coarse matrix of more terms than this on one rank takes the better part of an hour.
MOST_TERMS = 4e10

# Gives the cells' shares of a load on their skeletons, for a patch's index and its cells.
LoadSource = Callable[[int, Ints], Floats]


def check_patch_size(coarse: Cells, layers: int, degree: int, count: float, modes: int = 0) -> None:
    """Refuse layers with which a patch, or this rank's ``count`` functions, are out of reach."""
    cells = Patches(coarse, layers).typical_size()
    polynomials = coarse.count_polynomials(degree) + modes
    # Neighbours share a skeleton node. The responses are held about three times over, and so are
    # the square matrices of their singular vectors.
    columns = cells * polynomials
    one_patch = 3 * columns * (cells * coarse.width / 2 + columns)
    # A function has values and fluxes on each cell, and meets others in the coarse matrices.
    overlapping = min(2**coarse.dim * columns, coarse.num_cells * polynomials)
    functions = count * polynomials * (2 * cells * polynomials + 8 * overlapping)
    summary = f"layers={layers} gives patches of {cells} cells"
    summary += f", with {polynomials} sources each at degree={degree}" if degree else ""
    summary += f" and modes={modes}" if modes else ""
    check_memory(coarse.comm, 8 * (one_patch + functions), summary, "use fewer layers")
    terms = coarse.comm.allreduce(count, MPI.MAX) * float(columns) ** 2
    if terms > MOST_TERMS:
        raise ValueError(
            f"{summary}; a rank would add up {terms:.1e} terms for the coarse matrix, and the "
            f"limit is {MOST_TERMS:.0e}; use fewer layers"
        )


class Responses(NamedTuple):
    """The solutions on one patch.

    There is one *column* for each polynomial on each cell, scaled to unit L² norm, and a last one
    for the load if there is any.

    Attributes:
        number: Which of the solver's patches this is.
        cells: Its cells.
        layout: The numbering of its skeleton.
        scales: The factor of each cell's polynomials.
        values: The responses on the skeleton, shape (nodes, columns); zero at Dirichlet nodes.
        checked: The nodes with a residual: the rim first, then any where the backend is inexact.
        residual: The residual there, shape (checked nodes, columns).
        derivative_weights: Those with which a flux's Euclidean norm is the L² norm of the normal
            derivative on the rim.
        error_weights: Those with which it is about the error that the flux causes.
    """

    number: int
    cells: Ints
    layout: Layout
    scales: Floats
    values: Floats
    checked: Ints
    residual: Floats
    derivative_weights: Floats
    error_weights: Floats

    def weigh(self, weights: Floats) -> Floats:
        """Return the flux on the rim, with each node's row times its weight."""
        return self.residual[: len(weights)] * weights[:, None]


class PatchSolver:
    """Solves on some patches with the named backend. Creating one is collective.

    Args:
        interiors: The coarse cells.
        patches: The patches that this rank solves on.
        backend: One of ``BACKENDS``.
        options: PETSc options for the submesh backend.

    Attributes:
        cells: The cells of all these patches, in rising order.
        condensed: Their matrices.
    """

    def __init__(
        self,
        interiors: Interiors,
        patches: list[Patch],
        backend: str = "condensed",
        options: Options | None = None,
    ) -> None:
        self._operator, self._patches = interiors.operator, patches
        self._conductivities = self._operator.scales.conductivities
        _ = self._operator.fixed_patterns  # Collective, and a rank with no patch would never ask.
        self.cells = cells_of(patches)
        self.condensed = interiors.condense(self.cells)
        self._weights = np.sqrt(self._operator.cells.fetch(self.cells, interiors.flux_weights))
        self._backend = (
            create_plain_backend(interiors, self.cells, options)
            if backend == "submesh"
            else CondensedBackend(self._operator, self.condensed)
        )

    def solve(self, loads: LoadSource | None = None) -> Iterator[Responses]:
        """Solve on all patches, a shape at a time. Not collective."""
        operator, backend = self._operator, self._backend
        shapes = np.array([shape_of(operator, patch) for patch in self._patches], np.int64)
        for alike in groups(shapes):
            layout = Layout(operator, self._patches[alike[0]].cells)
            for number in alike.tolist():
                cells = self._patches[number].cells
                scales = 1 / np.sqrt(operator.cells.volumes[cells])
                load = np.empty((layout.num_nodes, 0))
                if loads is not None:
                    load = layout.add_up(loads(number, cells))[:, None]
                values, checked, residual, mass = backend.solve(layout, cells, scales, load)
                if not np.isfinite(values[:, -1].sum() + residual.sum()):
                    raise FloatingPointError("a response is not finite")
                # Where two parts of the domain meet in a point, a rim node has no facet.
                mass = np.where(mass > 0, mass, mass.max(initial=0) or 1)
                keepers, places = cells[layout.keepers[layout.rim]], layout.places[layout.rim]
                derivatives = 1 / (self._conductivities[keepers] * np.sqrt(mass))
                errors = self._weights[np.searchsorted(self.cells, keepers), places]
                yield Responses(
                    number, cells, layout, scales, values, checked, residual, derivatives, errors
                )
