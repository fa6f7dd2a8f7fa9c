"""The paper's rotating_2d at degree 2 with one layer, beside its least error for the same H.

Cellwise constant sources miss part of a smooth source, however many layers they get. Quadratic ones
miss far less. The published errors belong to the full size.
"""

import slod_fenicsx as slod

from _common import create_parser, report, select
from _paper import published

options = create_parser(__doc__).parse_args()
fine_cells, coarse_sizes = {
    "full": (1024, (16, 32)),
    "small": (256, (16, 32)),
    "tiny": (64, (16,)),
}[options.size]

rows = []
for coarse_cells in coarse_sizes:
    problem, source = slod.create_example("rotating_2d", coarse_cells, fine_cells)
    solution = slod.create_space(problem, degree=2, layers=1).solve(source)
    error = slod.compute_errors(problem, solution, problem.solve_fine(source)).h1
    points = select(published(), problem="rotating_2d", coarse_cells=coarse_cells)
    least = min(point["h1_error"] for point in points)
    rows.append({"coarse_cells": coarse_cells, "h1_error": error, "least_published": least})
report(options.output / "beyond_the_paper.csv", rows)

curves = {
    label: ([1 / size for size in coarse_sizes], [row[column] for row in rows])
    for label, column in (("published, least", "least_published"), ("degree 2", "h1_error"))
}
if problem.meshes.coarse.comm.rank == 0:
    slod.plot.convergence(
        {"rotating_2d: H¹ error": curves}, options.output / "beyond_the_paper.png"
    )
