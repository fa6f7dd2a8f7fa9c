"""Solutions on tensor-product grids of the unit box, which can be compared across grids."""

import itertools
from typing import Any, NamedTuple

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from scipy import sparse

from _experts import MUMPS


class OnGrid(NamedTuple):
    """A function's degree, the grid lines that all axes share, and its values at the nodes."""

    degree: int
    lines: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, u: fem.Function) -> "OnGrid":
        """Sort a function's dofs."""
        space = u.function_space
        degree, dim = space.ufl_element().degree, space.mesh.topology.dim
        x = space.tabulate_dof_coordinates()[:, :dim]
        nodes = np.sort(x[np.abs(x[:, 1:]).max(axis=1) < 1e-12, 0])
        values = np.empty((len(nodes),) * dim)
        values[tuple(np.searchsorted(nodes, x - 1e-12).T)] = u.x.array
        return cls(degree, nodes[::degree], values)

    def derivative(self, axis: int, points: np.ndarray) -> np.ndarray:
        """Return the derivative along an axis, at the tensor product of the points."""
        element = basix.create_element(
            basix.ElementFamily.P,
            basix.CellType.interval,
            self.degree,
            basix.LagrangeVariant.gll_warped,
        )
        cells = np.searchsorted(self.lines, points) - 1
        widths = np.diff(self.lines)[cells, None]
        tables = element.tabulate(1, (points - self.lines[cells])[:, None] / widths)[..., 0]
        tables = tables[..., np.argsort(element.points[:, 0])]
        columns = self.degree * cells[:, None] + np.arange(self.degree + 1)
        places = np.arange(len(points)).repeat(self.degree + 1), columns.ravel()
        values = self.values
        for each in range(values.ndim):
            table = tables[1] / widths if each == axis else tables[0]
            product = sparse.csr_array((table.ravel(), places)) @ values.reshape(len(values), -1)
            values = np.moveaxis(product.reshape(-1, *values.shape[1:]), 0, -1)
        return values


def relative_error(u: fem.Function, reference: OnGrid) -> float:
    """Return the relative error in the H¹ seminorm, integrated exactly."""
    ours = OnGrid.of(u)
    lines = np.unique(np.append(ours.lines, reference.lines).round(12))
    points, weights = np.polynomial.legendre.leggauss(max(ours.degree, reference.degree) + 1)
    halves = np.diff(lines)[:, None] / 2
    points, weights = (lines[:-1, None] + halves * (1 + points)).ravel(), (halves * weights).ravel()
    sums = np.zeros(2)
    for axis in range(ours.values.ndim):
        exact = reference.derivative(axis, points)
        for index, each in enumerate([ours.derivative(axis, points) - exact, exact]):
            each = each**2
            while each.ndim:
                each = each @ weights
            sums[index] += each
    return float(np.sqrt(sums[0] / sums[1]))


def create_grid(lines: np.ndarray, dim: int = 2) -> mesh.Mesh:
    """Return the unit square or cube with these grid lines along each axis."""
    n, comm = len(lines) - 1, MPI.COMM_WORLD
    if dim == 2:
        domain = mesh.create_unit_square(comm, n, n, mesh.CellType.quadrilateral)
    else:
        domain = mesh.create_unit_cube(comm, n, n, n, mesh.CellType.hexahedron)
    domain.geometry.x[:] = lines[np.rint(n * domain.geometry.x).astype(int)]
    return domain


def graded_lines(n: int, diffusion: float) -> np.ndarray:
    """Return n cells, of which a quarter at each end shrink geometrically to about ε."""
    wall = np.geomspace(diffusion, 1 / 8, n // 4)
    middle = np.linspace(1 / 8, 7 / 8, n - 2 * len(wall) + 1)[1:-1]
    return np.array(list(itertools.chain([0], wall, middle, 1 - wall[::-1], [1])))


def solve_plainly(
    domain: mesh.Mesh, degree: int, diffusion: float, velocity: Any, f: Any, rule: int = 0
) -> fem.Function:
    """Solve by DOLFINx and MUMPS, with u = 0 on the walls; ``rule`` is the quadrature degree."""
    space, dim = fem.functionspace(domain, ("Lagrange", degree)), domain.topology.dim
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    dx = ufl.dx(degree=rule or 2 * degree + 1)
    a = diffusion * ufl.dot(ufl.grad(u), ufl.grad(v)) + ufl.dot(velocity, ufl.grad(u)) * v
    walls = fem.locate_dofs_geometrical(space, lambda x: (abs(x[:dim] - 0.5) > 0.5 - 1e-9).any(0))
    bcs = [fem.dirichletbc(0.0, walls, space)]
    problem = LinearProblem(
        a * dx, f * v * dx, bcs=bcs, petsc_options=MUMPS, petsc_options_prefix="grid_"
    )
    return problem.solve()
