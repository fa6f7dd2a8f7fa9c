"""Measure the problems on which SLOD is weak, beside an easy one. It takes half a minute.

All have 16 × 16 coarse cells, 256 × 256 fine ones, and f = 1.
"""

import warnings

from mpi4py import MPI

import ufl
from dolfinx import mesh

import slod_fenicsx as slod

from _cases import FLOWS
from run import print_table

# For each case: the domain's height, the diffusion and the flow.
CASES = {
    "oblique flow, ε = 1e-2": (1, 1e-2, "oblique"),
    "closed streamlines, ε = 1e-2": (1, 1e-2, "closed"),
    "closed streamlines, ε = 1e-3": (1, 1e-3, "closed"),
    "closed streamlines, ε = 1e-5": (1, 1e-5, "closed"),
    "flow along the mesh, ε = 1e-5": (1, 1e-5, "along the mesh"),
    "cells stretched 100 : 1, ε = 1e-2": (0.01, 1e-2, "oblique"),
    "diffusion diag(1, 1e-3), oblique flow": (1, ((1, 0), (0, 1e-3)), "oblique"),
}

warnings.simplefilter("ignore", slod.LocalizationWarning)
rows = []
for name, (height, diffusion, flow) in CASES.items():
    corners = [(0, 0), (1, height)]
    coarse = mesh.create_rectangle(MPI.COMM_WORLD, corners, (16, 16), mesh.CellType.quadrilateral)
    meshes = slod.create_mesh_pair(coarse, 4)
    velocity = FLOWS[flow](*ufl.SpatialCoordinate(meshes.fine))
    problem = slod.ConvectionDiffusion(meshes, diffusion=diffusion, velocity=velocity)
    reference = problem.solve_fine(1)
    norm = slod.compute_norms(problem, reference).h1
    rows.append({"case": name})
    for layers in 2, 3, 4:
        space = slod.create_space(problem, layers)
        error = slod.compute_errors(problem, space.solve(1), reference).h1 / norm
        rows[-1][f"ℓ = {layers}"] = f"{error:.0e} ({space.estimate_error(1).localization:.0e})"
print_table("Relative H¹ error, and its estimate in brackets", rows)
