"""Measure the stepper's error, its estimate, and how far it undershoots. It takes two minutes."""

import warnings
from collections.abc import Iterator
from typing import Any

from mpi4py import MPI  # noqa: F401  It must be loaded before DOLFINx.

import numpy as np
import ufl
from dolfinx import fem

import slod_fenicsx as slod

from _cases import FLOWS, Case, create_norm, smooth_source
from run import print_table

DT, PERIOD, STEPS = 0.005, 0.3, 120


def pulse(step: int) -> float:
    """Return the source's factor at the end of a step."""
    return np.sin(np.pi * (step + 1) * DT / PERIOD) ** 2


def accuracy() -> None:
    """Compare with the fine stepper on 16² coarse and 128² fine squares, with one layer."""
    meshes = Case("", "squares", 16, 3).create_meshes()
    x, y = ufl.SpatialCoordinate(meshes.fine)
    rate, inflow = fem.Constant(meshes.fine, 0.0), fem.Constant(meshes.fine, 0.0)
    profile = ufl.conditional(x < 1e-9, ufl.sin(ufl.pi * y) ** 2, 0)
    hill = ufl.exp(-((x - 0.35) ** 2 + (y - 0.35) ** 2) / (2 * 0.06**2))
    drives = {"smooth source": (0, rate * smooth_source(meshes)), "initial Gaussian": (hill, 0)}
    drives |= {"point source": (0, rate * slod.PointSource((0.33, 0.29))), "inflow": (0, 0)}

    def run(owner: Any, drive: str) -> Iterator[tuple[np.ndarray, float]]:
        (initial, f), inflow.value = drives[drive], 0
        stepper = owner.create_stepper(DT, initial)
        for step in range(STEPS):
            rate.value, inflow.value = pulse(step), drive == "inflow"
            stepper.step(f)
            yield stepper.solution().x.array, stepper.estimate_error()

    rows, undershoots = [], []
    for flow, diffusion in (
        ("oblique", 2**-7),
        ("rotating", 1e-3),
        ("oblique", 1e-8),
        ("closed", 1e-3),
    ):
        boundary, inflow.value = [slod.Dirichlet(lambda x: True, inflow * profile)], 0
        problem = slod.ConvectionDiffusion(
            meshes, diffusion=diffusion, velocity=FLOWS[flow](x, y), boundary=boundary
        )
        norm, ratios = create_norm(problem.function_space, gradient=False), []
        spaces = [slod.create_space(problem, 1, degree=degree) for degree in (2, 3)]
        rows.append({"flow": f"{flow}, ε = {diffusion:.2g}"})
        undershoots.append(dict(rows[-1]))
        for drive in drives:
            fine = [u for u, _ in run(problem, drive)]
            sizes, largest = np.array([norm(u) for u in fine]), []
            for space in spaces:
                ours = list(run(space, drive))
                pairs = zip(ours, fine, strict=True)
                if space is spaces[0] and drive != "smooth source":
                    lows = [-np.min(each) / np.max(fine) for each in ([u for u, _ in ours], fine)]
                    undershoots[-1][drive] = f"{abs(lows[0]):.0e} ({abs(lows[1]):.0e})"
                errors, estimates = np.array([(norm(u - v), e) for (u, e), v in pairs]).T
                largest.append(f"{errors.max() / sizes.max():.0e}")
                ratios += list(
                    estimates * np.maximum(sizes, np.maximum.accumulate(sizes) / 10) / errors
                )
            rows[-1][drive] = ", ".join(largest)
        rows[-1]["estimate / truth"] = f"{min(ratios):.2g} to {max(ratios):.2g}"
    print_table("Largest L² error over the largest norm, at degrees 2 and 3", rows)
    print_table("Deepest undershoot over the peak, at degree 2 (and on the fine mesh)", undershoots)


if __name__ == "__main__":
    warnings.simplefilter("ignore", slod.AccuracyWarning)
    accuracy()
