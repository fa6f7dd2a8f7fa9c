"""The double-glazing problem of Elman, Silvester and Wathen: one hot wall, and a closed flow.

Closed streamlines are hard for any local method, so a tolerance chooses the degree and the layers.
By symmetry the value at the centre is 1/4.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import mesh

import slod_fenicsx as slod

from _common import create_parser, own_midpoints, report

comm = MPI.COMM_WORLD
options = create_parser(__doc__).parse_args()
n, refinements = {"full": (32, 4), "small": (16, 4), "tiny": (12, 3)}[options.size]
coarse = mesh.create_rectangle(comm, [(-1, -1), (1, 1)], (n, n), mesh.CellType.quadrilateral)
meshes = slod.create_mesh_pair(coarse, refinements)

x, y = ufl.SpatialCoordinate(meshes.fine)
problem = slod.ConvectionDiffusion(
    meshes,
    diffusion=1 / 200,
    velocity=(2 * y * (1 - x**2), -2 * x * (1 - y**2)),
    boundary=[
        slod.Dirichlet(lambda x: np.isclose(x[0], -1) | np.isclose(abs(x[1]), 1), 0),
        slod.Dirichlet(lambda x: np.isclose(x[0], 1), 1),
    ],
)
space = slod.create_space(problem, tolerance=1e-3, sources=[])

(centre,) = space.prepare_outputs(points=[(0, 0)])(np.zeros(len(own_midpoints(coarse))))
row = {"degree": space.degree, "layers": space.layers, "centre": centre, "exact": 0.25}
row["estimated_error"] = space.estimate_error(0).total
report(options.output / "double_glazing.csv", [row])
solutions = {"SUPG": slod.solve_supg(problem, 0), "SLOD": space.solve(0)}
slod.plot.fields(solutions, options.output / "double_glazing.png", cmap="inferno")
