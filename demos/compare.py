"""The main demo: FEM, SUPG and SLOD on one coarse mesh.

It solves the paper's first problem on the unit square,

    −ε Δu + b·∇u = 1,   u = 0 on the boundary,   ε = 1/128,   b = (cos 0.7, sin 0.7).

At full size, 16 × 16 coarse cells hold 128 × 128 fine ones of degree 4.
"""

from mpi4py import MPI

import ufl
from dolfinx import mesh

import slod_fenicsx as slod

from _common import create_parser, report, say, timed

options = create_parser(__doc__).parse_args()
n, refinements = 16, {"full": 3, "small": 2, "tiny": 1}[options.size]

coarse = mesh.create_unit_square(MPI.COMM_WORLD, n, n, mesh.CellType.quadrilateral)
meshes = slod.create_mesh_pair(coarse, refinements)
epsilon, b, f = 1 / 128, ufl.as_vector([ufl.cos(0.7), ufl.sin(0.7)]), 1
problem = slod.ConvectionDiffusion(meshes, diffusion=epsilon, velocity=b, element_degree=4)

say("Building the SLOD space, once, and solving in it")
space, offline = timed(slod.create_space, problem, degree=2, layers=1)
solution, online = timed(space.solve, f)
estimate = space.estimate_error(f)

say("Solving with FEM and SUPG on the coarse mesh, and directly on the fine one")
fem, fem_seconds = timed(slod.solve_fem, problem, f)
supg, supg_seconds = timed(slod.solve_supg, problem, f, delta=n**-2)
tuned, tuned_seconds = timed(slod.solve_supg, problem, f)
reference, fine_seconds = timed(problem.solve_fine, f)

say("Solving with elements of degree 6, which stand for the PDE's solution\n")
richer = slod.ConvectionDiffusion(meshes, diffusion=epsilon, velocity=b, element_degree=6)
truth = richer.solve_fine(f)
size = slod.compute_norms(richer, truth).h1

rows = [
    {
        "method": method,
        "unknowns": unknowns,
        "h1_error_to_fine": slod.compute_errors(problem, u, reference).h1 / size,
        "h1_error_to_pde": slod.compute_errors(richer, u, truth).h1 / size,
        "seconds": round(seconds, 2),
    }
    for method, u, unknowns, seconds in (
        ("FEM", fem, (n + 1) ** 2, fem_seconds),
        ("SUPG", supg, (n + 1) ** 2, supg_seconds),
        ("classical SUPG", tuned, (n + 1) ** 2, tuned_seconds),
        ("SLOD", solution, space.dimension, offline + online),
        ("fine FEM", reference, ((4 * n << refinements) + 1) ** 2, fine_seconds),
    )
]
report(options.output / "compare.csv", rows)

say(f"\nThe errors are relative. SLOD estimates its own, to the fine one, at {estimate.total:.1e},")
say(f"and the fine solution's, to the PDE's, at {space.estimate_fine_error(f):.1e}.")
say(f"Each further source takes SLOD {1000 * online:.0f} ms.")
say("SUPG takes the paper's δ = H², and classical SUPG the usual δ near H/(2|b|).")
say("FEM and SUPG integrate on the fine mesh here, which takes most of their time.")

error = solution.copy()
error.name = "error"
error.x.array[:] -= reference.x.array
fields = [solution, reference, error, estimate.indicator, space.basis_function((0.53, 0.53))]
slod.write_vtk(options.output / "compare.pvd", *fields)
pictured = {"FEM": fem, "SUPG, δ = H²": supg, "SLOD": solution}
slod.plot.fields(pictured, options.output / "compare.png", limits=(0, 1.5), cmap="turbo")
say(f"Wrote {options.output / 'compare.pvd'} and {options.output / 'compare.png'}")
