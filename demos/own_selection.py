"""The paper's method, written out: its selection as a function, and Galerkin's method in SciPy."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy import linalg, sparse

import slod_fenicsx as slod

from _common import create_parser, own_midpoints, report

options = create_parser(__doc__).parse_args()
n, refinements = {"full": (32, 4), "small": (16, 3), "tiny": (8, 2)}[options.size]
# SciPy is serial, so under mpirun each rank has the whole mesh.
coarse = mesh.create_unit_square(MPI.COMM_SELF, n, n, mesh.CellType.quadrilateral)
meshes, b = slod.create_mesh_pair(coarse, refinements), np.array([np.cos(0.7), np.sin(0.7)])
problem = slod.ConvectionDiffusion(meshes, diffusion=1 / (4 * n), velocity=b, stabilization=None)
midpoints = own_midpoints(coarse)[:, :2]


def algorithm_1(patch: slod.PatchSolution) -> np.ndarray:
    """Among the sources of small normal derivative, take the one on and just past the centre."""
    ratios = patch.eigenvalues / patch.eigenvalues[-1]
    good = patch.eigenvectors[:, ratios <= max(ratios[0] ** (1 / 1.5), 1e-10)]
    offsets = n * (midpoints[patch.cells] - midpoints[patch.cells[patch.centre]])
    weights = np.abs(offsets - b).max(axis=1) ** 2
    weights[patch.centre] = 0
    _, mixtures = linalg.eigh(good.T @ (weights[:, None] * good))
    return good @ mixtures[:, :1]


V = problem.function_space
A = fem.assemble_matrix(fem.form(problem.bilinear_form)).to_scipy()
F = fem.assemble_vector(fem.form(ufl.TestFunction(V) * ufl.dx)).array  # The source is 1.
u, fine, rows = fem.Function(V, name="solution"), problem.solve_fine(1), []
for selection in algorithm_1, "weighted", "global":
    space = slod.create_space(problem, layers=3, selection=selection)
    Phi = space.basis_matrix()  # Its columns vanish on the Dirichlet boundary.
    u.x.array[:] = Phi @ sparse.linalg.spsolve(Phi.T @ A @ Phi, Phi.T @ F)
    error = slod.compute_errors(problem, u, fine).h1 / slod.compute_norms(problem, fine).h1
    rows.append({"selection": space.selection, "sigma": space.sigma, "h1_error": error})
report(options.output / "own_selection.csv", rows)

patch = space.solve_patch((0.5 + 0.5 / n, 0.5 + 0.5 / n))
phi = fem.Function(patch.responses[0].function_space)
phi.x.array[:] = np.column_stack([r.x.array for r in patch.responses]) @ algorithm_1(patch)[:, 0]
if MPI.COMM_WORLD.rank == 0:
    pictures = {"one response": patch.responses[patch.centre], "the basis function": phi}
    slod.plot.fields(pictures, options.output / "own_selection.png")
