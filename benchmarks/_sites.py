"""Problems of the size that users bring: the aquifer on nested meshes, and two Gmsh meshes.

Each is −ε Δu + b·∇u + c u = f, with u = 0 on some walls. The meshes resolve ε, so none takes SUPG.
"""

import functools
import sys
from pathlib import Path
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh

import slod_fenicsx as slod

sys.path.insert(0, str(Path(__file__).parents[1] / "demos"))

import _domains
from _aquifer import create_flows

FOLDER = Path("results")
MULTIGRID = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-8}
# The fine squares along a side, or Gmsh's cell size. The default has a quarter of a million nodes.
SIZES = {
    "aquifer": {"tiny": 64, "small": 256, "default": 512, "million": 1024},
    "holes": {"tiny": 0.02, "small": 0.004, "default": 0.002, "million": 0.00101},
    "rod": {"tiny": 0.1, "small": 0.024, "default": 0.0145},
}


class Site:
    """What both sides of a comparison are given. Nothing here is timed but the spaces."""

    flows: list[Any]
    walls: np.ndarray

    def __init__(self, domain: mesh.Mesh, eps: float) -> None:
        self.space = fem.functionspace(domain, ("Lagrange", 1))
        self.eps, self.decay, self.shift = (fem.Constant(domain, each) for each in (eps, 0.0, 0.0))
        self.u, self.v = ufl.TrialFunction(self.space), ufl.TestFunction(self.space)
        self.x, self.dx = ufl.SpatialCoordinate(domain), ufl.dx(degree=3)

    @property
    def source(self) -> Any:
        """The source f, which ``shift`` moves along y."""
        return ufl.cos(2 * self.x[0] + 3 * (self.x[1] - self.shift))

    @property
    def load(self) -> ufl.Form:
        """Its linear form."""
        return self.source * self.v * self.dx

    @property
    def given(self) -> Any:
        """The source as SLOD's user gives it."""
        return self.load

    @property
    def a(self) -> ufl.Form:
        """The bilinear form, in the first flow."""
        u, v = self.u, self.v
        tests = self.eps * ufl.grad(v) + v * self.flows[0]
        return (ufl.dot(tests, ufl.grad(u)) + self.decay * u * v) * self.dx

    @functools.cached_property
    def bcs(self) -> list[fem.DirichletBC]:
        """The conditions."""
        return [fem.dirichletbc(0.0, self.walls, self.space)]

    def nearest_nodes(self, points: Any) -> tuple[np.ndarray, np.ndarray]:
        """Return the dofs that are nearest to some points, and their places. In serial."""
        x = self.space.tabulate_dof_coordinates()[:, :2]
        dofs = np.array([np.square(x - each).sum(axis=1).argmin() for each in points])
        return dofs, x[dofs]

    def create_space(self, *, cells: int | None = None) -> slod.Space:
        """Return the space of degree 2, on about so many coarse cells if not on the default."""
        meshes = cells and slod.cluster_mesh(self.space.mesh, cells)
        return slod.create_space(slod.VariationalProblem(self.a, self.bcs, meshes=meshes), degree=2)

    def create_cheap_space(self) -> slod.Space:
        """Return the space that the manual advises as a stepper's preconditioner."""
        return slod.create_space(slod.VariationalProblem(self.a, self.bcs), 1, degree=1)

    def first_solution(self) -> tuple[slod.Space, fem.Function]:
        """Return a space and its solution. In 3D it iterates in a poor space."""
        if len(self.x) < 3:
            return (space := self.create_space()), space.solve(self.given)
        meshes = slod.cluster_mesh(self.space.mesh, self.space.dofmap.index_map.size_global // 400)
        problem = slod.VariationalProblem(self.a, self.bcs, meshes=meshes)
        space = slod.create_space(problem, 1, degree=1)
        return space, space.solve(self.given, tolerance=3e-2)


class Aquifer(Site):
    """A spill in a log-normal medium that has half as many cells along a side as the fine mesh."""

    def __init__(self, fine_cells: int, coarse_cells: int) -> None:
        shape, coarse_cells = mesh.CellType.quadrilateral, min(coarse_cells, fine_cells // 8)
        coarse = mesh.create_unit_square(MPI.COMM_WORLD, coarse_cells, coarse_cells, shape)
        self.meshes = slod.create_mesh_pair(coarse, int(np.log2(fine_cells // coarse_cells)))
        super().__init__(self.meshes.fine, 2e-3)
        self.flows = create_flows(self.meshes.fine, fine_cells // 2)
        self.walls = fem.locate_dofs_geometrical(
            self.space, lambda x: (abs(x[:2] - 0.5) > 0.5 - 1e-9).any(axis=0)
        )

    @property
    def source(self) -> Any:
        """A Gaussian of the standard deviation 0.06."""
        x, y = self.x
        return ufl.exp(-((x - 0.25) ** 2 + (y - 0.5 - self.shift) ** 2) / (2 * 0.06**2))

    given = source

    def create_space(self, *, cells: int | None = None, velocity: Any = None) -> slod.Space:
        """Return the space of degree 2 with one layer. Its coarse mesh is already chosen."""
        problem = slod.ConvectionDiffusion(
            self.meshes,
            diffusion=self.eps,
            velocity=self.flows[0] if velocity is None else velocity,
            reaction=self.decay,
            stabilization=None,
        )
        return slod.create_space(problem, 1, degree=2)

    create_cheap_space = create_space


class Obstacles(Site):
    """The potential flow round 40 holes or past a rod, on a Gmsh mesh with no coarse parent."""

    def __init__(self, name: str, h: float) -> None:
        data, keep = np.load(prepare(name, h)), slice(None if MPI.COMM_WORLD.rank == 0 else 0)
        dim = data["x"].shape[1]
        element = basix.ufl.element("P", ("triangle", "tetrahedron")[dim - 2], 1, shape=(dim,))
        cells, x = data["cells"][keep].astype(int), data["x"][keep]
        domain = mesh.create_mesh(MPI.COMM_WORLD, cells, ufl.Mesh(element), x)
        super().__init__(domain, 4e-3 if dim == 2 else 2e-2)
        potential, self.dx = fem.Function(self.space), ufl.dx(degree=2)
        potential.x.array[self.space.dofmap.list] = data["flow"][
            domain.topology.original_cell_index
        ]
        self.flows, self.walls = [ufl.grad(potential)], _domains.dofs_at(self.space, 0)


def prepare(name: str, h: float) -> Path:
    """Mesh a domain and solve for its flow, unless results/ has them. In serial."""
    if not (path := FOLDER / f"{name}_{h}.npz").exists():
        domain = getattr(_domains, name)(h)
        (potential,) = _domains.potential_flow(domain, options=MULTIGRID).ufl_operands
        cells, x = domain.geometry.dofmaps[0], domain.geometry.x[:, : domain.topology.dim]
        FOLDER.mkdir(exist_ok=True)
        flow = potential.x.array[potential.function_space.dofmap.list]
        np.savez(path, cells=cells, x=x, flow=flow)
    return path


def create_site(name: str, size: str, coarse_cells: int) -> Site:
    """Return a site. The aquifer gets so many coarse cells along a side."""
    fineness = SIZES[name][size]
    return Aquifer(fineness, coarse_cells) if name == "aquifer" else Obstacles(name, fineness)
