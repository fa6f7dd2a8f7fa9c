"""The methods of `jobs.py` for a long run, and for a fit."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
from dolfinx import fem
from scipy import optimize

import slod_fenicsx as slod

import _experts
from _bench import COUNT, RANGES, SENSORS, TRUTH, Bench, gap
from _cases import create_norm
from _experts import DT, Assembled, pulse, run_densely
from _measure import median_seconds, timed
from _sites import Site

# A long run has this ε, and is checked at these steps. Rational Krylov has this shift.
THIN, CHECKED, SHIFT = 8e-4, range(49, COUNT, 50), 40
# A fit has this point source, and runs of so many steps.
WELL, FIT_STEPS = (0.25, 0.5), 500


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

    space, row = bench.time(lambda: run(site.create_cheap_space()))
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
