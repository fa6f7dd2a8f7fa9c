"""The fine solution beside coarse FEM and SLOD with one layer, for both 2D problems."""

import warnings

import slod_fenicsx as slod

from _common import comm, create_parser, report

options = create_parser(__doc__).parse_args()
fine_cells = {"full": 1024, "small": 256, "tiny": 64}[options.size]
# One layer is the paper's choice, and it is near the level at which a solve warns.
warnings.simplefilter("ignore", slod.LocalizationWarning)

rows = []
for name in "constant_2d", "rotating_2d":
    problem, source = slod.create_example(name, 16, fine_cells)
    reference = problem.solve_fine(source)
    solutions = {
        "FEM, H = 1/16": slod.solve_fem(problem, source),
        "SLOD, H = 1/16, ℓ = 1": slod.create_space(problem, layers=1).solve(source),
    }
    for method, u in zip(("fem", "slod"), solutions.values(), strict=True):
        errors = slod.compute_errors(problem, u, reference)
        rows.append(
            {"problem": name, "method": method, "l2_error": errors.l2, "h1_error": errors.h1}
        )

    values = reference.x.array
    low, high = min(comm.allgather(values.min())), max(comm.allgather(values.max()))
    slod.plot.fields(
        {f"fine FEM, h = 1/{fine_cells}": reference, **solutions},
        options.output / f"solutions_{name}.png",
        limits=(1.2 * low, 1.2 * high),
    )

report(options.output / "solutions.csv", rows)
