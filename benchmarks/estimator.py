"""Compare estimate_error with the true total error, over meshes, flows, spaces and data.

It prints the range of estimate / truth for each flow and ε, checks the tolerances of solve and of
create_space, and takes about ten minutes.
"""

import contextlib
import itertools
import warnings
from collections import defaultdict
from typing import Any

from mpi4py import MPI  # noqa: F401  It must be loaded before DOLFINx.

import numpy as np
import ufl
from dolfinx import fem

import slod_fenicsx as slod

from _cases import FLOWS, Case, create_norm, smooth_source
from run import print_table

# The fine meshes resolve the first two.
DIFFUSIONS = [1, 1e-2, 1e-3, 1e-5]
MESHES = [Case("", "squares", 12, 4), Case("", "triangles", 8, 3)]
SPACES = [(0, 2), (1, 1), (2, 1), (3, 1), (2, 2)]
TOLERANCE = 1e-2
# Errors below this are rounding; and above 1, no estimate is meant to be sharp.
ROUNDING = 1e-9


def create_sources(meshes: slod.MeshPair) -> dict[str, Any]:
    """Return the sources by name. With "step" the boundary values jump, and there is none."""
    x, y = ufl.SpatialCoordinate(meshes.fine)
    squared_distance = (x - 0.43) ** 2 + (y - 0.37) ** 2
    return {
        "constant": 1,
        "smooth": smooth_source(meshes),
        "narrow": ufl.exp(-squared_distance / (2 * 0.012**2)),
        "discontinuous": ufl.conditional(squared_distance < 0.05, 1, 0),
        "point": slod.PointSource((0.43, 0.37)),
        "step": 0,
    }


warnings.simplefilter("ignore", slod.AccuracyWarning)
ratios, promised, asked = defaultdict(list), [], 0
for case in MESHES:
    meshes = case.create_meshes()
    x, y = ufl.SpatialCoordinate(meshes.fine)
    sources, height = create_sources(meshes), fem.Constant(meshes.fine, 0.0)
    # Each open flow enters through one of these two strips.
    strips = ufl.conditional(ufl.Or(x < 1e-9, y < 1e-9), ufl.conditional(x + y > 0.3, 1, 0), 0)
    step = slod.Dirichlet(lambda x: True, height * strips)
    for flow, diffusion in itertools.product(FLOWS, DIFFUSIONS):
        problem = slod.ConvectionDiffusion(
            meshes, diffusion=diffusion, velocity=FLOWS[flow](x, y), boundary=[step]
        )
        norm, height.value = create_norm(problem.function_space, gradient=True), 0
        spaces = {pair: slod.create_space(problem, pair[1], degree=pair[0]) for pair in SPACES}
        for name, f in sources.items():
            height.value = name == "step"
            reference = problem.solve_fine(f).x.array
            for space in spaces.values():
                error = norm(space.solve(f).x.array - reference) / norm(reference)
                if error > ROUNDING:
                    estimate = space.estimate_error(f).total
                    ratios[flow, diffusion].append(min(estimate, 1) / min(error, 1))
            asked += 1
            with contextlib.suppress(slod.ToleranceError):
                if name == "smooth":
                    u = slod.create_space(problem, tolerance=TOLERANCE, sources=[f]).solve(f)
                else:
                    u = spaces[2, 1].solve(f, tolerance=TOLERANCE)
                promised.append(norm(u.x.array - reference) / norm(reference) / TOLERANCE)

everything = np.concatenate(list(ratios.values()))
within = (np.abs(np.log(everything)) < np.log(3)).sum()
print_table(
    f"Estimate / truth; {within} of {len(everything)} cases are within a factor 3",
    (
        {"flow": flow}
        | {
            f"ε = {e:g}": f"{min(ratios[flow, e]):.2g} to {max(ratios[flow, e]):.2g}"
            for e in DIFFUSIONS
        }
        for flow in FLOWS
    ),
)
refused, missed = asked - len(promised), sum(each > 1 for each in promised)
print(f"\nOf {asked} tolerances, {refused} were refused and {missed} missed.")
print(f"The largest error is {max(promised):.2g} of its tolerance.")
