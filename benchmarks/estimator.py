"""Compare estimate_error with the true localization error, over meshes, flows and data.

It prints the range of estimate / truth for each flow and ε, and takes a few minutes.
"""

import itertools
import warnings
from collections import defaultdict

from mpi4py import MPI  # noqa: F401  It must be loaded before DOLFINx.

import numpy as np
import ufl
from dolfinx import fem

import slod_fenicsx as slod

from _cases import FLOWS, Case
from run import print_table

DIFFUSIONS = [1, 1e-2, 1e-3, 1e-4, 1e-5]
MESHES = [Case("", "squares", 16, 4), Case("", "triangles", 9, 3)]
STEP = slod.Dirichlet(lambda x: True, lambda x: 1.0 * ((x[0] < 1e-9) & (x[1] > 0.3)))
# Errors below this are rounding, which the estimate does not see.
ROUNDING = 1e-10

warnings.simplefilter("ignore", slod.LocalizationWarning)
ratios = defaultdict(list)
for case in MESHES:
    meshes = case.create_meshes()
    rough = fem.Function(fem.functionspace(meshes.coarse, ("DG", 0)))
    rough.interpolate(lambda x: np.sin(317 * x[0] ** 2 + 241 * x[1] ** 2))
    for flow, diffusion in itertools.product(FLOWS, DIFFUSIONS):
        velocity = FLOWS[flow](*ufl.SpatialCoordinate(meshes.fine))
        for boundary, sources in (None, [1, rough]), ([STEP], [0]):
            problem = slod.ConvectionDiffusion(
                meshes, diffusion=diffusion, velocity=velocity, boundary=boundary
            )
            spaces = [slod.create_space(problem, layers) for layers in (1, 2, 3)]
            for f in sources:
                reference = problem.solve_fine(f)
                norm = slod.compute_norms(problem, reference).h1
                for space in spaces:
                    error = slod.compute_errors(problem, space.solve(f), reference).h1 / norm
                    if error > ROUNDING:
                        ratios[flow, diffusion].append(space.estimate_error(f).localization / error)

everything = np.concatenate(list(ratios.values()))
within = (np.abs(np.log(everything)) < np.log(5)).sum()
print_table(
    f"Estimate / truth; {within} of {len(everything)} cases are within a factor 5",
    (
        {"flow": flow}
        | {
            f"ε = {e:g}": f"{min(ratios[flow, e]):.2g} to {max(ratios[flow, e]):.2g}"
            for e in DIFFUSIONS
        }
        for flow in FLOWS
    ),
)
