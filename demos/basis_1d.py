"""Three basis functions of the middle cell T in 1D, each with its source, as ε vanishes.

The ideal function A⁻¹1_T reaches the outflow. The LOD function, whose cell means vanish off T,
decays ever more slowly. The SLOD function stays on three cells.
"""

from mpi4py import MPI

import numpy as np
from dolfinx import mesh
from matplotlib.figure import Figure

import slod_fenicsx as slod

from _common import along_x, cellwise, create_parser, own_midpoints, report

comm = MPI.COMM_WORLD
options = create_parser(__doc__).parse_args()
CELLS, MIDDLE = 11, 5
coarse = mesh.create_unit_interval(comm, CELLS)
meshes = slod.create_mesh_pair(coarse, {"full": 12, "small": 10, "tiny": 8}[options.size])
own = (own_midpoints(coarse)[:, 0] * CELLS).astype(int)
unit = np.eye(CELLS)

rows = []
figure = Figure((11, 7.5), layout="constrained")
for diffusion, panels in zip((1e-1, 1e-5, 1e-10), figure.subplots(3, 3, sharex=True), strict=True):
    problem = slod.ConvectionDiffusion(meshes, diffusion=diffusion, velocity=1)
    space = slod.create_space(problem, layers=1, selection="weighted")

    # In 1D the space is exact, so it gives the cell means of every cell's ideal function.
    means = comm.allreduce(unit[:, own] @ space.solve_means(unit[own]))
    sources = {
        "ideal": unit[MIDDLE],
        "LOD": np.linalg.solve(means, unit[MIDDLE]),
        "SLOD": along_x(space.basis_source([0.5]))[1],
    }
    for panel, (name, source) in zip(panels, sources.items(), strict=True):
        source = source / np.sqrt(np.mean(source**2))
        if name == "SLOD":
            x, values = along_x(space.basis_function([0.5]))
        else:
            x, values = along_x(problem.solve_fine(cellwise(coarse, source[own])))
        rows.append({"diffusion": diffusion, "basis": name})
        rows[-1] |= {f"cell_{i}": value for i, value in enumerate(source.round(10) + 0.0)}

        twin = panel.twinx()
        twin.stairs(source, np.linspace(0, 1, CELLS + 1), color="C1", baseline=None)
        twin.set_ylim(-3.6, 3.6)
        twin.set_ylabel("source", color="C1")
        panel.plot(x[:, 0], values)
        panel.set(title=f"{name}, ε = {diffusion:g}", xlabel="x")
        panel.set_ylim(np.array([-1.1, 1.1]) * np.abs(values).max())
        panel.set_ylabel("function", color="C0")

report(options.output / "basis_1d.csv", rows)
if comm.rank == 0:
    figure.savefig(options.output / "basis_1d.png", dpi=120)
