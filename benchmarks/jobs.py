"""Time each job that users bring, by SLOD and by the methods that an expert would choose.

Each method runs in a process of its own, on one core. Run it on a quiet machine, and once with
--size tiny before that, so that all forms are compiled. The default takes about 20 minutes.
"""

import argparse
import gc
import itertools
import json
import statistics
import sys
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem, assemble_vector
from scipy import optimize

import slod_fenicsx as slod

import _experts
from _cases import create_norm
from _experts import DT, MUMPS, Assembled, create_solver, pulse, run_densely
from _measure import BATCH, median_seconds, peak_megabytes, timed
from _sites import SIZES, Site, create_site, prepare
from run import measure, print_table

Row = dict[str, Any]
# The sources, steps or values of a job; and the steps of each run in a fit.
COUNT, FIT_STEPS = 1000, 500
SENSORS, WELL = np.mgrid[0.4:0.8:5j, 0.45:0.55:2j].reshape(2, -1).T, (0.25, 0.5)
# The ranges of ε and of the decay; and the values that no method has seen.
RANGES, TRUTH = [(2e-3, 8e-3), (0, 3)], (3e-3, 1.3)
# A long run has this ε, and is checked at these steps. Rational Krylov has this shift.
THIN, CHECKED, SHIFT = 8e-4, range(49, COUNT, 50), 40


class Bench:
    """A site, and a folder in which the methods of a job leave their answers for each other.

    A method yields rows. Their ``first`` is the seconds of the set-up and of the first item, and
    ``each`` those of any further one.
    """

    def __init__(self, site: Site, folder: Path, repeats: int) -> None:
        self.site, self._folder, self._repeats = site, folder, repeats

    def time(self, call: Callable[[], Any]) -> tuple[Any, Row]:
        """Return a call's result, its median time unless it takes a minute, and its memory."""
        result, seconds = timed(call)
        megabytes, times = peak_megabytes(), [seconds]
        for _ in range(self._repeats - 1 if seconds < 60 else 0):
            del result
            gc.collect()
            result, seconds = timed(call)
            times.append(seconds)
        return result, {"first": statistics.median(times), "megabytes": megabytes}

    def keep(self, name: str, values: Any) -> None:
        """Leave an array for a later method."""
        np.save(self._folder / f"{name}.npy", values)

    def recall(self, name: str) -> np.ndarray:
        """Return one that an earlier method left."""
        return np.load(self._folder / f"{name}.npy")

    def h1_error(self, values: np.ndarray) -> float:
        """Return the relative H¹ error against the solution by MUMPS."""
        if not hasattr(self, "_h1"):
            self._h1, self._exact = create_norm(self.site.space, gradient=True), self.recall("u")
        return self._h1(values - self._exact) / self._h1(self._exact)

    def pose(self, options: dict[str, Any]) -> LinearProblem:
        """Return the site's problem, solved."""
        a, load, bcs = self.site.a, self.site.load, self.site.bcs
        plain = LinearProblem(a, load, bcs=bcs, petsc_options=options, petsc_options_prefix="p_")
        plain.solve()
        return plain

    def move_source(self, call: Callable[[], Any]) -> float:
        """Return the median seconds of a call, for a source in a new place each time."""
        places = iter(np.linspace(0.2, 0, 5))

        def move_and_call() -> None:
            self.site.shift.value = next(places)
            call()

        return median_seconds(move_and_call)


def gap(values: np.ndarray, exact: np.ndarray) -> float:
    """Return the relative Euclidean distance."""
    return float(np.linalg.norm(values - exact) / np.linalg.norm(exact))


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
    outputs, preparing = timed(lambda: space.prepare_outputs(points=points))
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


def run_by_reference(bench: Bench) -> Any:
    """Converge rational Krylov, and find the least size that hindsight shows to reach 1e-3."""
    plain = Assembled(bench.site)
    basis, mass, stiffness = _experts.rational_krylov(plain, THIN, SHIFT, 60)
    load = basis @ plain.load.array
    best = run_densely(mass, stiffness, load, COUNT)
    peaks = np.maximum.accumulate(np.linalg.norm(best, axis=1))
    for k in range(1, len(basis)):
        states = run_densely(mass[:k, :k], stiffness[:k, :k], load[:k], COUNT)
        gaps = np.linalg.norm(np.pad(states, ((0, 0), (0, len(basis) - k))) - best, axis=1)
        if (gaps / peaks).max() < 1e-3:
            break
    bench.keep("fields", best[CHECKED] @ basis), bench.keep("size", k)
    return ()


def run_error(bench: Bench, fields: Any) -> float:
    """Return the largest L² error of the checked steps, over the largest norm so far."""
    norm, best = create_norm(bench.site.space, gradient=False), bench.recall("fields")
    peaks = np.maximum.accumulate(list(map(norm, best)))
    return max(norm(u - v) / peak for u, v, peak in zip(fields, best, peaks, strict=True))


def run_by_krylov(bench: Bench) -> Any:
    """Project on the rational Krylov space of that size, by MUMPS."""

    def run() -> tuple[np.ndarray, np.ndarray]:
        plain = Assembled(bench.site)
        basis, *matrices = _experts.rational_krylov(plain, THIN, SHIFT, int(bench.recall("size")))
        return basis, run_densely(*matrices, basis @ plain.load.array, COUNT)

    (basis, states), row = bench.time(run)
    row["error"] = run_error(bench, states[CHECKED] @ basis)
    yield "a long run", f"rational Krylov, {len(basis)} solves", row


def run_by_slod(bench: Bench) -> Any:
    """Step to a tolerance of 1e-3 with ten outputs; and again, with what has been learned."""
    site, points = bench.site, bench.site.nearest_nodes(SENSORS)[1]
    site.eps.value, rate = THIN, fem.Constant(site.space.mesh, 0.0)
    f = rate * site.given

    def run(space: slod.Space, fields: list | None = None) -> slod.Space:
        stepper = space.create_stepper(DT, tolerance=1e-3)
        sensors = stepper.prepare_outputs(points=points)
        for step in range(COUNT):
            rate.value = pulse(step)
            stepper.step(f), sensors()
            if fields is not None and step in CHECKED:
                fields.append(stepper.solution().x.array)
        return space

    space, row = bench.time(lambda: run(site.create_space()))
    row["learned step"], fields = median_seconds(lambda: run(space), 3) / COUNT, []
    run(space, fields)
    yield "a long run", "SLOD", row | {"error": run_error(bench, fields)}


def fit(simulate: Callable[[Any], np.ndarray], data: np.ndarray) -> int:
    """Fit ε and the decay, from the centre of their ranges. Return how many runs that took."""
    runs, (low, high) = [], np.transpose(RANGES)

    def misfit(unit: np.ndarray) -> np.ndarray:
        runs.append(unit)
        return (simulate(low + unit * (high - low)) - data).ravel() / np.linalg.norm(data)

    optimize.least_squares(misfit, [0.5, 0.5], bounds=(0, 1), xtol=1e-3)
    return len(runs)


def prepare_fine_runs(site: Site) -> tuple[str, Assembled, Callable[[Any], Any]]:
    """Return the quickest Krylov stepper's name, the matrices, and its steps at any parameters."""
    plain = Assembled(site)
    plain.load.array[:] = np.arange(plain.load.size) == site.nearest_nodes([WELL])[0]
    name, options = plain.race_steppers(1e-4, lambda _: [TRUTH[1], TRUTH[0], 1])

    def run(mu: Any) -> Any:
        return itertools.islice(plain.run(options, lambda _: [mu[1], mu[0], 1]), FIT_STEPS)

    return name, plain, run


def fit_by_fine_runs(bench: Bench) -> Any:
    """Make one run. A fit takes as many as it does with SLOD's model."""
    (name, _, run), dofs = prepare_fine_runs(bench.site), bench.site.nearest_nodes(SENSORS)[0]
    data, row = bench.time(lambda: np.array([u[dofs] for u in run(TRUTH)]))
    bench.keep("data", data)
    first = row["first"] + timed(lambda: Assembled(bench.site))[1]
    yield "a fit", f"fine runs by {name}", {"first": first, "each": row["first"]}


def fit_by_slod(bench: Bench) -> Any:
    """Reduce to a tolerance of 1e-2."""
    site, data = bench.site, bench.recall("data")
    well, points = (site.nearest_nodes(each)[1] for each in ([WELL], SENSORS))
    site.eps.value, site.decay.value = 4e-3, 1.5
    request = {"points": points, "dt": DT, "steps": FIT_STEPS, "tolerance": 1e-2}
    request["parameters"] = {site.eps: RANGES[0], site.decay: RANGES[1]}
    model, row = bench.time(lambda: site.create_space().reduce([slod.PointSource(well)], **request))
    w = np.array([[pulse(step)] for step in range(FIT_STEPS)])
    row |= {
        "count": fit(lambda mu: model.simulate(w, mu), data),
        "each": median_seconds(lambda: model.simulate(w, TRUTH)),
        "error": gap(model.simulate(w, TRUTH), data),
        "with gradient": median_seconds(lambda: model.gradient(w, model.simulate(w, TRUTH), TRUTH)),
    }
    yield "a fit", f"SLOD, {model.order} states", row


def fit_by_pymor(bench: Bench) -> Any:
    """Take the POD of fine runs at the corners and the centre of the ranges."""
    (_, plain, run), dofs = prepare_fine_runs(bench.site), bench.site.nearest_nodes(SENSORS)[0]

    def reduce() -> Any:
        corners = [*itertools.product(*RANGES), (4e-3, 1.5)]
        snapshots = [u for mu in corners for u in itertools.islice(run(mu), 0, None, 7)]
        return _experts.reduce_by_pymor(plain, snapshots)

    (modes, (mass, diffusion, convection)), row = bench.time(reduce)
    load = modes @ plain.load.array

    def simulate(mu: Any) -> np.ndarray:
        stiffness = mu[0] * diffusion + convection + mu[1] * mass
        return run_densely(mass, stiffness, load, FIT_STEPS) @ modes[:, dofs]

    row["error"] = gap(simulate(TRUTH), bench.recall("data"))
    row["each"] = median_seconds(lambda: simulate(TRUTH))
    yield "a fit", f"pyMOR's POD, {len(modes)} states", row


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


# Each job's methods in their order, and the coarse squares along a side of the aquifer.
JOBS = {
    "sources": ([sources_by_mumps, sources_by_slod, sources_by_krylov], 32),
    "run": ([run_by_reference, run_by_krylov, run_by_slod], 16),
    "fit": ([fit_by_fine_runs, fit_by_slod, fit_by_pymor], 16),
    "parameters": ([parameters_by_mumps, parameters_by_slod, parameters_by_krylov], 8),
}


def compare(site: str, job: str, options: argparse.Namespace) -> None:
    """Print a table with a row for each method."""
    if site != "aquifer":
        prepare(site, SIZES[site][options.size])
    names = [each.__name__ for each in JOBS[job][0] if not each.__name__.endswith(options.skip)]
    runs = [(name, 1) for name in names] + [("sources_by_slod", 2)] * options.two_ranks
    with tempfile.TemporaryDirectory() as folder:
        arguments = job, site, options.size, folder, options.repeats
        found = [measure(name, *arguments, script=__file__, ranks=ranks) for name, ranks in runs]
    rows = sorted(itertools.chain(*found), key=lambda row: row[0])
    count = next((row["count"] for *_, row in rows if "count" in row), COUNT)
    table = []
    for task, method, row in rows:
        line = {"job": task, "method": method, "error": row.get("error", np.nan)}
        line |= {"first, s": row["first"], "each, ms": 1000 * row.get("each", np.nan)}
        line[f"all {count}, s"] = row["first"] + (count - 1) * row.get("each", np.nan)
        line["MB"] = row.get("megabytes", np.nan)
        more = (key for key in ("learned step", "with gradient") if key in row)
        table.append(line | {"": ", ".join(f"{key}: {1000 * row[key]:.3g} ms" for key in more)})
    print_table(f"{site}, at the size {options.size}", table)


if __name__ == "__main__" and "_by_" in "".join(sys.argv[1:2]):
    warnings.simplefilter("ignore", slod.AccuracyWarning)
    method, job, site, size, folder, repeats = sys.argv[1:]
    bench = Bench(create_site(site, size, JOBS[job][1]), Path(folder), int(repeats))
    outcome = list(globals()[method](bench))
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(outcome))
elif __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", nargs="+", choices=JOBS, default=list(JOBS))
    parser.add_argument("--sites", nargs="+", choices=SIZES, default=["aquifer", "holes"])
    parser.add_argument("--size", choices=SIZES["aquifer"], default="default")
    parser.add_argument("--repeats", type=int, default=3, help="for what takes under a minute")
    parser.add_argument("--skip", nargs="+", default=[], help="methods: pymor, krylov")
    parser.add_argument("--two-ranks", action="store_true", help="add SLOD's first solution so")
    options = parser.parse_args()
    options.skip = tuple(options.skip)
    for site, job in itertools.product(options.sites, options.jobs):
        compare(site, job, options)
