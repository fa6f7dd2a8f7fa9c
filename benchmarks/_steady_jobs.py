"""The methods of `jobs.py` for many sources, and for many parameter values."""

from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import assemble_vector

import _experts
from _bench import RANGES, SENSORS, TRUTH, Bench, Row, gap
from _experts import MUMPS, Assembled, create_solver
from _measure import BATCH, median_seconds, timed


def sources_by_mumps(bench: Bench) -> Any:
    """Factor once. A further source is assembled, or else is at hand as a vector."""
    plain, row = bench.time(lambda: bench.pose(MUMPS))
    bench.keep("u", plain.u.x.array)
    yield "one source", "MUMPS", row

    def solve() -> None:
        plain.solver.solve(plain.b, plain.x)

    def assemble() -> Any:
        return assemble_vector(plain.b, plain.L)

    yield "fields", "kept factors", row | {"each": bench.move_source(lambda: (assemble(), solve()))}
    yield "cell means", "kept factors", row | {"each": median_seconds(solve)}
    adjoints = np.zeros((len(SENSORS), plain.b.size))
    for z, dof in zip(adjoints, bench.site.nearest_nodes(SENSORS)[0], strict=True):
        plain.b.array[:], plain.b.array[dof] = 0, 1
        row = row | {
            "first": row["first"] + timed(lambda: plain.solver.solveTranspose(plain.b, plain.x))[1]
        }
        z[:] = plain.x.array
    each = bench.move_source(lambda: adjoints @ assemble().array)
    yield "ten outputs", "adjoint solves", row | {"each": each}


def sources_by_slod(bench: Bench) -> Any:
    """Build once. A further source is in UFL, or else is at hand as the rows of `project`."""
    site, f = bench.site, bench.site.given
    (space, u), row = bench.time(site.first_solution)
    if MPI.COMM_WORLD.size > 1:
        yield "one source", "SLOD on two ranks", row
        return
    bench.keep("error", error := bench.h1_error(u.x.array))
    yield "one source", "SLOD", row | {"error": error}
    if len(site.x) == 3:
        return
    each = bench.move_source(lambda: space.solve(f))
    yield "fields", "SLOD", row | {"error": error, "each": each}

    u.x.array[:], rows = bench.recall("u"), space.project(f)
    test = ufl.TestFunction(fem.functionspace(site.space.mesh, ("DG", 0)))
    sums = (fem.assemble_vector(fem.form(each * test * site.dx)).array for each in (u, 1))
    means = np.divide(*(np.bincount(space.problem.meshes.parent_cells, each) for each in sums))
    batch = np.outer(rows, np.ones(BATCH))
    each = median_seconds(lambda: space.solve_means(batch)) / BATCH
    yield "cell means", "SLOD", row | {"error": gap(space.solve_means(rows), means), "each": each}

    dofs, points = site.nearest_nodes(SENSORS)
    outputs, preparing = timed(lambda: space.prepare_outputs(points=points, tolerance=1e-3))
    preparing += timed(lambda: outputs(f))[1]  # The first call completes the adjoint solutions.
    row |= {"first": row["first"] + preparing, "error": gap(outputs(f), u.x.array[dofs])}
    yield "ten outputs", "SLOD", row | {"each": bench.move_source(lambda: outputs(f))}


def sources_by_krylov(bench: Bench) -> Any:
    """Take the Krylov solver that first reaches SLOD's error."""
    plain, error = bench.pose({"ksp_type": "none", "pc_type": "none"}), bench.recall("error")
    if best := _experts.race_solvers(plain.A, plain.b, lambda x: bench.h1_error(x) <= error, 20):
        plain, row = bench.time(lambda: bench.pose(best[1]))
        row = {"first": row["first"], "error": bench.h1_error(plain.u.x.array)}
        yield "one source", best[0], row
        each = bench.move_source(lambda: assemble_vector(plain.b, plain.L))
        plain.solve()
        each += median_seconds(lambda: plain.solver.solve(plain.b, plain.x), 3)
        yield "fields", best[0], row | {"each": each}


def parameters_by_mumps(bench: Bench) -> Any:
    """Keep the terms' matrices and MUMPS' analysis, and factor for each value."""
    yield "parameters", "MUMPS", solve_for_each(bench, MUMPS)


def solve_for_each(bench: Bench, options: dict[str, Any]) -> Row:
    """Return the row of a solver that is set up anew for each value."""
    plain, row = bench.time(lambda: Assembled(bench.site))
    solver, u = create_solver(options), plain.load.duplicate()

    def solve() -> None:
        solver.setOperators(plain.combine([TRUTH[1], TRUTH[0], 1]))
        solver.solve(plain.assemble_load(), u)

    row = {"first": row["first"] + timed(solve)[1], "each": bench.move_source(solve)}
    if options is MUMPS:
        bench.keep("u", u.array)
    return row | {"error": bench.h1_error(u.array)}


def parameters_by_slod(bench: Bench) -> Any:
    """Train a space of 64 cells."""
    site, ranges = bench.site, {bench.site.eps: RANGES[0], bench.site.decay: RANGES[1]}
    space, row = bench.time(lambda: site.create_space(cells=64).train(parameters=ranges))

    def solve() -> fem.Function:
        site.eps.value, site.decay.value = TRUTH[0], TRUTH[1] + site.shift.value
        return space.solve(site.given)

    row["each"] = bench.move_source(solve)
    bench.keep("error", error := bench.h1_error(solve().x.array))
    yield "parameters", "SLOD", row | {"error": error}


def parameters_by_krylov(bench: Bench) -> Any:
    """Take the Krylov solver that first reaches SLOD's error."""
    plain, error = Assembled(bench.site), bench.recall("error")
    matrix = plain.combine([TRUTH[1], TRUTH[0], 1])
    if best := _experts.race_solvers(matrix, plain.load, lambda x: bench.h1_error(x) <= error, 20):
        yield "parameters", best[0], solve_for_each(bench, best[1])
