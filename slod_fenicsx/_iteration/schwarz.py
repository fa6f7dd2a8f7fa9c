"""The first level: exact solves around each coarse vertex, blended by the hat functions."""

import numpy as np

from .._basis.rules import find_lines
from .._interface.patches import Patches, cells_of
from .._kernels.dissection import Dissection, LocalSolves, Systems, Workspace
from .._responses.failures import local_failures
from .._responses.interiors import Condensed, Interiors
from .._responses.layout import Layout, find_congruent, shape_of
from .._support.arrays import digest, groups, number_distinct
from .._support.memory import check_memory
from .._support.parallel import shared_errors
from .._support.typing import Floats, Ints


class Schwarz:
    """The map r ↦ Σ φ_z S_z⁻¹ r, for the Schur complement S_z on the star of each vertex z.

    A *star* is the cells that touch z, and φ_z is its hat function. All calls are collective.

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
        # No star damps an error that is smooth along a line, so a line joins a star whole.
        lines = find_lines(operator, 1, coarse.count_polynomials(2)) if vertices is None else None
        stars = Patches(coarse, 0, lines).at_vertices(mine)
        distinct, numbers = number_distinct(np.array([digest(each.cells) for each in stars], int))
        patches, self._patch_of = [stars[each] for each in distinct], np.full(every.max() + 1, -1)
        self._patch_of[mine] = numbers
        self._cells = cells_of(patches)
        condensed, leaders = interiors.condense(self._cells), np.empty(len(patches), np.int64)
        for members in find_congruent(operator, patches):
            leaders[members] = members[0]
        shapes, doubles = [], 0
        for alike in groups(np.array([shape_of(operator, patch) for patch in patches], np.int64)):
            if len((layout := Layout(operator, patches[alike[0]].cells)).inner):
                shapes.append((layout, plan := layout.plan(unused=interiors.count), alike))
                doubles += len(np.unique(leaders[alike])) * (plan.factor_size + plan.inverse_size)
        summary = f"{coarse.summary} gives the iteration large patches"
        check_memory(comm, 8 * doubles, summary, coarse.remedy)
        with shared_errors(comm), local_failures("the cells around a vertex"):
            systems = []
            for layout, plan, alike in shapes:
                cells = np.array([patches[index].cells for index in alike])
                systems.append(self._factor(layout, plan, condensed, cells, alike, leaders[alike]))
        self._solves = LocalSolves(systems)

    def apply(self, residual: Floats, *, transposed: bool = False) -> Floats:
        """Return the correction for a summed residual, shape (own cells, skeleton, k)."""
        coarse = self._coarse
        at_hand = np.ascontiguousarray(coarse.fetch(self._cells, residual))
        sums = self._solves.apply(at_hand, transposed=transposed)
        del at_hand
        sums = coarse.add_on_owners(self._cells, sums)
        return coarse.add_up(sums)

    def _factor(
        self,
        layout: Layout,
        plan: Dissection,
        condensed: Condensed,
        cells: Ints,
        numbers: Ints,
        leaders: Ints,
    ) -> Systems:
        coarse, workspace = self._coarse, Workspace()
        _, distinct, rows = np.unique(leaders, return_index=True, return_inverse=True)
        factors, inverses = (
            np.empty((len(distinct), size)) for size in (plan.factor_size, plan.inverse_size)
        )
        for star, *tables in zip(condensed.rows[cells[distinct]], factors, inverses, strict=True):
            plan.eliminate(
                condensed.table, star, np.empty(0), tables[0], workspace, None, tables[1]
            )
        keepers, places = cells[:, layout.keepers], layout.places
        is_served = self._patch_of[coarse.vertices[cells]] == numbers[:, None, None]
        at_hand = np.searchsorted(self._cells, keepers)
        inner = np.tile(~layout.on_rim & ~layout.fixed, (len(cells), 1)).astype(float)
        hats = coarse.hats(cells.ravel()).reshape(*cells.shape, coarse.width, -1)
        hats = inner * (hats[:, layout.keepers, places] * is_served[:, layout.keepers]).sum(axis=2)
        places = np.ascontiguousarray(coarse.width * at_hand + places)
        return Systems(plan, (factors, inverses), rows, places, (inner, np.ascontiguousarray(hats)))
