"""The eigenvalues of an interior patch, in 2D and 3D, for a velocity of all ones.

An eigenvalue is the squared L² norm of a response's normal derivative on the rim. The smallest
ones fall super-exponentially with the layers, and that is why the basis is local.
"""

from mpi4py import MPI

import numpy as np
from dolfinx import mesh

import slod_fenicsx as slod

from _common import create_parser, report, write_table

comm = MPI.COMM_WORLD
options = create_parser(__doc__).parse_args()
# For 2D and for 3D: 1/H, the refinements and the most layers.
SIZES = {
    "full": [(64, 4, 4), (16, 2, 4)],
    "small": [(64, 3, 4), (10, 2, 3)],
    "tiny": [(8, 2, 2), (7, 1, 2)],
}[options.size]

rows, smallest, panels = [], [], {}
for dim, diffusion, (n, refinements, most_layers) in zip(
    (2, 3), (2**-7, 2**-5), SIZES, strict=True
):
    if dim == 2:
        coarse = mesh.create_unit_square(comm, n, n, mesh.CellType.quadrilateral)
    else:
        coarse = mesh.create_unit_cube(comm, n, n, n, mesh.CellType.hexahedron)
    meshes = slod.create_mesh_pair(coarse, refinements)
    problem = slod.ConvectionDiffusion(meshes, diffusion=diffusion, velocity=(1,) * dim)
    space = slod.create_space(problem, layers=1)

    curves = panels[f"{dim}D, ε = 1/{1 / diffusion:g}, H = 1/{n}"] = {}
    for layers in range(1, most_layers + 1):
        values = space.patch_eigenvalues(((n // 2 + 0.5) / n,) * dim, layers)[::-1]
        curves[f"ℓ = {layers}"] = (np.arange(1, len(values) + 1), values)
        key = {"dim": dim, "layers": layers}
        rows += [{**key, "index": i, "eigenvalue": v} for i, v in enumerate(values, 1)]
        smallest.append({**key, "eigenvalue": values[-1], "normal_derivative": values[-1] ** 0.5})

write_table(options.output / "eigenvalues.csv", rows)
report(options.output / "eigenvalues_smallest.csv", smallest)
if comm.rank == 0:
    path = options.output / "eigenvalues.png"
    slod.plot.convergence(panels, path, xlabel="index", ylabel="eigenvalue", xscale="linear")
