"""Find a pollutant's source in a Stokes flow past obstacles, from a few sensors.

The sensors' readings come from a fine solve for a Gaussian spill. SLOD then tries thousands of
places for it, and keeps the one that explains the readings best. So does the best plain method for
so few outputs: one adjoint solve on the fine mesh for each sensor.
"""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, geometry, la
from dolfinx.fem.petsc import LinearProblem
from ufl.core.expr import Expr

import slod_fenicsx as slod

from _channel import INLET
from _common import comm, create_parser, own_midpoints, report, say, timed
from _river import MUMPS, create_river

options = create_parser(__doc__).parse_args()
size, refinements = {"full": (0.07, 4), "small": (0.09, 3), "tiny": (0.18, 3)}[options.size]
SENSORS = [
    (x, y) for x in (0.9, 1.5, 2.8) for y in (0.12, 0.37, 0.62, 0.87) if (x, y) != (0.9, 0.37)
]
TRUE_PLACE, WIDTH, NOISE = np.array([0.527, 0.616]), 0.1, 0.005
PLACES = np.mgrid[0.1:2.9:141j, 0.05:0.95:46j].reshape(2, -1).T
# Takes the samples of k sources, shape (own cells, points, k), to readings, shape (sensors, k).
Predictor = Callable[[np.ndarray], np.ndarray]

problem = create_river(size, refinements)
meshes, fine_space = problem.meshes, problem.function_space
cells = np.arange(len(own_midpoints(meshes.coarse)), dtype=np.int32)
own_dofs = fine_space.dofmap.index_map.size_local


def spill(place: np.ndarray) -> Expr:
    """Return a Gaussian source."""
    offset = ufl.SpatialCoordinate(meshes.fine) - fem.Constant(meshes.fine, place.copy())
    return ufl.exp(-ufl.dot(offset, offset) / (2 * WIDTH**2))


def sensor_load(sensor: tuple[float, float]) -> np.ndarray:
    """Return the value at a sensor of each fine basis function that this rank owns."""
    point, shape = np.array([[*sensor, 0]]), meshes.fine.geometry
    near = geometry.compute_collisions_points(tree, point)
    holders = geometry.compute_colliding_cells(meshes.fine, near, point).links(0)
    load = fem.Function(fine_space).x
    if comm.rank == comm.allreduce(comm.rank if len(holders) else comm.size, MPI.MIN):
        nodes = shape.x[shape.dofmaps[0][holders[0]], :2]
        ((s, t),) = shape.cmaps[0].pull_back(point[:, :2], nodes)
        load.array[fine_space.dofmap.cell_dofs(holders[0])] = 1 - s - t, s, t
    load.scatter_reverse(la.InsertMode.add)
    return load.array[:own_dofs].copy()


tree = geometry.bb_tree(meshes.fine, 2)
loads = np.array([sensor_load(sensor) for sensor in SENSORS])
truth = problem.solve_fine(spill(TRUE_PLACE))
noise = NOISE * np.random.default_rng(0).standard_normal(len(SENSORS))
readings = comm.allreduce(loads @ truth.x.array[:own_dofs]) * (1 + noise)

# Both methods take a candidate as the quadratic through a few samples on each coarse cell.
space, space_seconds = timed(slod.create_space, problem, degree=2, layers=1)
element = space.source_space.element.basix_element
position = fem.Expression(ufl.SpatialCoordinate(meshes.coarse), element.points)
sample_x, sample_y = (
    position.eval(meshes.coarse, cells).reshape(len(cells), -1, 2).transpose(2, 0, 1)
)


def prepare_slod() -> Predictor:
    """Make the sensors outputs of the space."""
    sensors = space.prepare_outputs(points=SENSORS)
    order = space.source_space.dofmap.list[cells].ravel().argsort()
    to_dofs = element.interpolation_matrix
    return lambda samples: sensors((to_dofs @ samples).reshape(len(order), -1)[order])


def monomials(x: Expr | np.ndarray, y: Expr | np.ndarray) -> list:
    """Return a basis of the quadratics."""
    return [x**0, x, y, x * x, x * y, y * y]


def prepare_adjoints() -> Predictor:
    """Solve Aᵀz = load for each sensor with MUMPS; a source f then reads ∫ f z dx."""
    inlet = fem.locate_dofs_topological(fine_space, 1, meshes.facet_tags.find(INLET))
    adjoint = LinearProblem(
        ufl.adjoint(problem.bilinear_form),
        ufl.TestFunction(fine_space) * ufl.dx,
        bcs=[fem.dirichletbc(0.0, inlet, fine_space)],
        petsc_options=MUMPS,
        petsc_options_prefix="adjoint_",
    )
    z = adjoint.solve()  # Assembles and factors.
    quadratics = ufl.as_vector(monomials(*ufl.SpatialCoordinate(meshes.fine)))
    on_cells = ufl.TestFunction(fem.functionspace(meshes.fine, ("DG", 0, (6,))))
    integrals = fem.form(z * ufl.dot(quadratics, on_cells) * ufl.dx(degree=3))
    parents = meshes.parent_cells[: len(own_midpoints(meshes.fine))]

    moments = []
    for load in loads:
        adjoint.b.array[:] = load
        adjoint.solver.solve(adjoint.b, z.x.petsc_vec)
        z.x.scatter_forward()
        parts = fem.assemble_vector(integrals).array.reshape(-1, 6)[: len(parents)]
        moments.append([np.bincount(parents, part, len(cells)) for part in parts.T])
    fit = np.linalg.pinv(np.stack(monomials(sample_x, sample_y), axis=2))
    gains = np.einsum("smc,cmp->scp", moments, fit).reshape(len(SENSORS), -1)
    return lambda samples: comm.allreduce(gains @ samples.reshape(gains.shape[1], -1))


def search(predict: Predictor) -> np.ndarray:
    """Return the place whose spill explains the readings best."""
    xs, ys = (np.unique(column) for column in PLACES.T)
    # A Gaussian is a product of one in x and one in y, which saves most of the exponentials.
    across = np.exp(-((sample_y[..., None] - ys) ** 2) / (2 * WIDTH**2))
    along = (np.exp(-((sample_x[..., None] - x) ** 2) / (2 * WIDTH**2)) for x in xs)
    predicted = np.hstack([predict(factor * across) for factor in along])
    return PLACES[np.linalg.norm(predicted - readings[:, None], axis=0).argmin()]


rows, found = [], {}
for method, prepare, spent in (
    ("SLOD", prepare_slod, space_seconds),
    ("adjoint", prepare_adjoints, 0),
):
    predict, set_up_seconds = timed(prepare)
    found[method], search_seconds = timed(search, predict)
    row = {"method": method, "sources_tried": len(PLACES)}
    row["found_x"], row["found_y"] = found[method]
    row["distance_from_truth"] = np.linalg.norm(found[method] - TRUE_PLACE)
    rows.append(row | {"set_up_seconds": spent + set_up_seconds, "search_seconds": search_seconds})
report(options.output / "pollutant.csv", rows)
say("\nThe adjoints give these readings alone. The space also gives the plume of any source.")

plumes = {
    "true plume, by a fine solve": truth,
    "plume of the source found, by SLOD": space.solve(spill(found["SLOD"])),
}
if figure := slod.plot.fields(plumes, columns=1):
    for panel, place in zip(figure.axes, (TRUE_PLACE, found["SLOD"]), strict=False):
        panel.plot(*np.transpose(SENSORS), "w^", label="sensors")
        panel.plot(*place, "r*", markersize=11, label="source")
    figure.legend(
        *panel.get_legend_handles_labels(), loc="outside lower center", ncols=2, facecolor="0.7"
    )
    figure.savefig(options.output / "pollutant.png", bbox_inches="tight")
