"""Find a leak's place among 200, and its history, from five sensors.

The model learns from the sensors' side, so the 200 places cost it no more than five would.
"""

from mpi4py import MPI  # noqa: F401  It must be loaded before DOLFINx.

import numpy as np
from _fitting import create_aquifer, draw, run_finely
from scipy import linalg, optimize

import slod_fenicsx as slod

from _common import create_parser, report, say, timed

options = create_parser(__doc__).parse_args()
meshes, q = create_aquifer(options.size)
DT, STEPS, NOISE, TRUE_PLACE = 0.02, 70, 0.005, 87
SENSORS, times = (
    [(0.55, 0.35), (0.55, 0.6), (0.7, 0.5), (0.85, 0.35), (0.85, 0.65)],
    DT * np.arange(1, STEPS + 1),
)
places = np.mgrid[0.1:0.46:10j, 0.2:0.8:20j].reshape(2, -1).T
wells = [slod.PointSource([each]) for each in places]
problem = slod.ConvectionDiffusion(meshes, diffusion=0.02, velocity=q, stabilization=None)

# The measurements: a fine run for the true leak, with noise.
history = np.exp(-(((times - 0.25) / 0.1) ** 2)) + np.exp(-(((times - 0.6) / 0.1) ** 2)) / 2
leak = [each * wells[TRUE_PLACE] for each in history]
exact, fine_seconds = timed(run_finely, problem.create_stepper(DT), leak, points=SENSORS)
data = exact + NOISE * exact.max() * np.random.default_rng(0).standard_normal(exact.shape)

space, building = timed(slod.create_space, problem, 1, degree=2)
model, reducing = timed(space.reduce, wells, points=SENSORS, dt=DT, steps=STEPS, tolerance=3e-3)

# The gradient of a sensor's last value holds its response to a pulse in every well, at every delay.
last = np.eye(STEPS)[-1, :, None]
pulses = np.array(
    [model.gradient(np.zeros((STEPS, 200)), last * each)[0][::-1] for each in np.eye(5)]
)
# A history is a sum of hat functions, over the time from which the sensors can have heard.
hats = np.maximum(0, 1 - np.abs(times[:, None] - np.arange(0.06, 0.9, 0.06)) / 0.06)


def explain(place: int) -> tuple[float, np.ndarray]:
    """Return the least misfit for a leak at one place, and its history, which is not negative."""
    matrix = np.vstack([linalg.toeplitz(each, np.zeros(STEPS)) for each in pulses[..., place]])
    heights, misfit = optimize.nnls(matrix @ hats, data.T.ravel())
    return misfit, hats @ heights


fits, search = timed(lambda: [explain(each) for each in range(200)])
best = int(np.argmin([misfit for misfit, _ in fits]))
row = {"found_x": places[best, 0], "found_y": places[best, 1]}
row["distance_from_truth"] = np.linalg.norm(places[best] - places[TRUE_PLACE])
row["error_of_history"] = np.linalg.norm(fits[best][1] - history) / np.linalg.norm(history)
report(options.output / "leak.csv", [row])
say(f"A model of order {model.order} took {building + reducing:.1f} s, the search {search:.2f} s.")
say(f"The plain way takes {fine_seconds:.1f} s for each of 200 fine runs, or of five adjoint ones.")
fitted = model.simulate(np.outer(fits[best][1], np.arange(200) == best))
panels = {"five sensors": {"measured": data, "fitted": fitted}}
panels["the leak's rate"] = {"true": history, "found": fits[best][1]}
draw(options.output / "leak.png", times, panels)
