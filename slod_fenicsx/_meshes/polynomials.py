"""The polynomial sources on a coarse cell."""

import functools
import math
from typing import Any

import basix
import basix.ufl
import numpy as np
import numpy.typing as npt
from dolfinx import fem

from .._support.arrays import groups
from .._support.checks import as_real_array, check_finite
from .._support.parallel import check_same, shared_errors
from .._support.typing import Floats, Ints
from .limits import HIGHEST_ELEMENT_DEGREE
from .nested import NestedMeshes
from .template import Template


class Polynomials:
    """The Legendre polynomials of the reference cell, up to a total degree.

    The first is 1, and all have the mean square 1. A polynomial source is given by its *moments*,
    its coefficients in them, as an array of shape (own cells, count).

    Attributes:
        count: How many there are on each cell.
        element: Basix's element of the same span.
        at_nodes: Their values at the template's nodes, shape (nodes, count).
    """

    def __init__(self, meshes: NestedMeshes, degree: int) -> None:
        self.meshes, self._template, self.degree = meshes, meshes.template, degree
        self.element = _create_element(self._template, degree)
        self.count = self.element.dim
        self._scale = 1 / _tabulate(self.element, self._template.midpoint)[0, 0]
        self.at_nodes = self.at(self._template.points)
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
        """Return their L² products on every cell. On a distorted one they are not orthogonal."""
        template, topology = self._template, self.meshes.topology
        *_, points, weights = template.quadrature(2 * self.degree + template.dim)
        jacobians = template.slopes_at(points) @ topology.corners[:, None]
        measures = np.abs(np.linalg.det(jacobians)) * weights
        measures *= (topology.volumes / measures.sum(axis=1))[:, None]
        return self.at(points).T @ (measures[:, :, None] * self.at(points))

    def create_function(self, name: str = "f") -> fem.Function:
        """Return a zero function of `element` on the coarse mesh. Collective."""
        return self.meshes.create_function(self.meshes.coarse, self.element, name)

    def as_function(self, moments: Floats, name: str) -> fem.Function:
        """Return the function with these moments. Collective."""
        function = self.create_function(name)
        function.x.array[self.own_dofs] = np.linalg.solve(self.from_dofs, moments[..., None])[
            ..., 0
        ]
        function.x.scatter_forward()
        return function

    @functools.cached_property
    def own_dofs(self) -> Ints:
        """The dofs of each own cell in such a function. Collective at its first use."""
        return self.create_function().function_space.dofmap.list[: len(self.meshes.children)]

    @functools.cached_property
    def from_dofs(self) -> Floats:
        """Takes each own cell's dofs to its moments, shape (own cells, count, count).

        The two differ, as the coarse topology turns DOLFINx's cells.
        """
        template, symmetries = self._template, self.meshes.topology.own_symmetry
        matrices = np.empty((len(symmetries), self.count, self.count))
        for cells in groups(symmetries):
            turn = template.symmetries[symmetries[cells[0]]]
            points = template.hats_at(self._points) @ template.points[turn]
            matrices[cells] = np.linalg.pinv(self.at(self._points)) @ _tabulate(
                self.element, points
            )
        return matrices if self.degree else np.ones_like(matrices)

    def check_values(self, values: npt.ArrayLike) -> Floats:
        """Check a user's polynomial sources, and return them as columns. Collective."""
        comm, cells, count = self.meshes.comm, len(self.meshes.children), self.count
        with shared_errors(comm):
            array = as_real_array("values", values)
            if array.ndim not in (1, 2) or len(array) not in (cells, cells * count):
                more = (
                    f", or {cells * count} rows for its dofs of source_space" if count > 1 else ""
                )
                raise ValueError(
                    f"values must have shape ({cells},) or ({cells}, k), with a row for each "
                    f"coarse cell that rank {comm.rank} owns{more}; got shape {array.shape}"
                )
            check_finite("values", array)
        columns = array if array.ndim == 2 else array[:, None]
        check_same(comm, **{"the number of columns of values": columns.shape[1]})
        return columns

    def as_moments(self, columns: Floats, count: int) -> Floats:
        """Return their moments as columns, with zeros up to ``count`` on each cell. Collective."""
        if count == 1:
            return columns
        dofs, moments = self.own_dofs, np.zeros((len(self.own_dofs), count, columns.shape[1]))
        if len(columns) == len(dofs):
            moments[:, 0] = columns
        else:
            moments[:, : self.count] = self.from_dofs @ columns[dofs]
        return moments.reshape(-1, columns.shape[1])

    def moments_of(self, function: fem.Function) -> Floats | None:
        """Return a function's moments if it is of `element` on the coarse mesh, else None."""
        space = function.function_space
        if space.mesh is not self.meshes.coarse or space.ufl_element() != self.element:
            return None
        dofs = function.x.array[space.dofmap.list[: len(self.from_dofs)]]
        return (self.from_dofs @ dofs[..., None])[..., 0]


def count_polynomials(dim: int, degree: int) -> int:
    """Return how many polynomials a cell has."""
    return math.comb(dim + degree, dim)


def highest_degree(meshes: NestedMeshes) -> int:
    """Return the highest degree whose loads the fine nodes tell apart; −1 if there is none."""
    template = meshes.template
    if template.resolution < 2:
        return -1
    return max(0, template.resolution - _spare_nodes(template))


def check_degree(meshes: NestedMeshes, degree: int) -> None:
    """Refuse a degree that the fine nodes of a coarse cell cannot carry."""
    if degree <= (highest := highest_degree(meshes)):
        return
    template = meshes.template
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
