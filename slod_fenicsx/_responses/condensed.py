"""The fast backend: solve each patch on the skeletons of its condensed cells."""

import numpy as np

from .._equation.operator import Operator
from .._kernels.dissection import Dissection, Workspace
from .._support.typing import Floats, Ints
from .interiors import Condensed
from .layout import Layout


class CondensedBackend:
    """Solves on patches that consist of condensed cells."""

    def __init__(self, operator: Operator, condensed: Condensed) -> None:
        self._coarse, self._condensed = operator.cells, condensed
        self._count = condensed.table.shape[2] - condensed.table.shape[1]
        self._workspace, self._factors = Workspace(), Workspace()
        self._planned: tuple[Layout, Dissection] | None = None

    def solve(
        self, layout: Layout, cells: Ints, scales: Floats, load: Floats
    ) -> tuple[Floats, Ints, Floats, Floats]:
        """Return the values, checked nodes and residual of `Responses`, and the rim's mass."""
        if self._planned is None or self._planned[0] is not layout:
            self._planned = layout, layout.plan(sources=self._count, loads=load.shape[1])
        plan, (table, rows) = self._planned[1], self._condensed
        sizes = np.append(scales.repeat(self._count), np.ones(load.shape[1]))
        values = np.zeros((plan.num_variables, len(sizes)))
        factors = self._factors.take(plan.factor_size)
        plan.eliminate(table, rows[cells], load, factors, self._workspace)
        plan.respond(factors, sizes, values)
        residual = plan.multiply(table, rows[cells], values, layout.rim)
        residual[:, len(sizes) - load.shape[1] :] -= load[layout.rim]
        mass = layout.add_up(self._coarse.rim_masses(cells))[layout.rim]
        return values[: layout.num_nodes], layout.rim, residual, mass
