"""The main demo: FEM, SUPG and SLOD on one coarse mesh, against the fine solution.

The problem is the paper's constant_2d: ε = 1/128, b = (cos 0.7, sin 0.7) and f = 1 on the unit
square. At full size the fine mesh has 1.05 million unknowns, and the coarse one 256 cells.
"""

import slod_fenicsx as slod

from _common import create_parser, report, say, timed

options = create_parser(__doc__).parse_args()
coarse_cells, fine_cells = 16, {"full": 1024, "small": 256, "tiny": 64}[options.size]
say(
    f"Meshing {fine_cells} × {fine_cells} fine cells in {coarse_cells} × {coarse_cells} coarse ones"
)
problem, source = slod.create_example("constant_2d", coarse_cells, fine_cells)

say("Building the SLOD space, once, and solving in it")
space, offline = timed(slod.create_space, problem, degree=2, layers=1)
solution, online = timed(space.solve, source)
estimate = space.estimate_error(source)

say("Solving with FEM and SUPG on the coarse mesh, and directly on the fine one\n")
fem, fem_seconds = timed(slod.solve_fem, problem, source)
supg, supg_seconds = timed(slod.solve_supg, problem, source, delta=coarse_cells**-2)
tuned, tuned_seconds = timed(slod.solve_supg, problem, source)
reference, fine_seconds = timed(problem.solve_fine, source)

rows = []
for method, u, unknowns, seconds in (
    ("FEM", fem, (coarse_cells + 1) ** 2, fem_seconds),
    ("SUPG", supg, (coarse_cells + 1) ** 2, supg_seconds),
    ("classical SUPG", tuned, (coarse_cells + 1) ** 2, tuned_seconds),
    ("SLOD", solution, space.dimension, offline + online),
    ("fine FEM", reference, (fine_cells + 1) ** 2, fine_seconds),
):
    errors = slod.compute_errors(problem, u, reference)
    rows.append({"method": method, "unknowns": unknowns, "l2_error": errors.l2})
    rows[-1] |= {"h1_error": errors.h1, "seconds": round(seconds, 2)}
report(options.output / "compare.csv", rows)

true_error = rows[3]["h1_error"] / slod.compute_norms(problem, reference).h1
say(f"\nEach further source takes SLOD {1000 * online:.0f} ms.")
say(f"Its relative H¹ error is {true_error:.1e}; its own estimate is {estimate.total:.1e}.")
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
