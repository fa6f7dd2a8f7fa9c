"""The first level: exact solves around each coarse vertex, blended by the hat functions."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._interface.patches import Patch, Patches, cells_of
from .._kernels.dissection import Dissection, Workspace
from .._responses.failures import local_failures
from .._responses.interiors import Condensed, Interiors
from .._responses.layout import Layout, find_congruent, shape_of
from .._support.arrays import batches, groups
from .._support.memory import check_memory
from .._support.parallel import shared_errors
from .._support.typing import Floats, Ints


class _Stars(NamedTuple):
    """Patches with one layout. Each is the *star* of a vertex: the cells that touch it.

    Attributes:
        plan: Solves on their inner skeleton nodes.
        factors: The plan's two tables of factors, with a row for each distinct patch.
        rows: Each patch's row in them.
        places: Its nodes in the flattened skeletons of the cells at hand.
        hats: Its vertex's hat function at these nodes.
        inner: Which of them it solves on.
    """

    plan: Dissection
    factors: tuple[Floats, Floats]
    rows: Ints
    places: Ints
    hats: Floats
    inner: Floats


class Schwarz:
    """The map r ↦ Σ φ_z S_z⁻¹ r, for the Schur complement S_z on the star of each vertex z.

    All calls are collective.

    Args:
        interiors: The coarse cells.
        vertices: The vertices z in rising order, if not all.
    """

    def __init__(self, interiors: Interiors, vertices: Ints | None = None) -> None:
        operator, self._coarse = interiors.operator, interiors.operator.cells
        coarse, comm = self._coarse, operator.comm
        every, first = np.unique(coarse.vertices, return_index=True)
        owners = coarse.owner[first // coarse.vertices.shape[1]]
        mine = every[(owners == comm.rank) & (vertices is None or np.isin(every, vertices))]
        patches = Patches(coarse, 0).at_vertices(mine)
        self._cells = cells_of(patches)
        condensed, leaders = interiors.condense(self._cells), np.empty(len(patches), np.int64)
        for members in find_congruent(operator, patches):
            leaders[members] = members[0]
        shapes, doubles = [], 0
        for alike in groups(np.array([shape_of(operator, patch) for patch in patches], np.int64)):
            if len((layout := Layout(operator, patches[alike[0]].cells)).inner):
                shapes.append((layout, plan := layout.plan(unused=interiors.count), alike))
                doubles += len(np.unique(leaders[alike])) * (plan.factor_size + plan.inverse_size)
        summary = f"refinements={operator.meshes.refinements} gives the iteration large patches"
        check_memory(comm, 8 * doubles, summary, "use fewer refinements")
        with shared_errors(comm), local_failures("the cells around a vertex"):
            self._stars = [
                self._factor(
                    layout,
                    plan,
                    condensed,
                    [patches[i] for i in alike],
                    mine[alike],
                    leaders[alike],
                )
                for layout, plan, alike in shapes
            ]
        places = np.concatenate([np.empty(0, int), *(each.places.ravel() for each in self._stars)])
        shape = (len(self._cells) * coarse.width, len(places))
        self._add_up = sparse.csr_array(
            (np.ones(len(places)), (places, np.arange(len(places)))), shape
        )

    def apply(self, residual: Floats, *, transposed: bool = False) -> Floats:
        """Return the correction for a summed residual, shape (own cells, skeleton, k)."""
        coarse, k, start = self._coarse, residual.shape[2], 0
        at_hand = coarse.fetch(self._cells, residual).reshape(-1, k)
        results = np.empty((self._add_up.shape[1], k))
        for plan, factors, rows, places, hats, inner in self._stars:
            before, after = (hats, inner) if transposed else (inner, hats)
            for some in batches(np.arange(len(rows)), 8 * places.shape[1] * k):
                values = before[some, :, None] * at_hand.take(places[some], axis=0)
                plan.solve(*factors, rows[some], values, transposed=transposed)
                end = start + values.size // k
                results[start:end], start = (after[some, :, None] * values).reshape(-1, k), end
        sums = (self._add_up @ results).reshape(len(self._cells), coarse.width, k)
        return coarse.add_up(coarse.add_on_owners(self._cells, sums))

    def _factor(
        self,
        layout: Layout,
        plan: Dissection,
        condensed: Condensed,
        patches: list[Patch],
        vertices: Ints,
        leaders: Ints,
    ) -> _Stars:
        coarse, cells, workspace = (
            self._coarse,
            np.array([patch.cells for patch in patches]),
            Workspace(),
        )
        _, distinct, rows = np.unique(leaders, return_index=True, return_inverse=True)
        factors, inverses = (
            np.empty((len(distinct), size)) for size in (plan.factor_size, plan.inverse_size)
        )
        for star, *tables in zip(condensed.rows[cells[distinct]], factors, inverses, strict=True):
            plan.eliminate(
                condensed.table, star, np.empty(0), tables[0], workspace, None, tables[1]
            )
        keepers, places = cells[:, layout.keepers], layout.places
        corners = (coarse.vertices[cells] == vertices[:, None, None]).argmax(axis=2)[
            :, layout.keepers
        ]
        at_hand = np.searchsorted(self._cells, keepers)
        inner = np.broadcast_to(1.0 * (~layout.on_rim & ~layout.fixed), keepers.shape)
        hats = inner * coarse.hats(self._cells)[at_hand, places, corners]
        return _Stars(plan, (factors, inverses), rows, coarse.width * at_hand + places, hats, inner)
