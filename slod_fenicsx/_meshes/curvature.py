"""Curved coarse cells, as the difference of each cell's map from that of degree 1."""

import basix
import numpy as np
from dolfinx import mesh

from .._support.arrays import SAME_DATA, groups
from .._support.parallel import concatenate
from .._support.rounding import ROUNDING
from .._support.typing import Bools, Floats, Ints
from .template import Template


def vertex_nodes(domain: mesh.Mesh) -> list[int]:
    """Return the vertices' places among a cell's nodes; a tensor-product element has its own."""
    element = domain.ufl_domain().ufl_coordinate_element().basix_element
    corners = basix.geometry(element.cell_type)
    return np.abs(element.points - corners[:, None]).sum(axis=2).argmin(axis=1).tolist()


class Curvature:
    """These differences, for all cells. Collective.

    Args:
        coarse: The mesh.
        template: The refined cell.
        own_symmetry: For each own cell, the template symmetry that turned it.
        order: For each cell of the package's numbering, DOLFINx's global index.

    Attributes:
        points: The reference points that fix a map beside the vertices; none for degree 1.
        bulges: How far each cell moves them from their straight places, shape (cells, points, dim).
        is_curved: Which cells move any.
    """

    def __init__(
        self, coarse: mesh.Mesh, template: Template, own_symmetry: Ints, order: Ints
    ) -> None:
        self._template = template
        given = coarse.ufl_domain().ufl_coordinate_element().basix_element
        self._element = basix.create_element(
            basix.ElementFamily.P,
            template.cell_type,
            given.embedded_superdegree,
            basix.LagrangeVariant.equispaced,
        )
        self.points: Floats = self._element.points[template.num_vertices :]
        bulges = np.zeros((len(own_symmetry), *self.points.shape))
        for cells in groups(own_symmetry) if len(self.points) else ():
            nodes = coarse.geometry.x[coarse.geometry.dofmaps[0][cells], : template.dim]
            points = template.unturn(self.points, own_symmetry[cells[0]])
            weights = given.tabulate(0, points)[0, :, :, 0]
            weights[:, vertex_nodes(coarse)] -= template.hats_at(points)
            moves = weights @ (nodes - nodes[:, :1])
            noise = SAME_DATA * np.ptp(nodes, axis=1, keepdims=True)
            noise += ROUNDING * np.abs(nodes).max(axis=1, keepdims=True)
            bulges[cells] = np.where(np.abs(moves) > noise, moves, 0)
        self.bulges: Floats = concatenate(coarse.comm, bulges)[order]
        self.is_curved: Bools = self.bulges.any(axis=(1, 2))

    def weights_at(self, points: Floats) -> Floats:
        """Return the matrix that takes a cell's bulges to its moves of some reference points."""
        return self._element.tabulate(0, points)[0, :, self._template.num_vertices :, 0]

    def stretches(self, cells: Ints) -> Floats:
        """Return about the most that curvature adds to the norm of the cells' Jacobians."""
        slopes = self._element.tabulate(1, self._element.points)[1:, :, :, 0].swapaxes(0, 1)
        jacobians = slopes[..., self._template.num_vertices :] @ self.bulges[cells, None]
        return np.linalg.norm(jacobians, axis=(2, 3)).max(axis=1)
