"""One solver on one case, in a process of its own so that the peak memory is its own too."""

import json
import os
import resource
import statistics
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem

import slod_fenicsx as slod

from _cases import CASES, Case

comm = MPI.COMM_WORLD
Result = dict[str, Any]

MUMPS = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
PRECONDITIONERS = {
    "GAMG-ILU": {"pc_type": "gamg", "mg_levels_ksp_type": "richardson", "mg_levels_pc_type": "ilu"},
    "GAMG": {"pc_type": "gamg"},
    "ILU(0)": {"pc_type": "ilu"},
    "ILU(2)": {"pc_type": "ilu", "pc_factor_levels": 2},
}
BATCH = 100


def timed(call: Callable[[], Any]) -> tuple[Any, float]:
    """Return a call's result, and its seconds on the slowest rank."""
    comm.barrier()
    start = time.perf_counter()
    result = call()
    return result, comm.allreduce(time.perf_counter() - start, MPI.MAX)


def median_seconds(call: Callable[[], Any]) -> float:
    """Return the median time of a quick call."""
    return statistics.median(timed(call)[1] for _ in range(7))


def peak_megabytes() -> float:
    """Return the largest resident memory that any rank has had, the meshes included."""
    return comm.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024, MPI.MAX)


def define(case: Case, meshes: slod.MeshPair) -> slod.ConvectionDiffusion:
    """Define the case's problem."""
    diffusion, velocity = case.coefficients(meshes)
    return slod.ConvectionDiffusion(meshes, diffusion=diffusion, velocity=velocity)


def define_plainly(case: Case, meshes: slod.MeshPair, options: dict[str, Any]) -> LinearProblem:
    """Define it with DOLFINx alone, for f = 1. The fine meshes resolve ε, so there is no SUPG."""
    diffusion, velocity = case.coefficients(meshes)
    space = fem.functionspace(meshes.fine, ("Lagrange", 1))
    u, v, dim = ufl.TrialFunction(space), ufl.TestFunction(space), len(velocity)
    a = diffusion * ufl.dot(ufl.grad(u), ufl.grad(v))
    a += ufl.dot(ufl.as_vector(velocity), ufl.grad(u)) * v
    walls = fem.locate_dofs_geometrical(space, lambda x: (abs(x[:dim] - 0.5) > 0.5 - 1e-9).any(0))
    bcs = [fem.dirichletbc(0.0, walls, space)]
    return LinearProblem(
        a * ufl.dx, v * ufl.dx, bcs=bcs, petsc_options=options, petsc_options_prefix="plain_"
    )


def measure_mumps(case: Case, folder: Path) -> Result:
    """Assemble, factor and solve; then repeat the back-substitution. Keep the solution."""
    meshes = case.create_meshes()
    plain, defining = timed(lambda: define_plainly(case, meshes, MUMPS))
    u, solving = timed(plain.solve)
    each = median_seconds(lambda: plain.solver.solve(plain.b, plain.x))
    np.save(folder / "reference.npy", u.x.array)
    return {"first": defining + solving, "each": each, "megabytes": peak_megabytes()}


def measure_slod(case: Case, folder: Path) -> Result:
    """Build the space and solve. Where MUMPS has left its solution, also find the error."""
    meshes = case.create_meshes()
    start = os.times().user
    space, offline = timed(lambda: slod.create_space(define(case, meshes), case.layers))
    user = os.times().user - start
    u, solving = timed(lambda: space.solve(1))
    result = {"offline": offline, "first": offline + solving, "megabytes": peak_megabytes()}
    result["user"] = user
    result["phases"] = {name: comm.allreduce(s, MPI.MAX) for name, s in space.timings.items()}
    result["unknowns"] = u.function_space.dofmap.index_map.size_global

    source = fem.Function(fem.functionspace(meshes.coarse, ("DG", 0)))
    source.interpolate(lambda x: np.sin(np.pi * x[0]) * np.cos(np.pi * x[1]))
    own = source.function_space.dofmap.index_map.size_local
    values = np.random.default_rng(0).random((own, BATCH))
    sensors = space.prepare_outputs(points=np.full((10, meshes.fine.topology.dim), 0.3))
    result["each"] = median_seconds(lambda: space.solve(source))
    result["means"] = median_seconds(lambda: space.solve_means(values)) / BATCH
    result["outputs"] = median_seconds(lambda: sensors(values)) / BATCH

    if (folder / "reference.npy").exists():
        x = ufl.SpatialCoordinate(meshes.fine)
        result["error"] = _create_judge(u.function_space, folder)(u.x.array)
        result["general"] = min(timed(lambda: space.solve(ufl.sin(x[0])))[1] for _ in range(2))
        space.save(folder / "space.h5")
        del space, sensors
        _, result["load"] = timed(
            lambda: slod.load_space(folder / "space.h5", define(case, meshes))
        )
        result["file_megabytes"] = (folder / "space.h5").stat().st_size / 2**20
    return result


def measure_krylov(case: Case, folder: Path, error: float) -> Result:
    """Find the preconditioned Krylov solver that reaches this H¹ error fastest for each source."""
    meshes, best = case.create_meshes(), {"each": np.inf}
    plain, defining = timed(
        lambda: define_plainly(case, meshes, {"ksp_type": "none", "pc_type": "none"})
    )
    assembling = defining + timed(plain.solve)[1]
    judge = _create_judge(plain.u.function_space, folder)
    for name, options in PRECONDITIONERS.items():
        database, solver = PETSc.Options(f"{id(options)}_"), PETSc.KSP().create()
        for key, value in options.items():
            database[key] = value
        solver.setOptionsPrefix(database.prefix)
        solver.setOperators(plain.A)
        solver.setFromOptions()
        _, set_up = timed(solver.setUp)
        for method in "gmres", "bcgs":
            solver.setType(method)
            each = _time_to_reach(solver, plain, lambda x: judge(x) <= error, best["each"])
            if each < best["each"]:
                best = {
                    "solver": f"{method}, {name}",
                    "first": assembling + set_up + each,
                    "each": each,
                }
        solver.destroy()
    return best


def _time_to_reach(
    solver: PETSc.KSP, plain: LinearProblem, is_accurate: Callable[[Any], bool], limit: float
) -> float:
    """Return the seconds of the iterations up to the first accurate one, if below the limit."""
    start, excluded, next_check = time.perf_counter(), 0.0, np.inf
    elapsed, solution = np.inf, plain.x.duplicate()

    def stop(ksp: PETSc.KSP, iteration: int, residual: float) -> bool:
        nonlocal excluded, next_check, elapsed
        now = time.perf_counter()
        seconds = now - start - excluded
        # The error is costly, so look only when the residual has halved; this time is excluded.
        if residual < next_check:
            next_check = residual / 2
            if iteration and is_accurate(ksp.buildSolution(solution).array):
                elapsed = seconds
            excluded += time.perf_counter() - now
        return seconds > min(limit, 120) or elapsed < np.inf

    solver.setConvergenceTest(stop)
    solver.solve(plain.b, plain.x)
    return elapsed


def _create_judge(space: fem.FunctionSpace, folder: Path) -> Callable[[np.ndarray], float]:
    """Return a function from nodal values to their relative H¹ error."""
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    stiffness = fem.assemble_matrix(fem.form(ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx))
    matrix, reference = stiffness.to_scipy().copy(), np.load(folder / "reference.npy")
    squared_norm = reference @ matrix @ reference
    return lambda x: float(np.sqrt((x - reference) @ matrix @ (x - reference) / squared_norm))


def compile_forms(case: Case) -> None:
    """Run on a tiny mesh, with a diffusion that it resolves, so that no compiler is timed."""
    meshes = case._replace(n=4, refinements=1).create_meshes()
    define_plainly(case, meshes, MUMPS).solve()
    problem = slod.ConvectionDiffusion(meshes, diffusion=1, velocity=case.coefficients(meshes)[1])
    slod.create_space(problem).solve(1)


if __name__ == "__main__":
    solver_name, case_name, scratch, *more = sys.argv[1:]
    warnings.simplefilter("ignore", slod.LocalizationWarning)
    compile_forms(CASES[case_name])
    measure = {"mumps": measure_mumps, "slod": measure_slod, "krylov": measure_krylov}[solver_name]
    outcome = measure(CASES[case_name], Path(scratch), *map(float, more))
    if comm.rank == 0:
        print(json.dumps(outcome))
