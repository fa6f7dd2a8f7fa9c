"""The fast backend: eliminate each coarse cell's interior once, and solve patches on skeletons."""

import functools
from collections.abc import Callable, Iterator

import numpy as np

from .._equation.boundary_terms import BoundaryData
from .._equation.operator import Operator
from .._meshes.template import Template, facet_areas
from .._support.arrays import BATCH_SIZE, batches, groups, number_distinct
from .._support.parallel import fetch, shared_errors, total
from .._support.typing import Floats, Ints
from .base import DataSource, Responses, local_failures
from .dissection import Dissection
from .layout import Layout

# Fewest functions that are extended into a cell at a time, however large the cell.
LEAST_BLOCK = 32


class CondensedBackend:
    """Solves on patches that consist of the ``needed`` cells; see `Backend`."""

    def __init__(self, operator: Operator, needed: Ints, used: Ints) -> None:
        self._operator = operator
        topology, classes = operator.topology, operator.classes
        self.width = operator.template.num_skeleton
        self._cell_plan = _plan_cell(operator.template)

        in_use = total(operator.comm, np.bincount(used, minlength=topology.num_cells)) > 0
        own = topology.own[in_use[topology.own]]
        own = own[number_distinct(classes[own])[0]]
        foreign = needed[~np.isin(classes[needed], classes[own])]
        foreign = foreign[number_distinct(classes[foreign])[0]]
        self._row_of_class = np.full(classes.max() + 1, -1)
        self._row_of_class[classes[np.concatenate([own, foreign])]] = range(len(own) + len(foreign))

        self._condensed = np.empty((len(own) + len(foreign), self.width, self.width + 1))
        self._factors: list[Floats] = []
        workbench = operator.workbench
        with shared_errors(operator.comm), local_failures("a coarse cell"):
            for rows in batches(np.arange(len(own)), 4 * self._cell_plan.work_size):
                positions = topology.position[own[rows]]
                self._condense(rows, workbench.matrices(positions), len(own))
            robin = operator.own_robin[topology.position[own]].tocoo()
            self._condensed[robin.row, *np.divmod(robin.col, self.width)] += robin.data
        self._condensed[len(own) :] = fetch(
            operator.comm, foreign, topology.owner[foreign], self._matrices_of
        )

    def solve(self, layout: Layout, cells: Ints, data: DataSource | None) -> Iterator[Responses]:
        """Solve on patches of one shape, whose ``cells`` have shape (patches, cells)."""
        count = cells.shape[1]
        corners = self._operator.topology.corners[cells[0]]
        sources = np.arange(count)[:, None]
        if data is not None:
            sources = np.hstack([sources, np.full_like(sources, count)])
        plan = Dissection(
            layout.nodes,
            sources,
            (corners.min(axis=1) + corners.max(axis=1)) / 2,
            inner=~layout.on_rim & ~layout.fixed,
            kept=np.zeros_like(layout.fixed),
        )
        identity = np.eye(sources.max() + 1)
        for indices in batches(np.arange(len(cells)), layout.num_nodes * count):
            elements = functools.partial(
                self._elements, cells[indices], None if data is None else data(indices)
            )
            _, factors = plan.eliminate(elements, len(indices))
            values = plan.expand(
                factors, np.broadcast_to(identity, (len(indices), *identity.shape))
            )
            flux = _rim_flux(layout, elements, sources, values)
            yield Responses(
                indices, values, flux, self._rim_mass(layout, cells[indices]), layout.nodes
            )

    def complete(self, cells: Ints, values: Floats, sources: Floats) -> Floats:
        """Extend skeleton values on each of these own cells, given its source, to all nodes."""
        self._condensed = self._condensed[:0].copy()  # Not needed again, and memory peaks here.
        num_nodes = self._operator.template.num_nodes
        rows = self._row_of_class[self._operator.classes[cells]]
        longest = max(LEAST_BLOCK, BATCH_SIZE // num_nodes)
        runs = [
            alike[start : start + longest]
            for alike in groups(rows)
            for start in range(0, len(alike), longest)
        ]
        completed = np.empty((len(cells), num_nodes))
        for equally_long in groups(np.array([len(run) for run in runs])):
            for batch in batches(equally_long, len(runs[equally_long[0]]) * num_nodes):
                which = np.array([runs[run] for run in batch])
                known = np.concatenate([values[which], sources[which, None]], axis=2)
                factors = [factor[rows[which[:, 0]]] for factor in self._factors]
                expanded = self._cell_plan.expand(factors, known.swapaxes(1, 2))
                completed[which] = expanded.swapaxes(1, 2)
        return completed

    def _condense(self, rows: Ints, elements: Floats, num_rows: int) -> None:
        self._condensed[rows], factors = self._cell_plan.eliminate(
            lambda which: elements.take(which, axis=1), len(rows)
        )
        self._factors = self._factors or [np.empty((num_rows, *f.shape[1:])) for f in factors]
        for kept, factor in zip(self._factors, factors, strict=True):
            kept[rows] = factor

    def _matrices_of(self, cells: Ints) -> Floats:
        return self._condensed[self._row_of_class[self._operator.classes[cells]]]

    def _elements(self, cells: Ints, data: BoundaryData | None, which: Ints) -> Floats:
        matrices = self._matrices_of(cells[:, which])
        if data is None:
            return matrices
        residual = (
            matrices[..., :-1] @ data.values[:, which, :, None] - data.loads[:, which, :, None]
        )
        return np.concatenate([matrices, residual], axis=3)

    def _rim_mass(self, layout: Layout, cells: Ints) -> Floats:
        """Return the lumped mass of the rim nodes, shape (patches, rim nodes)."""
        template, topology = self._operator.template, self._operator.topology
        on_rim, facets = np.nonzero(layout.rim_facets)
        nodes = template.facet_nodes[facets]
        if template.cell_name == "hexahedron":
            hats = template.hats[nodes]
            areas = facet_areas(hats @ topology.corners[cells[:, on_rim], None])
        else:
            # Every other facet is cut into equal parts.
            areas = topology.facet_areas[cells[:, on_rim], facets, None] / nodes.shape[1]
        targets = layout.num_nodes * np.arange(len(cells)).reshape(-1, 1, 1, 1)
        targets = targets + layout.nodes[on_rim[:, None, None], nodes]
        shares = np.broadcast_to(areas[..., None] / nodes.shape[2], targets.shape)
        mass = np.bincount(targets.ravel(), shares.ravel(), len(cells) * layout.num_nodes)
        return mass.reshape(len(cells), -1)[:, layout.rim]


def _rim_flux(
    layout: Layout, elements: Callable[[Ints], Floats], sources: Ints, values: Floats
) -> Floats:
    """Return the responses' residual on the rim, which only the cells along it contribute to."""
    flux = np.zeros((len(values), len(layout.rim), values.shape[2]))
    on_rim, width = layout.on_rim[layout.nodes], layout.nodes.shape[1]
    for cell in np.flatnonzero(on_rim.any(axis=1)):
        nodes = layout.nodes[cell]
        rows = elements(cell[None])[:, 0, on_rim[cell]]
        residual = rows[:, :, :width] @ values.take(nodes, axis=1)
        residual[:, :, sources[cell]] += rows[:, :, width:]
        flux[:, np.searchsorted(layout.rim, nodes[on_rim[cell]])] += residual
    return flux


def _plan_cell(template: Template) -> Dissection:
    corners = template.points[template.cells]
    if template.is_simplex:
        # In these coordinates the fine cells fill lattice cubes, between which cuts are flat.
        corners = corners[..., ::-1].cumsum(axis=2)
    on_skeleton = np.arange(template.num_nodes) < template.num_skeleton
    return Dissection(
        template.cells,
        np.zeros((len(template.cells), 1), int),
        corners.min(axis=1),
        inner=~on_skeleton,
        kept=on_skeleton,
    )
