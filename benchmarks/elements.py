"""The aquifer with a medium of 512² cells and a million unknowns: in time, and with parameters.

The part "elements" asks whether higher elements on a coarser mesh would do. For the steady problem
against MUMPS and multigrid, see the case "aquifer" of run.py. Each part takes a few minutes.
"""

import argparse
import contextlib
import functools
import itertools
import statistics
import tempfile
import warnings
from collections.abc import Callable, Iterator
from typing import Any

from mpi4py import MPI  # noqa: F401  It must be loaded before DOLFINx.
from petsc4py import PETSc

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from threadpoolctl import threadpool_limits

import slod_fenicsx as slod

from _cases import AQUIFER_DIFFUSION, CASES, Case, aquifer_flows, create_norm, spill
from _grids import OnGrid, create_grid, relative_error, solve_plainly
from _measure import MUMPS, PRECONDITIONERS, define, median_seconds, peak_megabytes, timed
from run import measure, print_table

from _aquifer import solve_streams  # isort: skip

FINE_CELLS, DT, STEPS, TIDE_PERIOD = 1024, 0.005, 40, 0.4


def create_meshes(coarse_cells: int) -> slod.MeshPair:
    """Return the meshes."""
    refinements = int(np.log2(FINE_CELLS // coarse_cells))
    return CASES["aquifer"]._replace(n=coarse_cells, refinements=refinements).create_meshes()


def pulse(step: int) -> float:
    """Return the source's factor at the end of a step."""
    return np.sin(np.pi * (step + 1) * DT / 0.2) ** 2


def tide(step: int) -> float:
    """Return the flow's angle at the end of a step."""
    return np.pi / 4 * np.sin(2 * np.pi * (step + 1) * DT / TIDE_PERIOD)


class PlainStepper:
    """BDF2 in DOLFINx and PETSc alone. Each flow's matrix and the load are assembled once."""

    def __init__(self, space: fem.FunctionSpace, diffusion: float, flows: list[Any]) -> None:
        u, v, dx = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.dx(degree=3)
        walls = fem.locate_dofs_geometrical(space, lambda x: (abs(x[:2] - 0.5) > 0.5 - 1e-9).any(0))
        bcs = [fem.dirichletbc(0.0, walls, space)]
        forms = [u * v, diffusion * ufl.dot(ufl.grad(u), ufl.grad(v))]
        forms += [ufl.dot(b, ufl.grad(u)) * v for b in flows]
        self.matrices = [petsc.assemble_matrix(fem.form(a * dx), bcs=bcs) for a in forms]
        for matrix in self.matrices:
            matrix.assemble()
        self.load = petsc.assemble_vector(fem.form(spill(space.mesh) * v * dx))
        self.load.array[walls] = 0

    def run(self, options: dict[str, Any], angle: Callable[[int], float]) -> Iterator[np.ndarray]:
        """Yield the solution after each step, which starts from an extrapolated guess."""
        database, solver = PETSc.Options(f"{id(options)}_"), PETSc.KSP().create()
        for key, value in options.items():
            database[key] = value
        solver.setOptionsPrefix(database.prefix)
        solver.setFromOptions()
        solver.setInitialGuessNonzero(options is not MUMPS)
        u, past, load = (self.load.duplicate() for _ in range(3))
        matrix, last = self.matrices[0].duplicate(), None
        now, before = np.zeros((2, u.getSize()))
        for step in itertools.count():
            weights = [(1.5 if step else 1) / DT, 1, np.cos(angle(step)), np.sin(angle(step))]
            if weights != last:
                matrix.zeroEntries()
                for weight, each in zip(weights, self.matrices, strict=False):
                    matrix.axpy(weight, each, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
                solver.setOperators(matrix)
            past.array[:], u.array[:] = (2 * now - before / 2) / DT, 2 * now - before
            self.matrices[0].mult(past, load)
            load.axpy(pulse(step), self.load)
            solver.solve(load, u)
            if solver.getConvergedReason() < 0:
                return
            now, before, last = u.array.copy(), now, weights
            yield now


def time_steps(steps: Iterator[Any], count: int) -> tuple[Any, float, float]:
    """Return the last result, the seconds of the first three steps, and the mean of the others."""
    results = [timed(lambda: next(steps)) for _ in range(count - 1)]
    seconds = [each for _, each in results]
    return next(steps), sum(seconds[:3]), statistics.fmean(seconds[3:])


def in_time(has_tide: bool, coarse_cells: int) -> None:
    """Follow a pulsed spill, in a plain space, in a trained one, and by fine steppers."""
    meshes = create_meshes(coarse_cells)
    flows, diffusion = aquifer_flows(meshes.fine, FINE_CELLS // 2), 5e-3 if has_tide else 8e-4
    angle, rate = fem.Constant(meshes.fine, 0.0), fem.Constant(meshes.fine, 0.0)
    velocity = ufl.cos(angle) * flows[0] + ufl.sin(angle) * flows[1] if has_tide else flows[0]
    turn, f = tide if has_tide else lambda _: 0.0, rate * spill(meshes.fine)

    def build() -> slod.Space:
        problem = slod.ConvectionDiffusion(
            meshes, diffusion=diffusion, velocity=velocity, stabilization=None
        )
        return slod.create_space(problem, 1, degree=2)

    def run(space: slod.Space) -> Iterator[slod.Stepper]:
        stepper = space.create_stepper(DT)
        sensors = stepper.prepare_outputs(points=np.linspace(0.3, 0.7, 20).reshape(10, 2))
        for step in itertools.count():
            rate.value, angle.value = pulse(step), turn(step)
            stepper.step(f)
            sensors()
            yield stepper

    space, building = timed(build)
    ranges = {angle: (-np.pi / 4, np.pi / 4)} if has_tide else None
    trained, training = timed(lambda: space.train(parameters=ranges, dt=DT))
    spaces = {} if has_tide else {"SLOD": (space, building)}
    found = {}
    for name, (each, offline) in (
        spaces | {"trained SLOD": (trained, building + training)}
    ).items():
        stepper, first, seconds = time_steps(run(each), STEPS)
        found[name] = stepper.solution().x.array, offline + first, seconds
    plain, assembling = timed(lambda: PlainStepper(space.problem.function_space, diffusion, flows))
    norm = create_norm(space.problem.function_space, gradient=False)

    # The fine steppers race over a few steps, at a tolerance that gives about SLOD's error.
    solvers = {
        f"bcgs, {name}": options | {"ksp_type": "bcgs", "ksp_rtol": 1e-3, "ksp_max_it": 20}
        for name, options in PRECONDITIONERS.items()
    }
    seconds = {}
    for name, options in solvers.items():
        with contextlib.suppress(StopIteration):  # It did not converge.
            seconds[name] = time_steps(plain.run(options, turn), 6)[2]
    best = min(seconds, key=seconds.get)
    exact = solvers[best] | {"ksp_rtol": 1e-6, "ksp_max_it": 999} if has_tide else MUMPS
    for name, options in {best: solvers[best], "reference" if has_tide else "MUMPS": exact}.items():
        reference, first, each = time_steps(plain.run(options, turn), STEPS)
        found[name] = reference, assembling + first, each
    rows = [
        {"stepper": name, "L² error": norm(u - reference) / norm(reference)}
        | {"set-up, s": first, "a step, ms": 1000 * each, "1,000 steps, s": first + 1000 * each}
        for name, (u, first, each) in found.items()
    ]
    print_table(f"{STEPS} steps, {'with' if has_tide else 'without'} the tide", rows)


def parameters(coarse_cells: int) -> None:
    """Vary ε and the flow's angle."""
    with tempfile.TemporaryDirectory() as folder:  # First, as a child inherits the peak memory.
        mumps = measure("mumps", "aquifer", folder)
    meshes = create_meshes(coarse_cells)
    along, across = aquifer_flows(meshes.fine, FINE_CELLS // 2)
    angle, eps = fem.Constant(meshes.fine, 0.0), fem.Constant(meshes.fine, 0.006)
    velocity, f = ufl.cos(angle) * along + ufl.sin(angle) * across, spill(meshes.fine)
    problem = slod.ConvectionDiffusion(meshes, diffusion=eps, velocity=velocity, stabilization=None)
    ranges = {angle: (-np.pi / 4, np.pi / 4), eps: (0.003, 0.012)}
    family, training = timed(
        lambda: slod.create_space(problem, 1, degree=2).train(parameters=ranges)
    )
    megabytes, random = peak_megabytes(), np.random.default_rng(0)
    source = fem.Function(family.source_space)
    source.interpolate(lambda x: np.exp(-((x[0] - 0.25) ** 2 + (x[1] - 0.5) ** 2) / 0.0072))

    def anew(call: Callable[[], Any]) -> None:
        for constant, bounds in ranges.items():
            constant.value = random.uniform(*bounds)
        call()

    means = median_seconds(lambda: anew(lambda: family.solve_means(source.x.array)))
    field = median_seconds(lambda: anew(lambda: family.solve(source)))
    reference = problem.solve_fine(f)
    error = slod.compute_errors(problem, family.solve(f), reference).l2
    row = {
        "L² error": error / slod.compute_norms(problem, reference).l2,
        "MUMPS, s": mumps["first"],
        "cell means, times as fast": mumps["first"] / means,
        "fine field, times as fast": mumps["first"] / field,
        "training, in such solves": training / mumps["first"],
        "its memory, over theirs": megabytes / mumps["megabytes"],
    }
    print_table("A new ε and angle", [row])


def sample_flow(domain: mesh.Mesh, rule: int) -> fem.Function:
    """Return the aquifer's flow at the quadrature points of any mesh."""
    n = FINE_CELLS // 2
    stream = solve_streams(n)[0]

    def flow(x: np.ndarray) -> list[np.ndarray]:
        (i, j), (s, t) = (n * x[:2]).astype(int), n * x[:2] % 1
        by_x, by_y = np.diff(stream, axis=0), np.diff(stream, axis=1)
        return [
            n * ((1 - s) * by_y[i, j] + s * by_y[i + 1, j]),
            -n * ((1 - t) * by_x[i, j] + t * by_x[i, j + 1]),
        ]

    element = basix.ufl.quadrature_element("quadrilateral", (2,), degree=rule)
    velocity = fem.Function(fem.functionspace(domain, element))
    velocity.interpolate(flow)
    return velocity


def solve_by_slod(case: Case, meshes: slod.MeshPair) -> fem.Function:
    """Define the problem, build the space and solve."""
    return slod.create_space(define(case, meshes), 1, degree=2).solve(spill(meshes.fine))


def elements() -> None:
    """Compare with Q3 elements on the medium's cells, which stand for the PDE's solution."""
    reference, rows = None, []
    for degree, n in (3, 512), (1, 1024), (2, 512), (2, 256), (4, 128), (4, 64):
        # The rule has at least one point along a side of each cell of the medium.
        domain, rule = create_grid(np.arange(n + 1) / n), max(2 * degree, FINE_CELLS // n) + 1
        data = AQUIFER_DIFFUSION, sample_flow(domain, rule), spill(domain)
        small = create_grid(np.arange(3) / 2)  # It compiles the forms.
        solve_plainly(small, degree, data[0], sample_flow(small, rule), spill(small), rule)
        u, seconds = timed(functools.partial(solve_plainly, domain, degree, *data, rule))
        if reference is None:
            reference = OnGrid.of(u)
            continue
        rows.append({"method": f"Q{degree} on {n}² cells", "seconds": seconds})
        rows[-1]["H¹ error"] = relative_error(u, reference)
    for element_degree in 1, 2:
        case = CASES["aquifer"]._replace(element_degree=element_degree)
        for n in 2, 32:  # The small mesh compiles the forms.
            meshes = case._replace(n=n, refinements=6 - element_degree).create_meshes()
            aquifer_flows(meshes.fine, 16 * n)
            u, seconds = timed(functools.partial(solve_by_slod, case._replace(n=n), meshes))
        rows.append({"method": f"SLOD on Q{element_degree}", "seconds": seconds})
        rows[-1]["H¹ error"] = relative_error(u, reference)
    print_table("The steady spill, against the PDE's solution", rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["time", "tide", "parameters", "elements"])
    parser.add_argument("--coarse-cells", type=int, choices=[4, 8, 16, 32], default=8)
    options = parser.parse_args()
    warnings.simplefilter("ignore", slod.AccuracyWarning)
    with threadpool_limits(1):
        if options.part == "elements":
            elements()
        elif options.part == "parameters":
            parameters(options.coarse_cells)
        else:
            in_time(options.part == "tide", options.coarse_cells)
