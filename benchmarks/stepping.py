"""Measure the time stepper: its error and estimate, and its speed against fine steppers.

Each part takes a few minutes. Run the second on a quiet machine.
"""

import argparse
import itertools
import resource
import statistics
import time
import warnings
from collections.abc import Iterator
from typing import Any

from mpi4py import MPI  # noqa: F401  It must be loaded before DOLFINx.
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from threadpoolctl import threadpool_limits

import slod_fenicsx as slod

from _cases import FLOWS, Case, create_norm, smooth_source
from _measure import MUMPS, PRECONDITIONERS, define, define_plainly, timed
from run import print_table

DT, PERIOD = 0.005, 0.3
LARGE = Case("rotating", "squares", 16, 6)
STEPS, COMPARED_STEPS, KRYLOV_STEPS, WANTED_ERROR = 1000, 120, 30, 1e-3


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
        for step in range(COMPARED_STEPS):
            rate.value, inflow.value = pulse(step), drive == "inflow"
            stepper.step(f)
            yield stepper.solution().x.array, stepper.estimate_error()

    rows = []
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
        for drive in drives:
            fine = [u for u, _ in run(problem, drive)]
            sizes, largest = np.array([norm(u) for u in fine]), []
            for space in spaces:
                pairs = zip(run(space, drive), fine, strict=True)
                errors, estimates = np.array([(norm(u - v), e) for (u, e), v in pairs]).T
                largest.append(f"{errors.max() / sizes.max():.0e}")
                ratios += list(
                    estimates * np.maximum(sizes, np.maximum.accumulate(sizes) / 10) / errors
                )
            rows[-1][drive] = ", ".join(largest)
        rows[-1]["estimate / truth"] = f"{min(ratios):.2g} to {max(ratios):.2g}"
    print_table("Largest L² error over the largest norm, at degrees 2 and 3", rows)


class PlainStepper:
    """BDF2 in DOLFINx and PETSc alone, with the matrices and the load's shape assembled once."""

    def __init__(self, meshes: slod.MeshPair) -> None:
        plain = define_plainly(LARGE, meshes, {"ksp_type": "none", "pc_type": "none"})
        plain.solve()
        self._plain, self.space = plain, plain.u.function_space
        form = fem.form(ufl.TrialFunction(self.space) * ufl.TestFunction(self.space) * ufl.dx)
        self._mass = petsc.assemble_matrix(form, bcs=plain.bcs)
        self._mass.assemble()

    def run(self, options: dict[str, Any]) -> Iterator[np.ndarray]:
        """Yield the solution after each step, which starts from an extrapolated guess."""
        database, solver = PETSc.Options(f"{id(options)}_"), PETSc.KSP().create()
        for key, value in options.items():
            database[key] = value
        solver.setOptionsPrefix(database.prefix)
        u, past, load = (self._plain.b.duplicate() for _ in range(3))
        now, before = np.zeros((2, u.getSize()))
        for step in itertools.count():
            if step < 2:
                matrix = self._plain.A.copy()
                matrix.axpy((1.5 if step else 1) / DT, self._mass)
                solver.setOperators(matrix)
                solver.setFromOptions()
                solver.setInitialGuessNonzero(options is not MUMPS)
            past.array[:], u.array[:] = (2 * now - before / 2) / DT, 2 * now - before
            self._mass.mult(past, load)
            load.axpy(pulse(step), self._plain.b)
            solver.solve(load, u)
            now, before = u.array.copy(), now
            yield now


def time_steps(steps: Iterator[np.ndarray], count: int) -> tuple[list[np.ndarray], list[float]]:
    """Return every tenth solution, and the seconds of every step."""
    kept, seconds = [], []
    for step in range(count):
        values, elapsed = timed(lambda: next(steps))
        seconds.append(elapsed)
        kept += [values] if step % 10 == 9 else []
    return kept, seconds


def speed() -> None:
    """Step the rotating flow with a million unknowns, a pulsed smooth source and ten outputs."""
    for case in LARGE._replace(n=4), LARGE:  # The small one compiles the forms.
        meshes, start = case.create_meshes(), time.perf_counter()
        rate, kept, seconds, peaks = fem.Constant(meshes.fine, 0.0), [], [], []
        f = rate * smooth_source(meshes)
        stepper = slod.create_space(define(case, meshes), 1, degree=2).create_stepper(DT)
        sensors = stepper.prepare_outputs(points=np.linspace(0.2, 0.8, 20).reshape(10, 2))
        set_up = time.perf_counter() - start
        for step in range(STEPS):
            rate.value, start = pulse(step), time.perf_counter()
            stepper.step(f)
            sensors()
            seconds.append(time.perf_counter() - start)
            kept += [stepper.solution().x.array] if step % 10 == 9 and step < COMPARED_STEPS else []
            peaks.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
    print(
        f"Peak memory after {COMPARED_STEPS} and {STEPS} steps, MB:",
        peaks[COMPARED_STEPS],
        peaks[-1],
    )

    plain, assembling = timed(lambda: PlainStepper(meshes))
    norm = create_norm(plain.space, gradient=False)
    references, direct = time_steps(plain.run(MUMPS), COMPARED_STEPS)

    def row(
        name: str, values: list[np.ndarray], set_up: float, seconds: list[float]
    ) -> dict[str, Any]:
        pairs, each = list(zip(values, references, strict=False)), statistics.fmean(seconds[2:])
        error = max(norm(u - v) for u, v in pairs) / max(norm(v) for _, v in pairs)
        whole = set_up + sum(seconds) + each * (STEPS - len(seconds))
        return {"stepper": name, "L² error": error, "a step, ms": 1000 * each, "all, s": whole}

    rows, krylov = (
        [row("SLOD", kept, set_up, seconds), row("MUMPS", references, assembling, direct)],
        [],
    )
    for name in "ILU(0)", "ILU(2)", "GAMG-ILU":
        for rtol in 1e-3, 1e-4, 1e-5:
            options = PRECONDITIONERS[name] | {"ksp_type": "bcgs", "ksp_rtol": rtol}
            values, seconds = time_steps(plain.run(options), KRYLOV_STEPS)
            found = row(f"bcgs, {name}, rtol {rtol:g}", values, assembling, seconds)
            if found["L² error"] < WANTED_ERROR:
                krylov.append(found)
                break
    rows += sorted(krylov, key=lambda each: each["all, s"])[:1]
    print_table(f"{STEPS} steps; the fine steppers' totals are extrapolated", rows)


if __name__ == "__main__":
    parts = {"accuracy": accuracy, "speed": speed}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    warnings.simplefilter("ignore", slod.AccuracyWarning)
    with threadpool_limits(1):
        for part in parser.parse_args().parts:
            parts[part]()
