"""Measure trained spaces at parameters and for sources that they were not trained on.

All have degree 2, one layer, the default modes and H/h = 16. It takes about two minutes.
"""

import warnings
from typing import Any

from mpi4py import MPI  # noqa: F401  It must be loaded before DOLFINx.

import numpy as np
import ufl
from dolfinx import fem

import slod_fenicsx as slod

from _cases import Case, create_flows, smooth_source, spill
from run import print_table

DT, DURATION = 0.005, 0.4


def error_of(problem: slod.ConvectionDiffusion, u: Any, reference: Any, norm: str) -> float:
    """Return a relative error."""
    error, size = slod.compute_errors(problem, u, reference), slod.compute_norms(problem, reference)
    return getattr(error, norm) / getattr(size, norm)


def steady(name: str) -> dict[str, Any]:
    """Try five values of the parameters, with a smooth and a narrow source."""
    meshes, random = Case("", "squares", 8, 4).create_meshes(), np.random.default_rng(0)
    angle, eps = fem.Constant(meshes.fine, 0.0), fem.Constant(meshes.fine, 0.02)
    x, y = ufl.SpatialCoordinate(meshes.fine)
    wind = {angle: (0, 2 * np.pi), eps: (2**-7, 2**-5)}
    velocity, ranges, norm = {
        "constant flow, any direction": ((ufl.cos(angle), ufl.sin(angle)), wind, "h1"),
        "rotating flow": ((-y, x), {eps: (0.004, 0.4)}, "h1"),
        "aquifer": (create_flows(meshes.fine, 128)[0], {eps: (0.002, 0.02)}, "l2"),
    }[name]
    problem = slod.ConvectionDiffusion(meshes, diffusion=eps, velocity=velocity)
    family, errors = slod.create_space(problem, 1, degree=2).train(parameters=ranges), []
    for value in np.geomspace(*ranges[eps], 5):
        eps.value, angle.value = value, random.uniform(0, 2 * np.pi)
        for f in smooth_source(meshes), spill(meshes.fine):
            errors.append(error_of(problem, family.solve(f), problem.solve_fine(f), norm))
    low, high = ranges[eps]
    return {"problem": name, "ε": f"{low:.2g} to {high:.2g}", "norm": norm, "error": max(errors)}


def in_time(has_tide: bool) -> dict[str, Any]:
    """Step a pulsed source and an initial Gaussian."""
    n, diffusion = (8, 5e-3) if has_tide else (10, 8e-4)
    meshes = Case("", "squares", n, 4).create_meshes()
    t, (along, across) = fem.Constant(meshes.fine, 0.0), create_flows(meshes.fine, 16 * n)
    angle = np.pi / 4 * ufl.sin(2 * np.pi * t / DURATION) if has_tide else 0
    velocity = ufl.cos(angle) * along + ufl.sin(angle) * across
    problem = slod.ConvectionDiffusion(meshes, diffusion=diffusion, velocity=velocity)
    space = slod.create_space(problem, 1, degree=2)
    spaces = [space.train(parameters={t: (0, DURATION)} if has_tide else None, dt=DT)]
    spaces += [] if has_tide else [space]
    errors, hill = [], spill(meshes.fine)
    for f, initial in (ufl.sin(np.pi * t / 0.2) ** 2 * hill, 0), (0, hill):
        fine, *ours = (each.create_stepper(DT, initial) for each in (problem, *spaces))
        for each in fine, *ours:
            each.advance_to(DURATION, f, clock=t)
        errors.append([error_of(problem, u.solution(), fine.solution(), "l2") for u in ours])
    trained, *plain = np.max(errors, axis=0)
    name = "aquifer with the tide" if has_tide else f"aquifer in time ({plain[0]:.2g} untrained)"
    return {"problem": name, "ε": diffusion, "norm": "l2", "error": trained}


warnings.simplefilter("ignore", slod.AccuracyWarning)
rows = [steady(name) for name in ("constant flow, any direction", "rotating flow", "aquifer")]
print_table("The largest errors against the fine solution", [*rows, *map(in_time, (True, False))])
