"""The maps of a mesh's cells, which may be curved."""

import numpy as np
from dolfinx import mesh

from .._meshes.points import find_candidates, pull_back
from .._meshes.template import Template
from .._support.arrays import groups
from .._support.parallel import concatenate
from .._support.recent import Recent
from .._support.rounding import NEGLIGIBLE
from .._support.typing import Floats, Ints
from .partition import Partition

# A curved cell may bulge out of the box around its nodes, by up to this fraction of that box.
BULGE = 0.25


class Geometry:
    """This rank's own cells of a mesh. Only `locate` is collective.

    Attributes:
        nodes: Each cell's nodes among the mesh's points.
    """

    def __init__(self, domain: mesh.Mesh, template: Template) -> None:
        self._domain, self._template, self._dim = domain, template, template.dim
        self._boxes = Recent[tuple[Floats, Floats, list[Ints]]]()
        self._element = domain.ufl_domain().ufl_coordinate_element().basix_element
        self.nodes = domain.geometry.dofmaps[0][: domain.topology.index_map(self._dim).size_local]

    def points_of(self, cells: Ints | slice = slice(None)) -> Floats:
        """Return the coordinates of some cells' nodes, shape (cells, nodes, dim)."""
        return self._domain.geometry.x[self.nodes[cells], : self._dim]

    def tabulate(self, points: Floats) -> Floats:
        """Return the map's shape functions and their slopes, shape (1 + dim, points, nodes)."""
        return np.asarray(self._element.tabulate(1, np.ascontiguousarray(points)))[..., 0]

    def map(self, points: Floats, cells: Ints | slice = slice(None)) -> Floats:
        """Return some reference points in some cells, shape (cells, points, dim)."""
        return self._apply(self.tabulate(points)[0], cells)

    def midpoints(self, cells: Ints | slice = slice(None)) -> Floats:
        """Return those of some cells."""
        return self.map(self._template.midpoint, cells)[:, 0]

    def jacobians(self) -> Floats:
        """Return each cell's transposed Jacobian at its midpoint."""
        return self._apply(self.tabulate(self._template.midpoint)[1:, 0], slice(None))

    def locate(self, name: str, points: Floats, partition: Partition) -> tuple[Ints, Floats]:
        """Return for each point the least key of a cell that holds it, and its place in that."""
        dim, comm = self._dim, self._domain.comm
        low, high, members = self._boxes.get(None, lambda: self._find_boxes(partition.clusters))
        margin = NEGLIGIBLE + BULGE * (self._element.degree > 1)
        found: list[np.ndarray] = [np.empty((0, 2 + dim))]
        near, boxes = (
            find_candidates(low, high, points, margin) if len(low) else np.empty((2, 0), int)
        )
        for rows in groups(boxes):
            cells, asked = members[boxes[rows[0]]], near[rows]
            x = self.points_of(cells)
            which, held = find_candidates(x.min(axis=1), x.max(axis=1), points[asked], margin)
            reference = pull_back(
                self.tabulate, self._template.midpoint, x[held], points[asked[which]]
            )
            keys = partition.keys_of(cells[held])
            inside = (self._template.hats_at(reference) >= -2 * NEGLIGIBLE).all(axis=1)
            found.append(np.column_stack([asked[which], keys, reference])[inside])
        every = concatenate(comm, np.vstack(found))
        every = every[np.lexsort((every[:, 1], every[:, 0]))]
        numbers, first = np.unique(every[:, 0].astype(int), return_index=True)
        if len(lost := np.setdiff1d(np.arange(len(points)), numbers)):
            raise ValueError(f"{name} must lie in the domain, got {points[lost[0]].tolist()}")
        return every[first, 1].astype(np.int64), every[first, 2:]

    def _apply(self, table: Floats, cells: Ints | slice) -> Floats:
        x, nodes = self._domain.geometry.x, self.nodes[cells]
        return np.stack([x[:, axis][nodes] @ table.T for axis in range(self._dim)], axis=-1)

    def _find_boxes(self, clusters: Ints) -> tuple[Floats, Floats, list[Ints]]:
        """Return the box around this rank's cells of each cluster, and these cells."""
        members = groups(clusters)
        boxes = np.empty((2, len(members), self._dim))
        for number, cells in enumerate(members):
            axes = self.points_of(cells).reshape(-1, self._dim).T.copy()
            boxes[:, number] = axes.min(axis=1), axes.max(axis=1)
        return boxes[0], boxes[1], members
