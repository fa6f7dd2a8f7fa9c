"""The fast backend: solve each patch on the skeletons of its condensed cells."""

import numpy as np

from .._equation.operator import Operator
from .._kernels.dissection import LEAF_ROWS, Dissection, Workspace
from .._support.typing import Floats, Ints
from .interiors import Condensed
from .layout import Layout


class CondensedBackend:
    """Solves on patches that consist of condensed cells."""

    def __init__(self, operator: Operator, condensed: Condensed) -> None:
        self._corners, self._condensed = operator.topology.corners, condensed
        self._workspace, self._factors = Workspace(), Workspace()

    def plan(self, layout: Layout, cells: Ints, has_load: bool) -> Dissection:
        """Return the plan for all patches of one shape, given the cells of one."""
        corners, (_, height, width) = self._corners[cells], self._condensed.table.shape
        return Dissection(
            layout.nodes,
            (corners.min(axis=1) + corners.max(axis=1)) / 2,
            inner=~layout.on_rim & ~layout.fixed,
            kept=np.zeros_like(layout.fixed),
            leaf=max(2, LEAF_ROWS // height),
            sources=width - height,
            loads=int(has_load),
        )

    def solve(
        self, plan: Dissection, cells: Ints, load: Floats, sizes: Floats, values: Floats
    ) -> None:
        """Fill in the responses to each source and load, times ``sizes``, as columns of values."""
        table, rows = self._condensed
        factors = self._factors.take(plan.factor_size)
        plan.eliminate(table, rows[cells], load, factors, self._workspace)
        plan.respond(factors, sizes, values)

    def multiply(self, plan: Dissection, cells: Ints, values: Floats, nodes: Ints) -> Floats:
        """Return Au − Bg at some nodes, for the columns (u, g) of values."""
        table, rows = self._condensed
        return plan.multiply(table, rows[cells], values, nodes)
