"""Plot the time against the error to the PDE's solution, for the smooth rotating flow.

SLOD stands beside plain elements with MUMPS, on uniform grids and on grids that are graded towards
the walls. The PDE's solution is that of high-order elements on a graded grid. It takes two minutes.
"""

import argparse
import functools
from pathlib import Path
from typing import Any

from mpi4py import MPI  # noqa: F401  It must be loaded before DOLFINx.

import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits

import slod_fenicsx as slod

from _grids import OnGrid, create_grid, graded_lines, relative_error, solve_plainly
from _measure import timed
from run import print_table

# By dimension: the diffusion, and the cells and the degree of the reference.
DIFFUSION, REFERENCE = {2: 2**-7, 3: 2**-5}, {2: (64, 6), 3: (12, 4)}
# For plain elements: the degree, whether the grid is graded, and the cells along a side.
PLAIN = {
    2: [(1, False, [128, 512]), (4, False, [16, 32, 64, 128]), (4, True, [8, 16, 32, 64])],
    3: [(3, False, [8]), (3, True, [8])],
}
PLAIN[2] += [(6, True, [8, 16, 32])]
# For SLOD: the elements' degree, the sources' degree, the coarse cells, and the refinements.
OURS = {2: [(1, 2, 16, [3, 5]), (4, 2, 16, [1, 2, 3]), (6, 3, 16, [1, 2])], 3: [(3, 2, 8, [1])]}


def define(domain: mesh.Mesh) -> tuple[float, Any, Any]:
    """Return the diffusion, the velocity and the source."""
    x = ufl.SpatialCoordinate(domain)
    velocity = ufl.as_vector([-x[1], x[0], *([x[2]] if len(x) == 3 else [])])
    return DIFFUSION[len(x)], velocity, ufl.sin(ufl.pi * x[0]) * ufl.cos(ufl.pi * x[1])


def solve_by_slod(meshes: slod.MeshPair, element_degree: int, degree: int) -> fem.Function:
    """Define the problem, build the space and solve."""
    diffusion, velocity, f = define(meshes.fine)
    problem = slod.ConvectionDiffusion(
        meshes, diffusion=diffusion, velocity=velocity, element_degree=element_degree
    )
    return slod.create_space(problem, 1, degree=degree).solve(f)


def measure(dim: int) -> list[dict[str, Any]]:
    """Return a row for each method and mesh."""
    n, degree = REFERENCE[dim]
    domain = create_grid(graded_lines(n, DIFFUSION[dim] / (8 if dim == 2 else 2)), dim)
    reference, jobs = OnGrid.of(solve_plainly(domain, degree, *define(domain))), []
    for degree, is_graded, sizes in PLAIN[dim]:
        for n in sizes:
            lines = graded_lines(n, 16 * DIFFUSION[dim] / n) if is_graded else np.arange(n + 1) / n
            domain = create_grid(lines, dim)
            job = functools.partial(solve_plainly, domain, degree, *define(domain))
            jobs.append((f"Q{degree}, {'graded' if is_graded else 'uniform'}", n, job))
    for element_degree, degree, n, levels in OURS[dim]:
        for level in levels:
            meshes = slod.create_mesh_pair(create_grid(np.arange(n + 1) / n, dim), level)
            job = functools.partial(solve_by_slod, meshes, element_degree, degree)
            jobs.append((f"SLOD on Q{element_degree}", n << level, job))
    rows = []
    for method, n, job in jobs:
        u, seconds = timed(job)
        # A second run finds its forms compiled; in a long one that hardly counts.
        seconds = timed(job)[1] if dim == 2 or seconds < 10 else seconds
        error = relative_error(u, reference)
        rows.append({"method": method, "fine cells": n, "seconds": seconds, "error": error})
    print_table(f"{dim}D: relative H¹ errors against the PDE's solution", rows)
    return rows


def draw(rows: list[dict[str, Any]], path: Path) -> None:
    """Plot one line for each method."""
    figure = Figure((6.4, 4), 120, layout="constrained")
    panel = figure.add_subplot(xlabel="seconds", ylabel="relative H¹ error against the PDE")
    for method in dict.fromkeys(row["method"] for row in rows):
        points = [(row["seconds"], row["error"]) for row in rows if row["method"] == method]
        panel.loglog(*np.transpose(points), "o-" if "SLOD" in method else "s--", label=method)
    panel.legend(fontsize="small")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dims", nargs="+", type=int, choices=[2, 3], default=[2, 3])
    parser.add_argument("--output", type=Path, default=Path("results"), help="for the picture")
    options = parser.parse_args()
    with threadpool_limits(1):
        for dim in options.dims:
            draw(measure(dim), options.output / f"smooth_{dim}d.png")
