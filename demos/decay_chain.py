"""Three species decay into one another, A → B → C, while an eddy stirs a closed vessel.

    ∂ₜuᵢ − ε Δuᵢ + div(b uᵢ) + kᵢ uᵢ = kᵢ₋₁ uᵢ₋₁,   with no flux through the walls.

Whatever the flow does, the three masses follow Bateman's closed form, and their sum stays.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import mesh
from matplotlib.figure import Figure

import slod_fenicsx as slod

from _common import create_parser, report, say

comm = MPI.COMM_WORLD
options = create_parser(__doc__).parse_args()
n, refinements, steps = {"full": (16, 4, 1000), "small": (12, 3, 400), "tiny": (6, 3, 100)}[
    options.size
]
RATES, DURATION = (3.0, 1.0, 0.0), 2.0

coarse = mesh.create_unit_square(comm, n, n, mesh.CellType.quadrilateral)
meshes = slod.create_mesh_pair(coarse, refinements)
x, y = ufl.SpatialCoordinate(meshes.fine)
eddy = ufl.as_vector([4 * (2 * y - 1) * x * (1 - x), -4 * (2 * x - 1) * y * (1 - y)])
problem = slod.ConvectionDiffusion(
    meshes, diffusion=5e-3, velocity=eddy, boundary=[], conservative=True
)
space = slod.create_space(problem, degree=2, layers=1)

# One space serves all species; each stepper adds its own rate of decay.
spill = ufl.exp(-((x - 0.3) ** 2 + (y - 0.5) ** 2) / 0.02)
species = [
    space.create_stepper(DURATION / steps, initial, reaction=rate)
    for initial, rate in zip((spill, 0, 0), RATES, strict=True)
]
mass = ufl.TestFunction(problem.function_space) * ufl.dx
scales = [each.prepare_outputs(functionals=[mass]) for each in species]
(start,) = scales[0]()

times, masses = [], []
for _ in range(steps):
    # Each parent steps first, so that its daughter's source is that of the new time.
    source = 0
    for stepper, rate in zip(species, RATES, strict=True):
        stepper.step(source)
        source = rate * stepper.state
    times.append(species[0].time)
    masses.append([weigh()[0] / start for weigh in scales])

t, (k, m, _) = np.array(times), RATES
first, second = np.exp(-k * t), k / (m - k) * (np.exp(-k * t) - np.exp(-m * t))
bateman = np.column_stack([first, second, 1 - first - second])
gaps = np.abs(masses - bateman).max(axis=0)
rows = [
    {"species": name, "mass": ours, "bateman": exact, "largest_gap": gap}
    for name, ours, exact, gap in zip("ABC", masses[-1], bateman[-1], gaps, strict=True)
]
drift = np.abs(np.sum(masses, axis=1) - 1).max()
rows.append({"species": "all", "mass": sum(masses[-1]), "bateman": 1.0, "largest_gap": drift})
report(options.output / "decay_chain.csv", rows)

fields = {name: stepper.solution() for name, stepper in zip("ABC", species, strict=True)}
slod.plot.fields(fields, options.output / "decay_chain_fields.png")
if comm.rank == 0:
    figure = Figure((6, 3.5), 130, layout="constrained")
    panel = figure.add_subplot(xlabel="time", ylabel="share of the mass")
    panel.plot(t, masses, linewidth=2.5, label=list("ABC"))
    panel.plot(t, bateman, "k--", linewidth=0.8)[0].set_label("Bateman")
    panel.legend()
    figure.savefig(options.output / "decay_chain.png")
say(f"Wrote decay_chain.png and decay_chain_fields.png in {options.output}")
