"""Find a pollutant's source in a Stokes flow past obstacles, from a few sensors.

The sensors' readings come from a fine solve. SLOD then tries thousands of places for the source,
and keeps the one that explains the readings best.
"""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, geometry
from dolfinx.fem.petsc import LinearProblem

import slod_fenicsx as slod

from _channel import INLET, OBSTACLES, WALLS, create_channel
from _common import cellwise, create_parser, own_midpoints, report, timed

comm = MPI.COMM_WORLD
options = create_parser(__doc__).parse_args()
size, refinements = {"full": (0.07, 4), "small": (0.09, 3), "tiny": (0.14, 2)}[options.size]
DISCS = [(1.1, 0.35, 0.16), (1.9, 0.66, 0.16)]
SENSORS = [
    (x, y) for x in (0.9, 1.5, 2.8) for y in (0.12, 0.37, 0.62, 0.87) if (x, y) != (0.9, 0.37)
]
TRUE_PLACE, WIDTH, NOISE = np.array([0.527, 0.616]), 0.1, 0.005
MUMPS = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}

data = create_channel(comm, (0, 0), (3, 1), DISCS, size)
coarse = data.mesh
meshes = slod.create_mesh_pair(coarse, refinements, facet_tags=data.facet_tags)


def solve_stokes() -> fem.Function:
    """Return the velocity of a Taylor-Hood solve on the coarse mesh, with a parabolic inflow."""
    velocity = basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
    pressure = basix.ufl.element("Lagrange", "triangle", 1)
    mixed = fem.functionspace(coarse, basix.ufl.mixed_element([velocity, pressure]))
    velocities, _ = mixed.sub(0).collapse()
    given = fem.Function(velocities)
    given.interpolate(lambda x: [4 * x[1] * (1 - x[1]) * np.isclose(x[0], 0), 0 * x[0]])
    facets = data.facet_tags.indices[np.isin(data.facet_tags.values, [INLET, WALLS, OBSTACLES])]
    dofs = fem.locate_dofs_topological((mixed.sub(0), velocities), 1, facets)

    (u, p), (v, q) = ufl.TrialFunctions(mixed), ufl.TestFunctions(mixed)
    a = (ufl.inner(ufl.grad(u), ufl.grad(v)) - p * ufl.div(v) - q * ufl.div(u)) * ufl.dx
    load = fem.Constant(coarse, 0.0) * q * ufl.dx
    bcs = [fem.dirichletbc(given, dofs, mixed.sub(0))]
    stokes = LinearProblem(a, load, bcs=bcs, petsc_options=MUMPS, petsc_options_prefix="stokes_")
    return stokes.solve().sub(0).collapse()


def spills(places: np.ndarray) -> np.ndarray:
    """Return a Gaussian source at each place, as values on the own cells: shape (cells, places)."""
    offsets = own_midpoints(coarse)[:, None, :2] - places
    return np.exp(-(offsets**2).sum(axis=2) / (2 * WIDTH**2))


def read_sensors(u: fem.Function) -> np.ndarray:
    """Evaluate a fine function at the sensors."""
    points = np.pad(SENSORS, ((0, 0), (0, 1)))
    near = geometry.compute_collisions_points(geometry.bb_tree(meshes.fine, 2), points)
    cells = geometry.compute_colliding_cells(meshes.fine, near, points)
    found = [
        u.eval(x, cells.links(i)[:1])[0] if len(cells.links(i)) else np.nan
        for i, x in enumerate(points)
    ]
    return np.nanmean(comm.allgather(found), axis=0)


def time_direct_solver() -> tuple[float, float]:
    """Return the seconds that MUMPS takes to set up the fine problem, and for each source."""
    fine = problem.function_space
    inlet = fem.locate_dofs_topological(fine, 1, meshes.facet_tags.find(INLET))
    direct = LinearProblem(
        problem.bilinear_form,
        ufl.TestFunction(fine) * ufl.dx,
        bcs=[fem.dirichletbc(0.0, inlet, fine)],
        petsc_options=MUMPS,
        petsc_options_prefix="direct_",
    )
    return timed(direct.solve)[1], timed(direct.solver.solve, direct.b, direct.x)[1]


problem = slod.ConvectionDiffusion(
    meshes, diffusion=1e-2, velocity=solve_stokes(), boundary=[slod.Dirichlet(INLET, 0)]
)
truth = problem.solve_fine(cellwise(coarse, spills(TRUE_PLACE[None])[:, 0]))
noise = NOISE * np.random.default_rng(0).standard_normal(len(SENSORS))
readings = read_sensors(truth) * (1 + noise)

# Offline: the space, and the sensors as its outputs.
space, space_seconds = timed(slod.create_space, problem, layers=2)
sensors, sensor_seconds = timed(space.prepare_outputs, points=SENSORS)

# Online: one column for each place that the source might have.
places = np.mgrid[0.1:2.9:141j, 0.05:0.95:46j].reshape(2, -1).T
predicted, search_seconds = timed(sensors, spills(places))
best = places[np.linalg.norm(predicted - readings[:, None], axis=0).argmin()]

direct_set_up, direct_each = time_direct_solver()
results = {
    "sources_tried": len(places),
    "found_x": best[0],
    "found_y": best[1],
    "distance_from_truth": float(np.linalg.norm(best - TRUE_PLACE)),
    "slod_offline_seconds": space_seconds + sensor_seconds,
    "slod_search_seconds": search_seconds,
    "direct_set_up_seconds": direct_set_up,
    "direct_search_seconds_extrapolated": direct_each * len(places),
}
report(options.output / "pollutant.csv", [{"quantity": k, "value": v} for k, v in results.items()])

found = space.solve(cellwise(coarse, spills(best[None])[:, 0]))
plumes = {"true plume, by a fine solve": truth, "plume of the source found, by SLOD": found}
if figure := slod.plot.fields(plumes, columns=1):
    for panel, place in zip(figure.axes, (TRUE_PLACE, best), strict=False):
        panel.plot(*np.transpose(SENSORS), "w^", label="sensors")
        panel.plot(*place, "r*", markersize=11, label="source")
    figure.legend(
        *panel.get_legend_handles_labels(), loc="outside lower center", ncols=2, facecolor="0.7"
    )
    figure.savefig(options.output / "pollutant.png", bbox_inches="tight")
