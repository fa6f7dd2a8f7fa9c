"""A Gaussian hill is carried once around by a rotating flow, and spreads a little on its way.

SLOD steps in time on the steady problem's basis. SUPG takes the same steps on the same coarse mesh,
and on a finer one with as many unknowns as SLOD has. All are compared with the closed form.
"""

import math

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from ufl.core.expr import Expr

import slod_fenicsx as slod

from _common import along_x, create_parser, report, say

comm = MPI.COMM_WORLD
options = create_parser(__doc__).parse_args()
n, refinements, steps = {"full": (16, 5, 1600), "small": (16, 4, 800), "tiny": (10, 3, 400)}[
    options.size
]
DIFFUSION, RADIUS, WIDTH, PERIOD = 1e-3, 0.4, 0.1, 2 * math.pi
dt = PERIOD / steps


def create_square(cells: int) -> mesh.Mesh:
    """Mesh (−1, 1)² with so many squares along a side."""
    corners = [(-1, -1), (1, 1)]
    return mesh.create_rectangle(comm, corners, (cells, cells), mesh.CellType.quadrilateral)


def rotation(domain: mesh.Mesh) -> Expr:
    """Return the velocity."""
    x, y = ufl.SpatialCoordinate(domain)
    return ufl.as_vector([-y, x])


def hill(domain: mesh.Mesh, time: float) -> Expr:
    """Return the closed form. It holds in the whole plane, and is nearly 0 on our walls."""
    x, y = ufl.SpatialCoordinate(domain)
    variance = WIDTH**2 + 2 * DIFFUSION * time
    squared_distance = (x - RADIUS * math.cos(time)) ** 2 + (y - RADIUS * math.sin(time)) ** 2
    return WIDTH**2 / variance * ufl.exp(-squared_distance / (2 * variance))


def interpolate_hill(space: fem.FunctionSpace, time: float) -> fem.Function:
    """Return the closed form's interpolant."""
    u = fem.Function(space)
    u.interpolate(fem.Expression(hill(space.mesh, time), space.element.interpolation_points))
    return u


def step_with_supg(domain: mesh.Mesh) -> fem.Function:
    """Go once around with bilinear SUPG and BDF2, in plain DOLFINx."""
    space = fem.functionspace(domain, ("Lagrange", 1))
    u, v, b = ufl.TrialFunction(space), ufl.TestFunction(space), rotation(domain)
    present, past = interpolate_hill(space, 0), interpolate_hill(space, -dt)
    h, speed = ufl.MinCellEdgeLength(domain), ufl.sqrt(ufl.dot(b, b))
    delta = ((2 * speed / h) ** 2 + (12 * DIFFUSION / h**2) ** 2) ** -0.5
    rate = (3 * u - 4 * present + past) / fem.Constant(domain, 2 * dt)
    dx = ufl.dx(degree=3)
    form = (rate + ufl.dot(b, ufl.grad(u))) * (v + delta * ufl.dot(b, ufl.grad(v))) * dx
    form += DIFFUSION * ufl.dot(ufl.grad(u), ufl.grad(v)) * dx

    domain.topology.create_connectivity(1, 2)
    walls = fem.locate_dofs_topological(space, 1, mesh.exterior_facet_indices(domain.topology))
    system = LinearProblem(
        *ufl.system(form),
        bcs=[fem.dirichletbc(0.0, walls, space)],
        petsc_options={"ksp_type": "gmres", "pc_type": "bjacobi", "ksp_rtol": 1e-10},
        petsc_options_prefix="supg_",
    )
    for _ in range(steps):
        new = system.solve()
        past.x.array[:], present.x.array[:] = present.x.array, new.x.array
    return present


def relative_error(u: fem.Function) -> float:
    """Return the relative L² error against the closed form, after one turn."""
    exact = hill(u.function_space.mesh, PERIOD)
    forms = (fem.form(v**2 * ufl.dx(degree=6)) for v in (u - exact, exact))
    error, norm = (comm.allreduce(fem.assemble_scalar(form)) for form in forms)
    return math.sqrt(error / norm)


meshes = slod.create_mesh_pair(create_square(n), refinements)
problem = slod.ConvectionDiffusion(meshes, diffusion=DIFFUSION, velocity=rotation(meshes.fine))
space = slod.create_space(problem, degree=3, layers=1)
stepper = space.create_stepper(dt, initial=hill(meshes.fine, 0))
for _ in range(steps):
    stepper.step()

matched = math.isqrt(space.dimension)
solutions = {
    f"SUPG, {n} × {n}": step_with_supg(meshes.coarse),
    f"SUPG, {matched} × {matched}": step_with_supg(create_square(matched)),
    f"SLOD, {n} × {n}": stepper.solution(),
    "closed form": interpolate_hill(problem.function_space, PERIOD),
}
rows = [
    {"method": method, "peak": np.max(along_x(u)[1]), "l2_error": relative_error(u)}
    for method, u in solutions.items()
]
report(options.output / "rotating_hill.csv", rows)
say("\nThe errors are relative; the closed form's is that of its interpolant on the fine mesh.")
say(f"SLOD estimates its distance from the fine stepper at {stepper.estimate_error():.1e}.")
slod.plot.fields(solutions, options.output / "rotating_hill.png", columns=2)
