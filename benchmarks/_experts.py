"""What an expert would do in plain DOLFINx, PETSc and pyMOR."""

import contextlib
import itertools
import statistics
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc

from _sites import Site

Options = dict[str, Any]
MUMPS = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
PRECONDITIONERS = {
    "GAMG-ILU": {"pc_type": "gamg", "mg_levels_ksp_type": "richardson", "mg_levels_pc_type": "ilu"},
    "ILU(0)": {"pc_type": "ilu"},
    "ILU(2)": {"pc_type": "ilu", "pc_factor_levels": 2},
}
if PETSc.Sys.hasExternalPackage("hypre"):
    HMIS = {"coarsen_type": "HMIS", "interp_type": "ext+i", "P_max": 4, "strong_threshold": 0.5}
    PRECONDITIONERS = {
        "BoomerAMG-HMIS": {"pc_type": "hypre"}
        | {f"pc_hypre_boomeramg_{key}": value for key, value in HMIS.items()},
        "BoomerAMG": {"pc_type": "hypre"},
    } | PRECONDITIONERS
DT = 0.005
_prefixes = (f"expert_{number}_" for number in itertools.count())


def pulse(step: int) -> float:
    """Return a source's factor at the end of a step."""
    return np.sin(np.pi * (step + 1) * DT / 0.2) ** 2


def create_solver(options: Options, matrix: PETSc.Mat | None = None) -> PETSc.KSP:
    """Return a KSP with a prefix of its own."""
    database, solver = PETSc.Options(next(_prefixes)), PETSc.KSP().create()
    for key, value in options.items():
        database[key] = value
    solver.setOptionsPrefix(database.prefix)
    solver.setFromOptions()
    if matrix is not None:
        solver.setOperators(matrix)
    return solver


def race_solvers(
    matrix: PETSc.Mat, load: PETSc.Vec, is_accurate: Callable[[np.ndarray], bool], limit: float
) -> tuple[str, Options] | None:
    """Return the Krylov solver that is accurate soonest, set-up included; if any is in time."""
    best = None
    for name, options in PRECONDITIONERS.items():
        solver, start = create_solver(options, matrix), time.perf_counter()
        solver.setUp()
        set_up = time.perf_counter() - start
        for method in "bcgs", "gmres":
            solver.setType(method)
            seconds, residual = _time_to_reach(solver, load, is_accurate, limit - set_up)
            if set_up + seconds < limit:
                limit = set_up + seconds
                best = f"{method}, {name}", options | {"ksp_type": method, "ksp_rtol": residual}
        solver.destroy()
    return best


def _time_to_reach(
    solver: PETSc.KSP, load: PETSc.Vec, is_accurate: Callable[[np.ndarray], bool], limit: float
) -> tuple[float, float]:
    """Return the seconds up to the first accurate iterate, and its relative residual."""
    start, excluded, checked = time.perf_counter(), 0.0, []
    elapsed, solution = np.inf, load.duplicate()

    def stop(ksp: PETSc.KSP, iteration: int, residual: float) -> bool:
        nonlocal excluded, elapsed
        now = time.perf_counter()
        seconds = now - start - excluded
        # The error is costly, so look only when the residual has halved; this time is excluded.
        if not checked or residual < checked[-1] / 2:
            checked.append(residual)
            if iteration and is_accurate(ksp.buildSolution(solution).array):
                elapsed = seconds
            excluded += time.perf_counter() - now
        return seconds > limit or elapsed < np.inf

    solver.setConvergenceTest(stop)
    solver.solve(load, load.duplicate())
    return elapsed, 1.001 * checked[-1] / checked[0] if checked else np.nan


class Assembled:
    """A site's matrices for mass, diffusion and each flow, and its load, each assembled once."""

    def __init__(self, site: Site, flows: int = 1) -> None:
        u, v, self._site = site.u, site.v, site
        forms = [u * v, ufl.dot(ufl.grad(u), ufl.grad(v))]
        forms += [ufl.dot(b, ufl.grad(u)) * v for b in site.flows[:flows]]
        self.terms = [petsc.assemble_matrix(fem.form(a * site.dx), bcs=site.bcs) for a in forms]
        for matrix in self.terms:
            matrix.assemble()
        self._form, self.matrix = fem.form(site.load), self.terms[0].duplicate()
        self.load = self.matrix.createVecLeft()
        self.assemble_load()

    def assemble_load(self) -> PETSc.Vec:
        """Return the load, for the present Constants."""
        self.load.zeroEntries()
        petsc.assemble_vector(self.load, self._form)
        self.load.array[self._site.walls] = 0
        return self.load

    def combine(self, weights: Sequence[float]) -> PETSc.Mat:
        """Return the sum of the terms with some weights, until the next call."""
        self.matrix.zeroEntries()
        for weight, each in zip(weights, self.terms, strict=True):
            self.matrix.axpy(weight, each, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        return self.matrix

    def run(self, options: Options, weights_at: Callable[[int], list]) -> Iterator[np.ndarray]:
        """Yield the solution after each step of BDF2, which starts from an extrapolated guess."""
        solver, last = create_solver(options), None
        solver.setInitialGuessNonzero(options is not MUMPS)
        u, past, load = (self.load.duplicate() for _ in range(3))
        now, before = np.zeros((2, u.getSize()))
        for step in itertools.count():
            decay, *others = weights_at(step)
            if (weights := [decay + (1.5 if step else 1) / DT, *others]) != last:
                solver.setOperators(self.combine(weights))
            past.array[:], u.array[:] = (2 * now - before / 2) / DT, 2 * now - before
            self.terms[0].mult(past, load)
            load.axpy(pulse(step), self.load)
            solver.solve(load, u)
            if solver.getConvergedReason() < 0:
                return
            now, before, last = u.array.copy(), now, weights
            yield now

    def race_steppers(self, rtol: float, weights_at: Callable[[int], list]) -> tuple[str, Options]:
        """Return the Krylov solver that takes the first few steps soonest."""
        seconds, limits = {}, {"ksp_type": "bcgs", "ksp_rtol": rtol, "ksp_max_it": 99}
        for name, options in PRECONDITIONERS.items():
            steps = self.run(options | limits, weights_at)
            with contextlib.suppress(StopIteration):  # It did not converge.
                ends = [(next(steps), time.perf_counter())[1] for _ in range(6)]
                seconds[name] = statistics.fmean(np.diff(ends[2:]))
        best = min(seconds, key=seconds.__getitem__)
        return f"bcgs, {best}", PRECONDITIONERS[best] | limits


def run_densely(
    mass: np.ndarray, stiffness: np.ndarray, load: np.ndarray, steps: int
) -> np.ndarray:
    """Return the states of a small model after each step of BDF2, for a pulsed load."""
    inverses = [np.linalg.inv(stiffness + weight / DT * mass) for weight in (1, 1.5)]
    states = np.zeros((steps + 2, len(load)))
    for step in range(steps):
        past = (2 * states[step + 1] - states[step] / 2) / DT
        states[step + 2] = inverses[step > 0] @ (mass @ past + pulse(step) * load)
    return states[2:]


def rational_krylov(
    plain: Assembled, eps: float, shift: float, size: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return an orthonormal basis of the Krylov space of (A + sM)⁻¹M, and M and A in it."""
    mass, shifted = plain.terms[0], plain.combine([shift, eps, 1])
    while len(plain.terms) > 1:
        plain.terms.pop().destroy()
    solver, right, z = create_solver(MUMPS, shifted), plain.load.copy(), plain.load.duplicate()
    basis, reduced = np.empty((size, right.size)), np.zeros((2, size, size))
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
    solver.destroy()
    return basis, reduced[1], reduced[0] - shift * reduced[1]


def reduce_by_pymor(
    plain: Assembled, snapshots: list[np.ndarray]
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Return the leading POD modes of some snapshots, as rows, and the terms in that basis."""
    from pymor.algorithms.pod import pod
    from pymor.algorithms.projection import project
    from pymor.core.logger import set_log_levels
    from pymor.operators.numpy import NumpyMatrixOperator
    from scipy import sparse

    set_log_levels({"pymor": "ERROR"})
    terms = [NumpyMatrixOperator(sparse.csr_matrix(A.getValuesCSR()[::-1])) for A in plain.terms]
    vectors = terms[0].source.from_numpy(np.array(snapshots).T)
    modes = pod(vectors, rtol=1e-6, orth_tol=np.inf)[0]
    return modes.to_numpy().T, [project(each, modes, modes).matrix for each in terms]
