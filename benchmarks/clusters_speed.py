"""Time a user's form on clusters against LinearProblem with MUMPS, on large Gmsh meshes.

It takes about ten minutes on a quiet machine, and keeps the meshes and flows in results/.
"""

import json
import sys
import warnings
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

import slod_fenicsx as slod

sys.path.insert(0, str(Path(__file__).parents[1] / "demos"))

import _domains
from _cases import create_norm
from _measure import BATCH, MUMPS, median_seconds, peak_megabytes, timed
from run import measure, print_table

# The mesh, its h for the measurement and for compiling, and the diffusion.
CASES = {"holes": (_domains.holes, 0.00101, 0.02, 4e-3), "rod": (_domains.rod, 0.0145, 0.1, 2e-2)}
FOLDER = Path("results")
MULTIGRID = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-8}


def prepare(case: str, h: float) -> Path:
    """Mesh a domain and solve for its flow, unless that has been done."""
    if not (path := FOLDER / f"{case}_{h}.npz").exists():
        domain = CASES[case][0](h)
        (potential,) = _domains.potential_flow(domain, options=MULTIGRID).ufl_operands
        cells, x = domain.geometry.dofmaps[0], domain.geometry.x[:, : domain.topology.dim]
        FOLDER.mkdir(exist_ok=True)
        np.savez(
            path, cells=cells, x=x, flow=potential.x.array[potential.function_space.dofmap.list]
        )
    return path


def define(case: str, h: float) -> tuple[ufl.Form, ufl.Form, list]:
    """Return a, L and the conditions, as a user's script has them."""
    data, keep = np.load(prepare(case, h)), slice(None if MPI.COMM_WORLD.rank == 0 else 0)
    dim = data["x"].shape[1]
    shape = ufl.Mesh(basix.ufl.element("P", ("triangle", "tetrahedron")[dim - 2], 1, shape=(dim,)))
    domain = mesh.create_mesh(
        MPI.COMM_WORLD, data["cells"][keep].astype(int), shape, data["x"][keep]
    )
    V, x = fem.functionspace(domain, ("Lagrange", 1)), ufl.SpatialCoordinate(domain)
    u, v, potential = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    potential.x.array[V.dofmap.list] = data["flow"][domain.topology.original_cell_index]
    a = ufl.dot(CASES[case][3] * ufl.grad(v) + v * ufl.grad(potential), ufl.grad(u)) * ufl.dx
    load = ufl.cos(2 * x[0] + 3 * x[1]) * v * ufl.dx(degree=2)
    return a, load, [fem.dirichletbc(0.0, _domains.dofs_at(V, 0), V)]


def by_mumps(case: str, h: float) -> dict:
    """Assemble, factor and solve; and then substitute back."""
    a, load, bcs = define(case, h)
    plain, defining = timed(
        lambda: LinearProblem(a, load, bcs=bcs, petsc_options=MUMPS, petsc_options_prefix="p_")
    )
    u, solving = timed(plain.solve)
    result = {
        "first": defining + solving,
        "megabytes": peak_megabytes(),
        "unknowns": len(u.x.array),
    }
    np.save(FOLDER / f"{case}_{h}.npy", u.x.array)
    return result | {"each": median_seconds(lambda: plain.solver.solve(plain.b, plain.x))}


def by_slod(case: str, h: float) -> dict:
    """Cluster, build and solve; and then take further sources' means."""
    a, load, bcs = define(case, h)
    space, building = timed(lambda: slod.create_space(slod.VariationalProblem(a, bcs), degree=2))
    u, solving = timed(lambda: space.solve(load))
    result = {"first": building + solving, "megabytes": peak_megabytes(), "phases": space.timings}
    rows = np.random.default_rng(0).random((len(space.project(0)), BATCH))
    result |= {
        "each": median_seconds(lambda: space.solve_means(rows)) / BATCH,
        "dimension": space.dimension,
    }
    if MPI.COMM_WORLD.size == 1 and (path := FOLDER / f"{case}_{h}.npy").exists():
        norm, reference = create_norm(u.function_space, gradient=True), np.load(path)
        result["error"] = norm(u.x.array - reference) / norm(reference)
    return result


def compare(case: str) -> dict:
    """Run each solver in a process of its own."""
    for h in CASES[case][1:3]:
        prepare(case, h)
    mumps, ours = (measure(each, case, script=__file__) for each in ("mumps", "slod"))
    return {
        "mesh": case,
        "unknowns": mumps["unknowns"],
        "clusters' unknowns": ours["dimension"],
        "H¹ error": f"{ours['error']:.0e}",
        "MUMPS, s": mumps["first"],
        "first solution": ours["first"] / mumps["first"],
        "memory": ours["megabytes"] / mumps["megabytes"],
        "means": ours["each"] / mumps["each"],
        "two ranks' speed-up": ours["first"]
        / measure("slod", case, script=__file__, ranks=2)["first"],
    }


if __name__ == "__main__" and sys.argv[1:2] in (["mumps"], ["slod"]):
    warnings.simplefilter("ignore", slod.AccuracyWarning)
    solver, name = {"mumps": by_mumps, "slod": by_slod}[sys.argv[1]], sys.argv[2]
    solver(name, CASES[name][2])  # So that no compiler is timed.
    outcome = solver(name, CASES[name][1])
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(outcome))
elif __name__ == "__main__":
    print_table("Over LinearProblem with MUMPS", map(compare, sys.argv[1:] or CASES))
