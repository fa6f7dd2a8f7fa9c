"""How likely is a spill to pass a limit at an intake, if the wind and the place are random?

    −ε Δu + (cos α, sin α)·∇u = f,   u = 0 on the boundary,

where α is normal and f is a Gaussian at a uniform place. One space, trained for α, answers every
draw with no work on the fine mesh. A global reduced basis from as many solves stands beside it,
for one fixed source and for these.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.figure import Figure
from scipy import linalg

import slod_fenicsx as slod

from _common import create_parser, report, say, timed

comm = MPI.COMM_WORLD
options = create_parser(__doc__).parse_args()
n, refinements, draws, checks = {
    "full": (8, 5, 10_000, 20),
    "small": (8, 4, 10_000, 10),
    "tiny": (4, 3, 200, 3),
}[options.size]
INTAKE, LIMIT, WIDTH = (0.8, 0.5), 1.0, 0.4 / n
# Training solves for 8 sources at each of 10 angles. The wind is drawn in whole degrees, so the
# draws with one wind share a coarse factorization.
ANGLES, SOURCES = 10, 8

coarse = mesh.create_unit_square(comm, n, n, mesh.CellType.quadrilateral)
meshes = slod.create_mesh_pair(coarse, refinements)
angle = fem.Constant(meshes.fine, 0.0)
wind, diffusion = ufl.as_vector([ufl.cos(angle), ufl.sin(angle)]), 0.08 / n
problem = slod.ConvectionDiffusion(meshes, diffusion=diffusion, velocity=wind, stabilization=None)
plain = slod.create_space(problem, degree=2, layers=1)
space, training = timed(plain.train, parameters={angle: (-np.pi / 2, np.pi / 2)})
intake, own = space.prepare_outputs(points=[INTAKE]), space.source_space.dofmap.index_map.size_local
no_source = fem.Function(space.source_space)


def spill(place: np.ndarray) -> fem.Function:
    """Return a Gaussian of unit mass, as a polynomial on each coarse cell."""
    f = no_source.copy()
    f.interpolate(lambda x: np.exp(-((x[:2].T - place) ** 2).sum(axis=1) / (2 * WIDTH**2)))
    f.x.array[:] /= 2 * np.pi * WIDTH**2
    return f


def read_all(angles: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Return the concentration at the intake for each draw."""
    readings = np.empty(len(angles))
    for value in np.unique(angles):
        angle.value, same = value, angles == value
        sources = np.column_stack([spill(place).x.array[:own] for place in places[same]])
        readings[same] = intake(sources)[0]
    return readings


def solve_fine(value: float, place: np.ndarray) -> fem.Function:
    """Return the fine solution for one draw."""
    angle.value = value
    return problem.solve_fine(spill(place))


def fit(snapshots: list[fem.Function], u: fem.Function) -> fem.Function:
    """Return the best fit of u in the snapshots' span in H¹, which no reduced model can beat."""
    basis = np.column_stack([each.x.array for each in snapshots])
    # Each rank's matrix holds the share of its own cells.
    gram, load = (comm.allreduce(basis.T @ (stiffness @ each)) for each in (basis, u.x.array))
    best = u.copy()
    best.x.array[:] = basis @ linalg.lstsq(gram, load)[0]
    return best


random = np.random.default_rng(0)
angles = np.radians(np.clip(random.normal(0, 25, draws).round(), -90, 90))
places = random.uniform((0.1, 0.1), (0.6, 0.9), (draws, 2))
readings, seconds = timed(read_all, angles, places)
probability = (readings > LIMIT).mean()
deviation = np.sqrt(probability * (1 - probability) / draws)
say(f"The limit is passed with the probability {probability:.3f} ± {deviation:.3f}.")
say(f"Training took {training:.1f} s, and the {draws} draws {seconds:.1f} s.\n")

u, v = ufl.TrialFunction(problem.function_space), ufl.TestFunction(problem.function_space)
matrix = fem.assemble_matrix(fem.form(ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx))
# The last columns are for other ranks' shares, and stay empty.
stiffness = matrix.to_scipy(ghosted=True)[:, : len(fem.Function(problem.function_space).x.array)]
grid, rows = np.linspace(-np.pi / 2, np.pi / 2, ANGLES), []
for name, trained_on, tried in (
    ("one fixed", places[:1], places[:1].repeat(checks, axis=0)),
    ("random", None, places),
):
    snapshots = [
        solve_fine(value, place)
        for value in grid
        for place in (random.permutation(places)[:SOURCES] if trained_on is None else trained_on)
    ]
    errors = []
    for value, place in zip(angles[:checks], tried, strict=False):
        exact = solve_fine(value, place)
        answers = space.solve(spill(place)), fit(snapshots, exact)
        size = slod.compute_norms(problem, exact).h1
        errors.append([slod.compute_errors(problem, each, exact).h1 / size for each in answers])
    ours, theirs = np.max(errors, axis=0)
    rows.append({"source": name, "slod_h1_error": ours, "reduced_basis_h1_error": theirs})
    rows[-1] |= {"snapshots": len(snapshots), "probability": probability}
report(options.output / "exceedance.csv", rows)

if comm.rank == 0:
    figure = Figure((8, 3.6), 130, layout="constrained")
    left, right = figure.subplots(1, 2)
    left.scatter(*places.T, c=np.where(readings > LIMIT, "crimson", "0.8"), s=2)
    left.plot(*INTAKE, "b^")
    left.set(xlim=(0, 1), ylim=(0, 1), aspect=1, title="Spills that pass the limit at the intake")
    right.semilogy(np.sort(readings), 1 - np.arange(draws) / draws)
    right.axvline(LIMIT, color="crimson", linestyle=":")
    right.set(xlabel="concentration at the intake", ylabel="probability of more")
    figure.savefig(options.output / "exceedance.png")
say(f"Wrote {options.output / 'exceedance.png'}")
