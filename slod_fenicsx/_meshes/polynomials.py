"""The polynomial sources on a coarse cell."""

import functools
from typing import Any

import basix
import basix.ufl
import numpy as np
from dolfinx import fem

from .._support.arrays import groups
from .._support.typing import Floats, Ints
from .limits import HIGHEST_ELEMENT_DEGREE
from .meshes import Meshes, Polynomials
from .template import Template
from .topology import CoarseTopology


class NestedPolynomials(Polynomials):
    """The Legendre polynomials of the reference cell.

    Attributes:
        element: Basix's element of the same span.
    """

    def __init__(self, meshes: Meshes, topology: CoarseTopology, degree: int) -> None:
        super().__init__(meshes, degree)
        self._topology, self._template = topology, meshes.template
        self.element = _create_element(self._template, degree)
        self._scale = 1 / _tabulate(self.element, self._template.midpoint)[0, 0]
        shape = (*meshes.cells.masses.shape, self.count)
        self.at_nodes = np.broadcast_to(self.at(self._template.points), shape)
        self._points = self._template.quadrature(2 * degree).points

    def at(self, points: Floats) -> Floats:
        """Evaluate at reference points; shape (points, count)."""
        return self._scale * _tabulate(self.element, points)

    @functools.cached_property
    def restrictions(self) -> Floats:
        """Each one's dofs in `element` on each fine cell, shape (fine cells, count, dofs)."""
        template = self._template
        points = template.hats_at(self._points) @ template.points[template.corners]
        values = self.at(points.reshape(-1, template.dim)).reshape(len(points), -1, self.count)
        return values.swapaxes(1, 2) @ np.linalg.pinv(_tabulate(self.element, self._points)).T

    def gram(self) -> Floats:
        """See `Polynomials.gram`. On a distorted one they are not orthogonal."""
        template, topology = self._template, self._topology
        *_, points, weights = template.quadrature(2 * self.degree + template.dim)
        jacobians = template.slopes_at(points) @ topology.corners[:, None]
        measures = np.abs(np.linalg.det(jacobians)) * weights
        measures *= (topology.volumes / measures.sum(axis=1))[:, None]
        return self.at(points).T @ (measures[:, :, None] * self.at(points))

    def create_function(self, name: str = "f") -> fem.Function:
        """Return a zero function of `element` on the coarse mesh. Collective."""
        return self.meshes.create_function(self.meshes.coarse, self.element, name)

    def source_space(self) -> fem.FunctionSpace:
        """See `Polynomials.source_space`."""
        return self.create_function().function_space

    def as_function(self, moments: Floats, name: str) -> fem.Function:
        """See `Polynomials.as_function`."""
        function, dofs = self.create_function(name), self._as_dofs(moments)
        function.x.array[self.own_dofs] = dofs
        function.x.scatter_forward()
        return function

    def as_rows(self, moments: Floats) -> Floats:
        """See `Polynomials.as_rows`. Above degree 0 they are the own dofs of `source_space`."""
        rows = np.empty(moments.size)
        rows[self.own_dofs] = self._as_dofs(moments)
        return rows if self.degree else moments.ravel()

    def from_rows(self, rows: Floats) -> Floats:
        """See `Polynomials.from_rows`."""
        return self.from_dofs @ rows[self.own_dofs]

    def _as_dofs(self, moments: Floats) -> Floats:
        return np.linalg.solve(self.from_dofs, moments[..., None])[..., 0]

    @functools.cached_property
    def own_dofs(self) -> Ints:
        """The dofs of each own cell in such a function. Collective at its first use."""
        return self.source_space().dofmap.list[: len(self.meshes.children)]

    @functools.cached_property
    def from_dofs(self) -> Floats:
        """Takes each own cell's dofs to its moments, shape (own cells, count, count).

        The two differ, as the coarse topology turns DOLFINx's cells.
        """
        template, symmetries = self._template, self._topology.own_symmetry
        matrices = np.empty((len(symmetries), self.count, self.count))
        for cells in groups(symmetries):
            turn = template.symmetries[symmetries[cells[0]]]
            points = template.hats_at(self._points) @ template.points[turn]
            matrices[cells] = np.linalg.pinv(self.at(self._points)) @ _tabulate(
                self.element, points
            )
        return matrices if self.degree else np.ones_like(matrices)

    def moments_of(self, function: fem.Function) -> Floats | None:
        """See `Polynomials.moments_of`."""
        space = function.function_space
        if space.mesh is not self.meshes.coarse or space.ufl_element() != self.element:
            return None
        dofs = function.x.array[space.dofmap.list[: len(self.from_dofs)]]
        return (self.from_dofs @ dofs[..., None])[..., 0]


def highest_degree(template: Template) -> int:
    """Return the highest degree whose loads the fine nodes tell apart; −1 if there is none."""
    if template.resolution < 2:
        return -1
    return max(0, template.resolution - _spare_nodes(template))


def check_degree(template: Template, degree: int) -> None:
    """Refuse a degree that the fine nodes of a coarse cell cannot carry."""
    if degree <= (highest := highest_degree(template)):
        return
    wanted = degree + _spare_nodes(template) if degree else 2
    refinements = (-(-wanted // template.degree) - 1).bit_length()
    elements = -(-wanted // template.divisions)
    other = f"element_degree={elements}"
    if elements > HIGHEST_ELEMENT_DEGREE[template.dim]:
        other = "fewer with a higher element_degree"
    raise ValueError(
        f"degree={degree} needs at least {refinements} refinements of {template.cell_name} cells, "
        f"or {other}; but the meshes have {template.divisions.bit_length() - 1} and the elements "
        f"the degree {template.degree}, which carry "
        + (f"up to degree={highest}" if highest >= 0 else "no space")
    )


def _spare_nodes(template: Template) -> int:
    """Tetrahedra have so few nodes for each cell that they need one more along an edge."""
    return 3 if template.cell_name == "tetrahedron" else 2


def _create_element(template: Template, degree: int) -> Any:
    if degree == 0:
        return template.element("DG", 0)
    if template.is_simplex:
        variant = basix.LagrangeVariant.legendre
        return basix.ufl.element("DG", template.cell_name, degree, lagrange_variant=variant)
    return basix.ufl.element(
        "DPC", template.cell_name, degree, dpc_variant=basix.DPCVariant.legendre
    )


def _tabulate(element: Any, points: Floats) -> Floats:
    return np.asarray(element.basix_element.tabulate(0, np.ascontiguousarray(points)))[0, :, :, 0]
