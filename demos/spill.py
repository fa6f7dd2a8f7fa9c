"""A spill, pulsed from a point into the Stokes flow past obstacles, passes three sensors.

The sensors' curves stand beside those of the same steps on the fine mesh. The demo also writes an
animation, and a time series for ParaView.
"""

import math

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from matplotlib.animation import PillowWriter
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from scipy.interpolate import LinearNDInterpolator

import slod_fenicsx as slod

from _common import along_x, create_parser, report, say
from _river import DISCS, LENGTH, create_river

comm = MPI.COMM_WORLD
options = create_parser(__doc__).parse_args()
size, refinements, steps, frames = {
    "full": (0.07, 4, 600, 60),
    "small": (0.1, 3, 300, 30),
    "tiny": (0.18, 3, 60, 3),
}[options.size]
PIPE, SENSORS = (0.4, 0.55), [(1.1, 0.7), (1.9, 0.3), (2.8, 0.5)]
DURATION, PULSE = 3.0, 0.75

problem = create_river(size, refinements)
space = slod.create_space(problem, degree=2, layers=1)
stepper, fine_stepper = (each.create_stepper(DURATION / steps) for each in (space, problem))
sensors, fine_sensors = (each.prepare_outputs(points=SENSORS) for each in (stepper, fine_stepper))

# Only a Constant changes in this source, so SLOD's steps do no work on the fine mesh.
rate = fem.Constant(problem.meshes.fine, 0.0)
source = slod.PointSource([PIPE], rate)

times, curves, fine_curves, snapshots = [], [], [], {}
for step in range(1, steps + 1):
    time = stepper.time + stepper.dt
    rate.value = math.sin(math.pi * time / PULSE) ** 2 if time < 2 * PULSE else 0
    stepper.step(source)
    fine_stepper.step(source)
    times.append(time)
    curves.append(sensors())
    fine_curves.append(fine_sensors())
    if step % (steps // frames) == 0:
        solution = stepper.solution()
        slod.write_vtk(options.output / "spill.pvd", solution, time=time)
        nodes, snapshots[time] = along_x(solution)

pairs = list(zip(SENSORS, np.transpose(curves), np.transpose(fine_curves), strict=True))
rows = [
    {"x": x, "y": y, "peak": ours.max(), "fine_peak": fine.max(), "gap": abs(ours - fine).max()}
    for (x, y), ours, fine in pairs
]
report(options.output / "spill.csv", rows)
say(f"\nThe estimated relative L² error at the end is {stepper.estimate_error():.1e}.")


def draw_curves() -> None:
    """Plot each sensor's readings by both steppers."""
    figure = Figure((7, 3.5), 130, layout="constrained")
    panel = figure.add_subplot(xlabel="time", ylabel="concentration")
    for sensor, ours, fine in pairs:
        panel.plot(times, ours, linewidth=2.5, label=f"SLOD at {sensor}")
        (dashes,) = panel.plot(times, fine, "k--", linewidth=0.8)
    dashes.set_label("fine stepper")
    panel.legend()
    figure.savefig(options.output / "spill.png")


def animate() -> None:
    """Write the snapshots as a GIF."""
    pixels = np.meshgrid(np.arange(0.5, 200 * LENGTH) / 200, np.arange(0.5, 200) / 200)
    images = LinearNDInterpolator(nodes[:, :2], np.transpose(list(snapshots.values())))(*pixels)
    figure = Figure((8, 2.8), layout="constrained")
    panel = figure.add_subplot()
    # The concentration has no bound at the pipe, so the sensors set the scale.
    scale = {"vmin": 0, "vmax": 1.5 * np.max(curves), "cmap": "inferno"}
    image = panel.imshow(images[..., 0], origin="lower", extent=(0, LENGTH, 0, 1), **scale)
    for *centre, radius in DISCS:
        panel.add_patch(Circle(centre, radius, color="0.7"))
    panel.plot(*np.transpose(SENSORS), "c^")
    writer = PillowWriter(fps=10)
    with writer.saving(figure, options.output / "spill.gif", dpi=90):
        for index, time in enumerate(snapshots):
            image.set_data(images[..., index])
            panel.set_title(f"t = {time:.2f}")
            writer.grab_frame()


if comm.rank == 0:
    draw_curves()
    animate()
say(f"Wrote spill.png, spill.gif and spill.pvd in {options.output}")
