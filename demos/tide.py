"""A plume in a rough aquifer, whose flow a tide turns by up to 45° either way.

The flow is cos α b₁ + sin α b₂, with two Darcy flows and α = (π/4) sin(2πt/0.4). A space that is
trained for the angle follows it with no work on the fine mesh. The demo writes a series for
ParaView, and compares with the same steps on the fine mesh.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import slod_fenicsx as slod

from _aquifer import create_flows, spill
from _common import create_parser, report, say, timed

comm = MPI.COMM_WORLD
options = create_parser(__doc__).parse_args()
n, refinements, frames = {"full": (8, 5, 40), "small": (8, 4, 20), "tiny": (4, 3, 2)}[options.size]
DT, PERIOD = (0.02 if options.size == "tiny" else 0.005), 0.4

coarse = mesh.create_unit_square(comm, n, n, mesh.CellType.quadrilateral)
meshes = slod.create_mesh_pair(coarse, refinements)
t = fem.Constant(meshes.fine, 0.0)
angle = np.pi / 4 * ufl.sin(2 * np.pi * t / PERIOD)
along, across = create_flows(meshes.fine, n << refinements - 1)
problem = slod.ConvectionDiffusion(
    meshes,
    diffusion=2e-2 if options.size == "tiny" else 5e-3,
    velocity=ufl.cos(angle) * along + ufl.sin(angle) * across,
    stabilization=None,
)

say("Training the space, once")
plain = slod.create_space(problem, degree=2, layers=1)
space, training = timed(plain.train, parameters={t: (0, PERIOD)}, dt=DT)

leak = spill(meshes.fine)
stepper, fine = (each.create_stepper(DT) for each in (space, problem))
seconds, pictures = np.zeros(2), {}
for frame, time in enumerate(np.linspace(0, PERIOD, frames + 1)[1:], 1):
    seconds += [timed(each.advance_to, time, leak, clock=t)[1] for each in (stepper, fine)]
    slod.write_vtk(options.output / "tide.pvd", stepper.solution(), time=time)
    if 2 * frame % frames == 0:
        pictures[f"SLOD, t = {time:.1f}"] = stepper.solution()

reference = fine.solution()
error = slod.compute_errors(problem, stepper.solution(), reference).l2
row = {"l2_error_to_fine": error / slod.compute_norms(problem, reference).l2}
row |= {"estimate": stepper.estimate_error(), "training_seconds": training}
report(options.output / "tide.csv", [row | {"seconds": seconds[0], "fine_seconds": seconds[1]}])
pictures[f"fine mesh, t = {PERIOD}"] = reference
slod.plot.fields(pictures, options.output / "tide.png", cmap="inferno")
say(f"Wrote tide.png and tide.pvd in {options.output}")
