"""An interior SLOD function beside the ideal one, A⁻¹1_T, on a logarithmic scale.

The ideal function trails off downstream. The SLOD function has fallen by many orders of magnitude
before it reaches its patch's rim.
"""

from mpi4py import MPI

import numpy as np
from dolfinx import mesh

import slod_fenicsx as slod

from _common import cellwise, create_parser, own_midpoints, report

comm = MPI.COMM_WORLD
options = create_parser(__doc__).parse_args()
n, refinements, layers = {"full": (16, 6, 4), "small": (16, 4, 4), "tiny": (10, 3, 3)}[options.size]
coarse = mesh.create_unit_square(comm, n, n, mesh.CellType.quadrilateral)
meshes = slod.create_mesh_pair(coarse, refinements)
centre = np.full(2, 0.5 - 0.5 / n)
indicator = cellwise(coarse, n * np.isclose(own_midpoints(coarse)[:, :2], centre).all(axis=1))

rows, functions = [], {}
for exponent in 7, 9:
    problem = slod.ConvectionDiffusion(meshes, diffusion=2**-exponent, velocity=(0.5**0.5,) * 2)
    space = slod.create_space(problem, layers, selection="weighted")
    pair = {"SLOD": space.basis_function(centre), "ideal": problem.solve_fine(indicator)}
    x = problem.function_space.tabulate_dof_coordinates()[:, :2]
    is_far = np.abs(x - centre).max(axis=1) > layers / n
    for name, function in pair.items():
        sizes = np.abs(function.x.array)
        largest, far = (max(comm.allgather(v.max(initial=0))) for v in (sizes, sizes[is_far]))
        rows.append({"diffusion": 2**-exponent, "basis": name, "largest": largest, "far_away": far})
        functions[f"{name}, ε = 1/{2**exponent}"] = function
    slod.plot.basis_function(space, centre, options.output / f"basis_2d_patch_{exponent}.png")

report(options.output / "basis_2d.csv", rows)
slod.plot.fields(functions, options.output / "basis_2d.png", log=True, columns=2, cmap="magma")
