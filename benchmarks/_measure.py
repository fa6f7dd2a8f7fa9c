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

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem, assemble_vector

import slod_fenicsx as slod

from _cases import CASES, Case, create_norm
from _experts import MUMPS, create_solver, race_solvers

comm = MPI.COMM_WORLD
Result = dict[str, Any]

BATCH, POINTS, STEPS = 100, 4, 64


def timed(call: Callable[[], Any]) -> tuple[Any, float]:
    """Return a call's result, and its seconds on the slowest rank."""
    comm.barrier()
    start = time.perf_counter()
    result = call()
    return result, comm.allreduce(time.perf_counter() - start, MPI.MAX)


def median_seconds(call: Callable[[], Any], repeats: int = 5) -> float:
    """Return the median time of a quick call."""
    return statistics.median(timed(call)[1] for _ in range(repeats))


def peak_megabytes() -> float:
    """Return the largest resident memory that any rank has had, the meshes included."""
    return comm.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024, MPI.MAX)


def define(case: Case, meshes: slod.MeshPair) -> slod.ConvectionDiffusion:
    """Define the case's problem. The fine meshes resolve ε, so neither side takes SUPG."""
    diffusion, velocity = case.coefficients(meshes)
    return slod.ConvectionDiffusion(
        meshes,
        diffusion=diffusion,
        velocity=velocity,
        stabilization=None,
        element_degree=case.element_degree,
    )


def define_forms(case: Case, meshes: slod.MeshPair) -> tuple[ufl.Form, ufl.Form, list[Any]]:
    """Define it with DOLFINx alone, with a cheap rule for the load. Return a, L and the bcs."""
    diffusion, velocity = case.coefficients(meshes)
    space = fem.functionspace(meshes.fine, ("Lagrange", case.element_degree))
    u, v, dim = ufl.TrialFunction(space), ufl.TestFunction(space), len(velocity)
    a = diffusion * ufl.dot(ufl.grad(u), ufl.grad(v))
    a += ufl.dot(ufl.as_vector(velocity), ufl.grad(u)) * v
    walls = fem.locate_dofs_geometrical(space, lambda x: (abs(x[:dim] - 0.5) > 0.5 - 1e-9).any(0))
    dx = ufl.dx(degree=2 * case.element_degree + 1)
    return a * dx, case.source(meshes) * v * dx, [fem.dirichletbc(0.0, walls, space)]


def define_plainly(case: Case, meshes: slod.MeshPair, options: dict[str, Any]) -> LinearProblem:
    """Give these to a solver of PETSc."""
    a, load, bcs = define_forms(case, meshes)
    return LinearProblem(a, load, bcs=bcs, petsc_options=options, petsc_options_prefix="plain_")


def build(case: Case, meshes: slod.MeshPair) -> tuple[slod.Space, Any]:
    """Return the case's space and its source. Clusters take the very forms that MUMPS does."""
    if case.clusters:
        (a, f, bcs), pair = (
            define_forms(case, meshes),
            slod.cluster_mesh(meshes.fine, case.clusters),
        )
        problem = slod.VariationalProblem(a, bcs, meshes=pair)
    else:
        problem, f = define(case, meshes), case.source(meshes)
    return slod.create_space(problem, case.layers, degree=case.degree), f


def measure_mumps(case: Case, folder: Path) -> Result:
    """Assemble, factor and solve; then repeat the parts that a further source or output takes."""
    meshes = case.create_meshes()
    plain, defining = timed(lambda: define_plainly(case, meshes, MUMPS))
    u, solving = timed(plain.solve)
    result = {"first": defining + solving, "megabytes": peak_megabytes()}
    np.save(folder / "reference.npy", u.x.array)
    result["each"] = median_seconds(lambda: plain.solver.solve(plain.b, plain.x))
    result["assembly"] = median_seconds(lambda: assemble_vector(plain.b, plain.L))

    return result


def measure_slod(case: Case, folder: Path) -> Result:
    """Build the space and solve. Where MUMPS has left its solution, go on to further sources."""
    meshes, start = case.create_meshes(), os.times().user
    dim, ((space, f), offline) = meshes.fine.topology.dim, timed(lambda: build(case, meshes))
    user = os.times().user - start
    u, solving = timed(lambda: space.solve(f))
    result = {"offline": offline, "first": offline + solving, "megabytes": peak_megabytes()}
    result |= {"user": user, "dimension": space.dimension}
    result["phases"] = {name: comm.allreduce(s, MPI.MAX) for name, s in space.timings.items()}
    result["unknowns"] = u.function_space.dofmap.index_map.size_global
    is_compared = (folder / "reference.npy").exists()
    if is_compared:
        result["error"] = _create_judge(u.function_space, folder)(u.x.array)
    if case.clusters:  # They have no source_space; jobs.py times their further sources.
        return result

    source = fem.Function(space.source_space)
    source.interpolate(lambda x: np.sin(np.pi * x[0]) * np.cos(np.pi * x[1]))
    result["each"] = median_seconds(lambda: space.solve(source))
    if not is_compared:
        return result

    values = np.random.default_rng(0).random((len(source.x.array), BATCH))
    points = np.random.default_rng(0).uniform(0.2, 0.8, (POINTS, dim))
    result["means"] = median_seconds(lambda: space.solve_means(values)) / BATCH
    result["general"] = median_seconds(lambda: space.solve(f), 3)
    if dim == 2:
        # Some plumes take many patches, so one point would not be typical. The first call prepares.
        seconds = [timed(lambda at=at: space.solve(slod.PointSource([at])))[1] for at in points]
        result["point"] = statistics.mean(seconds[1:])
        result["exact"] = median_seconds(lambda: space.solve(source, tolerance=1e-8), 3)
        stepper, pulsed = space.create_stepper(0.005), fem.Constant(meshes.fine, 1.0) * f
        seconds = [timed(lambda: stepper.step(pulsed))[1] for _ in range(STEPS)]
        # The first steps make the factorizations, as MUMPS has made its own.
        result["step"] = statistics.mean(seconds[STEPS // 4 :])
    path = folder / "space.h5"
    space.save(path)
    result["load"] = timed(
        lambda: slod.load_space(path, define(case, meshes)).solve_means(values[:, 0])
    )[1]
    result["file_megabytes"] = (folder / "space.h5").stat().st_size / 2**20
    return result


def measure_krylov(case: Case, folder: Path, error: float) -> Result:
    """Find the preconditioned Krylov solver that first reaches this H¹ error, set-up included."""
    meshes, nothing = case.create_meshes(), {"ksp_type": "none", "pc_type": "none"}
    plain, defining = timed(lambda: define_plainly(case, meshes, nothing))
    assembling = defining + timed(plain.solve)[1]
    judge = _create_judge(plain.u.function_space, folder)
    name, options = race_solvers(plain.A, plain.b, lambda x: judge(x) <= error, 30)
    solver = create_solver(options, plain.A)
    set_up, each = timed(solver.setUp)[1], timed(lambda: solver.solve(plain.b, plain.x))[1]
    return {"solver": name, "first": assembling + set_up + each, "each": each}


def _create_judge(space: fem.FunctionSpace, folder: Path) -> Callable[[np.ndarray], float]:
    """Return a function from nodal values to their relative H¹ error."""
    norm, reference = create_norm(space, gradient=True), np.load(folder / "reference.npy")
    size = norm(reference)
    return lambda x: norm(x - reference) / size


def compile_forms(case: Case) -> None:
    """Run on a small mesh, so that no compiler is timed."""
    is_3d = case.cells.endswith("hedra")
    small = case._replace(n=1 if is_3d else 4, refinements=min(3, case.refinements))
    small = small._replace(clusters=min(1, case.clusters))
    meshes = small.create_meshes()
    define_plainly(small, meshes, MUMPS).solve()
    space, f = build(small, meshes)
    space.solve(f)


if __name__ == "__main__":
    solver_name, case_name, scratch, *more = sys.argv[1:]
    warnings.simplefilter("ignore", slod.AccuracyWarning)
    compile_forms(CASES[case_name])
    measure = {"mumps": measure_mumps, "slod": measure_slod, "krylov": measure_krylov}
    outcome = measure[solver_name](CASES[case_name], Path(scratch), *map(float, more))
    if comm.rank == 0:
        print(json.dumps(outcome))
