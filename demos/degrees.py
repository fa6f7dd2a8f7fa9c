"""The true and the estimated error against degree and layers, on an easy and a hard flow.

The source is sin πx cos πy. On the easy flow the degree alone sets the error, and one layer is
enough from degree 2 on. Closed streamlines with little diffusion need more of either.
"""

import warnings

from mpi4py import MPI

import ufl
from dolfinx import mesh

import slod_fenicsx as slod

from _common import create_parser, report, select

comm = MPI.COMM_WORLD
options = create_parser(__doc__).parse_args()
n, refinements, degrees = {
    "full": (16, 4, (0, 1, 2, 3)),
    "small": (12, 3, (0, 1, 2, 3)),
    "tiny": (8, 2, (0, 2)),
}[options.size]
coarse = mesh.create_unit_square(comm, n, n, mesh.CellType.quadrilateral)
meshes = slod.create_mesh_pair(coarse, refinements)

x, y = ufl.SpatialCoordinate(meshes.fine)
source = ufl.sin(ufl.pi * x) * ufl.cos(ufl.pi * y)
s, t = 2 * x - 1, 2 * y - 1
flows = {
    "rotating": (2**-7, (-y, x)),
    "closed": (1e-5, (2 * t * (1 - s**2), -2 * s * (1 - t**2))),
}
# Poor spaces are part of the lesson, and the table shows the estimates that would warn of them.
warnings.simplefilter("ignore", slod.AccuracyWarning)

rows = []
for flow, (diffusion, velocity) in flows.items():
    problem = slod.ConvectionDiffusion(meshes, diffusion=diffusion, velocity=velocity)
    reference = problem.solve_fine(source)
    norm = slod.compute_norms(problem, reference).h1
    for layers in 1, 2:
        for degree in degrees:
            space = slod.create_space(problem, degree=degree, layers=layers)
            error = slod.compute_errors(problem, space.solve(source), reference).h1
            row = {"flow": flow, "layers": layers, "degree": degree, "unknowns": space.dimension}
            rows.append(
                row | {"true": error / norm, "estimated": space.estimate_error(source).total}
            )
report(options.output / "degrees.csv", rows)

panels, styles = {}, {}
for flow, (diffusion, _) in flows.items():
    curves = panels[f"{flow} flow, ε = {diffusion:.1g}"] = {}
    for layers in 1, 2:
        chosen = select(rows, flow=flow, layers=layers)
        for kind, line in ("true", "-"), ("estimated", ":"):
            label = f"ℓ = {layers}, {kind}"
            curves[label] = (degrees, [row[kind] for row in chosen])
            styles[label] = {"color": f"C{layers - 1}", "linestyle": line}
if comm.rank == 0:
    figure = slod.plot.convergence(
        panels, xlabel="degree", ylabel="relative H¹ error", xscale="linear", styles=styles
    )
    for panel in figure.axes:
        panel.set_xticks(degrees)
    figure.savefig(options.output / "degrees.png", bbox_inches="tight")
