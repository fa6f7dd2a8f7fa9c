"""Eriksson and Johnson's problem at ε = 0.01, which has an outflow layer and a closed form.

SLOD is as close to the closed form as the fine solution is, with a few thousand unknowns.
"""

import math

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import mesh

import slod_fenicsx as slod

from _common import create_parser, report

comm = MPI.COMM_WORLD
options = create_parser(__doc__).parse_args()
n, refinements = {"full": (16, 6), "small": (16, 4), "tiny": (10, 3)}[options.size]
coarse = mesh.create_unit_square(comm, n, n, mesh.CellType.quadrilateral)
meshes = slod.create_mesh_pair(coarse, refinements)

diffusion = 1e-2
root = math.sqrt(1 + (2 * math.pi * diffusion) ** 2)
fast, slow = (1 + root) / (2 * diffusion), (1 - root) / (2 * diffusion)
x, y = ufl.SpatialCoordinate(meshes.fine)
profile = (ufl.exp(fast * (x - 1)) - ufl.exp(slow * (x - 1))) / (math.exp(-fast) - math.exp(-slow))
exact = ufl.sin(ufl.pi * y) * profile

inflow = slod.Dirichlet(lambda x: True, lambda x: np.sin(np.pi * x[1]) * np.isclose(x[0], 0))
problem = slod.ConvectionDiffusion(meshes, diffusion=diffusion, velocity=(1, 0), boundary=[inflow])
solutions = {
    "SUPG": slod.solve_supg(problem, 0),
    "SLOD": slod.create_space(problem, degree=3, layers=1).solve(0),
    "fine FEM": problem.solve_fine(0),
}

errors = {method: slod.compute_errors(problem, u, exact) for method, u in solutions.items()}
rows = [{"method": method, "l2_error": e.l2, "h1_error": e.h1} for method, e in errors.items()]
report(options.output / "eriksson_johnson.csv", rows)
slod.plot.fields(solutions, options.output / "eriksson_johnson.png")
