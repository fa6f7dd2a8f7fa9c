"""The error against ε, from 1e-1 to 1e-10, beside FEM and SUPG. The paper has no such study.

The reference is the fine solution, stabilized where the fine mesh does not resolve ε. SLOD's error
rises as the layers get thinner than h, and then levels off. A stopped run resumes.
"""

import math
import warnings
from collections.abc import Iterator

from mpi4py import MPI

from dolfinx import mesh

import slod_fenicsx as slod

from _common import Row, Study, create_parser

comm = MPI.COMM_WORLD
options = create_parser(__doc__).parse_args()
n, refinements, all_layers, exponents = {
    "full": (16, 6, (2, 3, 4), range(1, 11)),
    "small": (16, 4, (2, 3, 4), range(1, 11)),
    "tiny": (8, 2, (2, 3), (1, 10)),
}[options.size]
coarse = mesh.create_unit_square(comm, n, n, mesh.CellType.quadrilateral)
meshes = slod.create_mesh_pair(coarse, refinements)
# The true errors are measured here, so the warnings of large ones add nothing.
warnings.simplefilter("ignore", slod.AccuracyWarning)


def measure(fine_cells: int, diffusion: float) -> Iterator[Row]:
    """Yield every method's relative error."""
    velocity = (math.cos(0.7), math.sin(0.7))
    problem = slod.ConvectionDiffusion(meshes, diffusion=diffusion, velocity=velocity)
    reference = problem.solve_fine(1)
    solutions = {"FEM": slod.solve_fem(problem, 1), "SUPG": slod.solve_supg(problem, 1)}
    for layers in all_layers:
        solutions[f"SLOD {layers} layers"] = slod.create_space(problem, layers).solve(1)
    solutions["SLOD degree 2, 1 layer"] = slod.create_space(problem, degree=2, layers=1).solve(1)
    norms = slod.compute_norms(problem, reference)
    for method, u in solutions.items():
        errors = slod.compute_errors(problem, u, reference)
        yield {"method": method, "l2_error": errors.l2 / norms.l2, "h1_error": errors.h1 / norms.h1}


columns = {
    "fine_cells": int,
    "diffusion": float,
    "method": str,
    "l2_error": float,
    "h1_error": float,
}
study = Study(options.output / "vanishing_diffusion.csv", columns)
panels: dict = {"relative L² error": {}, "relative H¹ error": {}}
for exponent in exponents:
    for row in study.step(measure, fine_cells=n << refinements, diffusion=float(f"1e-{exponent}")):
        for curves, column in zip(panels.values(), ("l2_error", "h1_error"), strict=True):
            diffusions, errors = curves.setdefault(row["method"], ([], []))
            diffusions.append(row["diffusion"])
            errors.append(row[column])

if comm.rank == 0:
    slod.plot.convergence(panels, options.output / "vanishing_diffusion.png", xlabel="ε")
