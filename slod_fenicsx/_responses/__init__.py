"""A patch in, responses and rim fluxes out. Each backend is one module."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._equation.operator import Operator
from .._meshes.patches import Patch, cells_of, count_cells
from .._meshes.topology import CoarseTopology
from .._support.arrays import groups
from .._support.linear import Options
from .._support.memory import machine_memory
from .._support.parallel import shared_errors
from .._support.typing import Floats, Ints
from .base import Backend, DataSource, Responses, local_failures
from .condensed import CondensedBackend
from .layout import Layout, find_congruent, shape_of
from .submesh import SubmeshBackend

__all__ = [
    "BACKENDS",
    "Batch",
    "DataSource",
    "PatchSolver",
    "check_patch_size",
    "find_congruent",
    "local_failures",
]

BACKENDS = ("auto", "submesh", "condensed")


def check_patch_size(topology: CoarseTopology, layers: int, backend: str) -> None:
    """Refuse layers with which the responses of one patch alone overflow the memory. Collective."""
    samples = np.linspace(0, topology.num_cells - 1, 8).astype(int)
    cells = int(count_cells(topology, samples, layers).max())
    template = topology.template
    # Neighbours share a skeleton node, and the responses are held about three times over.
    nodes = template.num_nodes if backend == "submesh" else template.num_skeleton / 2
    needed = 3 * 8 * nodes * cells**2
    with shared_errors(topology.comm):
        if needed > machine_memory():
            raise ValueError(
                f"layers={layers} gives patches of {cells} cells, each of which needs about "
                f"{needed / 2**30:.3g} GiB of memory; use fewer layers"
            )


class Batch(NamedTuple):
    """Responses on some patches of one shape, with the scalings that every user of them needs.

    Attributes:
        indices: Which of the solver's patches these are.
        cells: Their cells, shape (patches, cells).
        layout: The numbering of their skeletons.
        responses: The backend's result.
        derivatives: The normal derivatives, scaled so that a column's Euclidean norm is the
            L² norm on the rim; shape (patches, rim nodes, columns).
        unit_sources: The value of a source of unit L² norm on each cell, shaped as ``cells``.
    """

    indices: Ints
    cells: Ints
    layout: Layout
    responses: Responses
    derivatives: Floats
    unit_sources: Floats


class PatchSolver:
    """Solves on some patches with the named backend. Creating one is collective.

    Args:
        operator: The problem.
        patches: The patches that this rank solves on.
        backend: One of ``BACKENDS``.
        options: PETSc options for the submesh backend.
        stands_for: All patches that these are congruent to, if there are more.
    """

    def __init__(
        self,
        operator: Operator,
        patches: list[Patch],
        backend: str,
        options: Options | None,
        stands_for: list[Patch] | None = None,
    ) -> None:
        self._operator, self._patches = operator, patches
        self._diffusion = operator.harmonic_diffusion
        _ = operator.fixed_patterns  # Collective, and a rank with no patch would never ask.
        needed, used = cells_of(patches), cells_of(stands_for or patches)
        self.backend: Backend = (
            SubmeshBackend(operator, needed, used, options)
            if backend == "submesh"
            else CondensedBackend(operator, needed, used)
        )

    def solve(self, data: DataSource | None = None) -> Iterator[Batch]:
        """Solve on all patches, in batches of one shape. Not collective."""
        shapes = np.array([shape_of(self._operator, patch) for patch in self._patches], np.int64)
        for alike in groups(shapes):
            yield from self._solve_shape(alike, data)

    def _solve_shape(self, alike: Ints, data: DataSource | None) -> Iterator[Batch]:
        cells = np.array([self._patches[index].cells for index in alike])
        layout = Layout(self._operator, cells[0])
        own_data = None if data is None else lambda indices: data(alike[indices])
        for responses in self.backend.solve(layout, cells, own_data):
            if not np.isfinite(responses.values).all():
                raise FloatingPointError("a response is not finite")
            batch = cells[responses.indices]
            # Where two parts of the domain meet in a point, a rim node has no facet.
            mass = np.where(responses.mass > 0, responses.mass, responses.mass.max(initial=0) or 1)
            scale = self._diffusion[batch[:, layout.rim_cells]] * np.sqrt(mass)
            derivatives = responses.flux / scale[:, :, None]
            unit_sources = 1 / np.sqrt(self._operator.topology.volumes[batch])
            yield Batch(
                alike[responses.indices], batch, layout, responses, derivatives, unit_sources
            )
