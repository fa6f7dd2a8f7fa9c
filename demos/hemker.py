"""Hemker's problem at ε = 0.01: a hot cylinder in a uniform flow, on a mesh from Gmsh.

It shows boundary conditions by facet tag, a domain with a hole, and output for ParaView.
"""

import slod_fenicsx as slod

from _channel import INLET, OBSTACLES, create_channel
from _common import comm, create_parser, report

options = create_parser(__doc__).parse_args()
size, refinements = {"full": (0.4, 4), "small": (0.6, 4), "tiny": (0.9, 3)}[options.size]
data = create_channel(comm, (-3, -3), (9, 3), [(0, 0, 1)], size)
meshes = slod.create_mesh_pair(data.mesh, refinements, facet_tags=data.facet_tags)

boundary = [slod.Dirichlet(INLET, 0), slod.Dirichlet(OBSTACLES, 1)]
problem = slod.ConvectionDiffusion(meshes, diffusion=1e-2, velocity=(1, 0), boundary=boundary)
space = slod.create_space(problem, degree=2, layers=1)
solution, estimate = space.solve(0), space.estimate_error(0)

reference = problem.solve_fine(0)
error = slod.compute_errors(problem, solution, reference).h1
row = {"unknowns": space.dimension, "degree": space.degree, "layers": space.layers}
row["relative_h1_error"] = error / slod.compute_norms(problem, reference).h1
row["estimated_error"] = estimate.total
report(options.output / "hemker.csv", [row])

slod.write_vtk(options.output / "hemker.pvd", solution, reference, estimate.indicator)
solutions = {"SUPG": slod.solve_supg(problem, 0), "SLOD": solution}
slod.plot.fields(solutions, options.output / "hemker.png", cmap="inferno")
