"""Time 1,000 steps to a tolerance in the aquifer, each method in a process of its own.

The part "fixed" compares with rational Krylov by MUMPS, and takes two minutes. The part "tide"
compares with a trained space; give it few fine cells.
"""

import argparse
import json
import sys
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

from mpi4py import MPI  # noqa: F401  It must be loaded before DOLFINx.
from petsc4py import PETSc

import numpy as np
import ufl
from aquifer import DT, PlainStepper, pulse, tide
from dolfinx import fem

import slod_fenicsx as slod

from _cases import CASES, aquifer_flows, create_norm, spill
from _measure import median_seconds, peak_megabytes, timed
from run import measure, print_table

STEPS, CHECKED, SHIFT, MOST_VECTORS = 1000, range(49, 1000, 50), 40, 50
SENSORS = np.linspace(0.3, 0.7, 20).reshape(10, 2)


def create_flows(coarse_cells: int, fine_cells: int) -> tuple[slod.MeshPair, list[Any]]:
    """Return the meshes and the aquifer's two flows."""
    refinements = int(np.log2(fine_cells // coarse_cells))
    meshes = CASES["aquifer"]._replace(n=coarse_cells, refinements=refinements).create_meshes()
    return meshes, aquifer_flows(meshes.fine, fine_cells // 2)


def by_krylov(fine_cells: int, folder: Path) -> dict:
    """Project on the Krylov space of (A + sM)⁻¹M, of the least size that hindsight shows to do."""
    meshes, flows = create_flows(16, fine_cells)
    start, space = time.perf_counter(), fem.functionspace(meshes.fine, ("Lagrange", 1))
    plain = PlainStepper(space, 8e-4, flows[:1])
    (mass, shifted, convection), load = plain.matrices, plain.load
    shifted.axpy(1, convection), shifted.axpy(SHIFT, mass), convection.destroy()
    solver = PETSc.KSP().create()
    solver.setOperators(shifted), solver.setType("preonly")
    solver.pc.setType("lu"), solver.pc.setFactorSolverType("mumps")
    right, z = load.copy(), load.duplicate()
    basis, costs = np.empty((MOST_VECTORS, load.size)), []
    reduced = np.zeros((2, MOST_VECTORS, MOST_VECTORS))
    for k, vector in enumerate(basis):
        solver.solve(right, z)
        for _ in range(2):
            z.array[:] -= (basis[:k] @ z.array) @ basis[:k]
        z.normalize()
        vector[:] = z.array
        for table, matrix in zip(reduced, (shifted, mass), strict=True):
            matrix.multTranspose(z, right)
            table[k, :k] = basis[:k] @ right.array
            matrix.mult(z, right)
            table[: k + 1, k] = basis[: k + 1] @ right.array
        costs.append((time.perf_counter() - start, peak_megabytes()))

    def run(k: int) -> np.ndarray:
        (stiff, heavy), f = reduced[:, :k, :k], basis[:k] @ load.array
        inverses = [np.linalg.inv(stiff + (w / DT - SHIFT) * heavy) for w in (1, 1.5)]
        states = np.zeros((STEPS + 2, MOST_VECTORS))
        for step in range(STEPS):
            past = (2 * states[step + 1, :k] - states[step, :k] / 2) / DT
            states[step + 2, :k] = inverses[step > 0] @ (heavy @ past + pulse(step) * f)
        return states[2:]

    best = run(MOST_VECTORS)
    peaks = np.maximum.accumulate(np.linalg.norm(best, axis=1))
    errors = [(np.linalg.norm(run(k) - best, axis=1) / peaks).max() for k in range(1, MOST_VECTORS)]
    k = int(np.argmax(np.array(errors) < 1e-3))
    np.save(folder / "fields.npy", best[CHECKED] @ basis)
    result = {"seconds": costs[k][0], "megabytes": costs[k][1], "error": errors[k], "solves": k + 1}
    return result | {"step": median_seconds(lambda: solver.solve(load, z))}


def by_slod(fine_cells: int, folder: Path, kind: str) -> dict:
    """Build, and step with ten outputs: "fixed" and "tide" learn, and "trained" has the tide."""
    meshes, flows = create_flows(8 if kind == "trained" else 16, fine_cells)
    angle, rate = fem.Constant(meshes.fine, 0.0), fem.Constant(meshes.fine, 0.0)
    turning = ufl.cos(angle) * flows[0] + ufl.sin(angle) * flows[1]
    diffusion, velocity = (8e-4, flows[0]) if kind == "fixed" else (5e-3, turning)
    f, tolerance = rate * spill(meshes.fine), {"fixed": 1e-3, "tide": 1e-2}.get(kind)

    def build() -> slod.Space:
        problem = slod.ConvectionDiffusion(
            meshes, diffusion=diffusion, velocity=velocity, stabilization=None
        )
        space = slod.create_space(problem, 1, degree=2)
        return space if tolerance else space.train(parameters={angle: (-0.79, 0.79)}, dt=DT)

    def run(fields: list | None = None) -> slod.Stepper:
        stepper = space.create_stepper(DT, tolerance=tolerance)
        sensors = stepper.prepare_outputs(points=SENSORS)
        for step in range(STEPS):
            rate.value, angle.value = pulse(step), tide(step) * (kind != "fixed")
            stepper.step(f), sensors()
            if fields is not None and step in CHECKED:
                fields.append(stepper.solution().x.array)
        return stepper

    (space, building), kept = timed(build), []
    stepper, running = timed(lambda: run(None if kind == "fixed" else kept))
    result = {"seconds": building + running, "megabytes": peak_megabytes()}
    result["solves"] = getattr(stepper._engine, "solves", 0)
    if kind == "fixed":
        result["step"] = timed(run)[1] / STEPS
        run(kept)
    if (path := folder / "fields.npy").exists():
        norm, best = create_norm(space.problem.function_space, gradient=False), np.load(path)
        peaks = np.maximum.accumulate([norm(each) for each in best])
        result["error"] = max(map(lambda u, v, peak: norm(u - v) / peak, kept, best, peaks))
    np.save(path, kept)
    return result


def compare(part: str, fine_cells: int) -> None:
    """Print both methods' figures. The first one's fields are the second one's reference."""
    names = ("krylov", "fixed") if part == "fixed" else ("tide", "trained")
    with tempfile.TemporaryDirectory() as folder:
        found = [measure("--one", each, fine_cells, folder, script=__file__) for each in names]
    keys = "error", "solves", "seconds", "megabytes", "step"
    rows = [
        {"method": name} | {key: each.get(key, np.nan) for key in keys}
        for name, each in zip(names, found, strict=True)
    ]
    print_table("1,000 steps; the step of krylov is a back-substitution", rows)


if __name__ == "__main__" and sys.argv[1:2] == ["--one"]:
    warnings.simplefilter("ignore", slod.AccuracyWarning)
    name, cells, place = sys.argv[2], int(sys.argv[3]), Path(sys.argv[4])
    print(json.dumps(by_krylov(cells, place) if name == "krylov" else by_slod(cells, place, name)))
elif __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["fixed", "tide"])
    parser.add_argument("--fine-cells", type=int, choices=[128, 256, 512, 1024], default=1024)
    options = parser.parse_args()
    compare(options.part, options.fine_cells)
