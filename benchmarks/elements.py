"""Ask whether higher elements on a coarser mesh would do for the aquifer's 512² cells."""

import functools
import warnings

from mpi4py import MPI  # noqa: F401  It must be loaded before DOLFINx.

import basix.ufl
import numpy as np
from dolfinx import fem, mesh
from threadpoolctl import threadpool_limits

import slod_fenicsx as slod

from _cases import AQUIFER_DIFFUSION, CASES, Case, aquifer_flows, spill
from _grids import OnGrid, create_grid, relative_error, solve_plainly
from _measure import define, timed
from run import print_table

from _aquifer import solve_streams  # isort: skip

FINE_CELLS = 1024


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
    warnings.simplefilter("ignore", slod.AccuracyWarning)
    with threadpool_limits(1):
        elements()
