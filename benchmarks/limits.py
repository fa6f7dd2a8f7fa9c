"""Measure the problems on which SLOD is weak, beside an easy one. It takes two minutes.

All have 16 × 16 coarse cells, 256 × 256 fine ones, and a smooth source or a point source.
"""

import warnings

from mpi4py import MPI

import ufl
from dolfinx import mesh

import slod_fenicsx as slod

from _cases import FLOWS, smooth_source
from run import print_table

# For each case: the domain's height, the diffusion and the flow.
CASES = {
    "rotating flow, ε = 2⁻⁷": (1, 2**-7, "rotating"),
    "rotating flow, ε = 1e-6": (1, 1e-6, "rotating"),
    "oblique flow, ε = 1e-8": (1, 1e-8, "oblique"),
    "closed streamlines, ε = 1e-3": (1, 1e-3, "closed"),
    "closed streamlines, ε = 1e-5": (1, 1e-5, "closed"),
    "flow along the mesh, ε = 1e-5": (1, 1e-5, "along the mesh"),
    "cells stretched 100 : 1, natural walls": (0.01, 1e-2, "oblique"),
    "diffusion diag(1, 1e-3), oblique flow": (1, ((1, 0), (0, 1e-3)), "oblique"),
}
SPACES = [(0, 2), (2, 1), (3, 1), (2, 2)]

warnings.simplefilter("ignore", slod.AccuracyWarning)
smooth, point = [], []
for name, (height, diffusion, flow) in CASES.items():
    corners = [(0, 0), (1, height)]
    coarse = mesh.create_rectangle(MPI.COMM_WORLD, corners, (16, 16), mesh.CellType.quadrilateral)
    meshes = slod.create_mesh_pair(coarse, 4)
    velocity = FLOWS[flow](*ufl.SpatialCoordinate(meshes.fine))
    ends = [slod.Dirichlet(lambda x: abs(x[0] - 0.5) > 0.5 - 1e-9, 0)] if height < 1 else None
    problem = slod.ConvectionDiffusion(
        meshes, diffusion=diffusion, velocity=velocity, boundary=ends
    )
    spaces = {(p, n): slod.create_space(problem, n, degree=p) for p, n in SPACES}
    for table, f in (
        (smooth, smooth_source(meshes)),
        (point, slod.PointSource((0.43, 0.37 * height))),
    ):
        reference = problem.solve_fine(f)
        norm = slod.compute_norms(problem, reference).h1
        table.append({"case": name})
        for pair, space in spaces.items():
            error = slod.compute_errors(problem, space.solve(f), reference).h1 / norm
            table[-1][str(pair)] = f"{error:.0e} ({space.estimate_error(f).total:.0e})"
for source, table in ("smooth", smooth), ("point", point):
    print_table(f"A {source} source: relative H¹ error (and estimate) by degree and layers", table)
