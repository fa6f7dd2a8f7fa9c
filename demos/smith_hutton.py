"""Smith and Hutton's problem (1982): a sharp inlet profile is carried around a bend.

It shows inhomogeneous Dirichlet data beside a free outlet. The outlet values are compared with
those that are commonly tabulated.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import mesh

import slod_fenicsx as slod

from _common import create_parser, own_midpoints, report

TABULATED = {
    10: [1.402, 1.146, 0.946, 0.775, 0.621, 0.480, 0.349, 0.227, 0.111],
    1000: [2.000, 2.000, 1.985, 1.841, 0.951, 0.154, 0.001, 0.000, 0.000],
}
comm = MPI.COMM_WORLD
options = create_parser(__doc__).parse_args()
n, refinements = {"full": (20, 4), "small": (10, 4), "tiny": (10, 3)}[options.size]
coarse = mesh.create_rectangle(comm, [(-1, 0), (1, 1)], (2 * n, n), mesh.CellType.quadrilateral)
meshes = slod.create_mesh_pair(coarse, refinements)

x, y = ufl.SpatialCoordinate(meshes.fine)
velocity = (2 * y * (1 - x**2), -2 * x * (1 - y**2))
# The outlet, y = 0 and x > 0, is left out: it has no diffusive flux.
boundary = [
    slod.Dirichlet(lambda x: np.isclose(abs(x[0]), 1) | np.isclose(x[1], 1), 1 - np.tanh(10)),
    slod.Dirichlet(lambda x: np.isclose(x[1], 0) & (x[0] < 1e-9), 1 + ufl.tanh(10 * (2 * x + 1))),
]
outlet = [(i / 10, 0) for i in range(1, 10)]
no_source = np.zeros(len(own_midpoints(coarse)))

rows, solutions = [], {}
for peclet, tabulated in TABULATED.items():
    problem = slod.ConvectionDiffusion(
        meshes, diffusion=1 / peclet, velocity=velocity, boundary=boundary
    )
    space = slod.create_space(problem, degree=2, layers=1)
    solutions[f"1/ε = {peclet}"] = space.solve(0)
    values = space.prepare_outputs(points=outlet)(no_source)
    rows += [
        {"peclet": peclet, "x": point[0], "slod": value, "tabulated": known}
        for point, value, known in zip(outlet, values, tabulated, strict=True)
    ]

report(options.output / "smith_hutton.csv", rows)
slod.plot.fields(solutions, options.output / "smith_hutton.png")
