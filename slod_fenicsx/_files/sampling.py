"""Functions of any element, as values at the nodes or on the cells of a grid in VTK's terms.

Nothing here makes a function space, so a long series takes none of MPI's communicators.
"""

import functools
from typing import Any

import basix
import numpy as np
from dolfinx import fem, io, mesh

from .._meshes.refine import FineMesh
from .._support.arrays import groups
from .._support.compat import JIT_OPTIONS
from .._support.typing import Floats, Ints

# VTK's numbers for the linear and the Lagrange cell of each shape.
VTK_TYPES = {
    "interval": (3, 68),
    "triangle": (5, 69),
    "quadrilateral": (9, 70),
    "tetrahedron": (10, 71),
    "hexahedron": (12, 72),
    "prism": (13, 73),
    "pyramid": (14, 14),
}

# VTK has no Lagrange pyramid, and DOLFINx knows VTK's order of a prism's nodes up to degree 2.
HIGHEST_DEGREES = {"pyramid": 1, "prism": 2}


class Grid:
    """This rank's own cells of a mesh.

    Args:
        domain: The mesh.
        degree: The least degree of the cells; curved cells keep theirs.
        jumps: Whether each cell needs nodes of its own, as it has anyway above degree 1.

    Attributes:
        points: The nodes, shape (nodes, 3).
        cells: The nodes of each cell, in VTK's order.
        vtk_type: VTK's number for the cells.
    """

    def __init__(self, domain: mesh.Mesh, degree: int = 1, *, jumps: bool = False) -> None:
        self._domain, topology = domain, domain.topology
        shape = domain.ufl_domain().ufl_coordinate_element().basix_element
        degree = max(degree, shape.degree)
        degree = min(degree, HIGHEST_DEGREES.get(topology.cell_name(), degree))
        nodes = _lagrange(shape.cell_type, degree).points
        self._nodes = nodes[np.argsort(io.utils.cell_perm_vtk(topology.cell_type, len(nodes)))]
        self.vtk_type = VTK_TYPES[topology.cell_name()][degree > 1]
        own = domain.geometry.dofmaps[0][: topology.index_map(topology.dim).size_local]
        table, x = _tabulate(shape, self._nodes), np.asarray(domain.geometry.x, np.float64)
        if jumps or max(degree, shape.degree) > 1:
            self.points: Floats = (table @ x[own]).reshape(-1, 3)
            self.cells: Ints = np.arange(len(self.points)).reshape(len(own), len(nodes))
        else:
            is_used = np.zeros(len(x), bool)
            is_used[own] = True
            self.points = x[is_used]
            self.cells = (np.cumsum(is_used) - 1)[own[:, table.argmax(axis=1)]]

    def sample(self, function: fem.Function) -> Floats:
        """Return a row of components for each cell if `is_cellwise`, else for each point.

        A fine mesh takes the functions of its coarse mesh too. Collective.
        """
        nodes = self._nodes[:1] if is_cellwise(function) else self._nodes
        element, coefficients = _as_polynomials(function)
        if function.function_space.mesh is self._domain:
            values = _tabulate(element, nodes) @ coefficients
        else:
            values = _on_children(self._domain, element, coefficients, nodes)
        if is_cellwise(function):
            return values[:, 0]
        at_points = np.empty((len(self.points), values.shape[2]))
        at_points[self.cells] = values
        return at_points


def degree_of(function: fem.Function) -> int:
    """Return the degree of the Lagrange cells that can hold a function."""
    return function.function_space.ufl_element().embedded_superdegree


def is_cellwise(function: fem.Function) -> bool:
    """Say whether a function is constant on each cell."""
    return degree_of(function) == 0


def has_jumps(function: fem.Function) -> bool:
    """Say whether a function that is not cellwise may have several values at a vertex."""
    element = function.function_space.ufl_element()
    is_continuous = _is_plain(element) and element.basix_element.num_entity_dofs[0][0] > 0
    return not (is_cellwise(function) or is_continuous)


def check_sampled(name: str, function: fem.Function) -> None:
    """Refuse a function that has no real value at every point."""
    if function.function_space.ufl_element().is_quadrature or np.iscomplexobj(function.x.array):
        raise ValueError(
            f"{name} must have real values everywhere, but {function.name!r} is complex or lives "
            "on quadrature points; project it first"
        )


def _is_plain(element: Any) -> bool:
    """Say whether each component is a sum of the same scalar basis functions on every cell."""
    if element.is_mixed or element.is_symmetric:
        return False
    scalar = element.basix_element
    return len(scalar.value_shape) == 0 and scalar.dof_transformations_are_permutations


def _as_polynomials(function: fem.Function) -> tuple[Any, Floats]:
    """Return a scalar element, and coefficients of shape (own cells, its dofs, components)."""
    space, size = function.function_space, int(np.prod(function.ufl_shape))
    domain, element = space.mesh, space.ufl_element()
    count = domain.topology.index_map(domain.topology.dim).size_local
    function = function.copy()
    function.x.scatter_forward()
    if _is_plain(element):
        return element.basix_element, function.x.array.reshape(-1, size)[space.dofmap.list[:count]]
    nodal = _lagrange(domain.basix_cell(), degree_of(function))
    expression = fem.Expression(function, nodal.points, domain.comm, jit_options=JIT_OPTIONS)
    values = expression.eval(domain, np.arange(count, dtype=np.int32))
    return nodal, values.reshape(count, nodal.dim, size)


def _on_children(fine: FineMesh, element: Any, coefficients: Floats, nodes: Floats) -> Floats:
    """Evaluate polynomials of the coarse cells at the same nodes in each fine cell."""
    topology = fine.coarse_topology
    template = topology.template
    hats = template.hats_at(nodes) @ template.hats[template.cells]
    values = np.empty((fine.children.size, len(nodes), coefficients.shape[2]))
    for cells in groups(topology.own_symmetry):
        turn = template.symmetries[topology.own_symmetry[cells[0]]]
        table = _tabulate(element, (hats @ template.points[turn]).reshape(-1, template.dim))
        values[fine.children[cells].ravel()] = (table @ coefficients[cells]).reshape(
            -1, *values.shape[1:]
        )
    return values


@functools.cache
def _lagrange(cell_type: basix.CellType, degree: int) -> Any:
    family, variant = basix.ElementFamily.P, basix.LagrangeVariant.equispaced
    return basix.create_element(family, cell_type, degree, variant, discontinuous=True)


def _tabulate(element: Any, points: Floats) -> Floats:
    """Return the basis functions at points, exactly where they are 0 or 1."""
    table = element.tabulate(0, np.ascontiguousarray(points, element.dtype))[0, :, :, 0]
    whole = np.rint(table)
    return np.where(np.abs(table - whole) < 1e-14, whole, table).astype(np.float64)
