"""The paper's three convergence studies: the error against H, for each number of layers.

Each plot shows the published points, our run of the paper's selection, and our global selection.
The published points belong to the full size. A stopped run resumes from its table.
"""

import slod_fenicsx as slod

from _common import Row, comm, create_parser, select
from _paper import SIZES, measure, open_study, published

PROBLEMS = ["constant_2d", "rotating_2d", "constant_3d"]
LOOKS = {
    "published": {"linestyle": "none", "marker": "s", "markersize": 8, "fillstyle": "none"},
    "weighted": {"linestyle": ":", "marker": "x"},
    "global": {"linestyle": "-"},
    "none": {"linestyle": "-"},
}

parser = create_parser(__doc__)
parser.add_argument("--problem", choices=PROBLEMS, help="run one study, not all three")
parser.add_argument("--selection", choices=["global", "weighted"], help="run one rule, not both")
parser.add_argument("--layers", type=int, help="stop at this many layers")
options = parser.parse_args()


def draw(problem: str, rows: list[Row], method: str) -> None:
    """Plot both norms of the error for one SLOD method, beside FEM and SUPG."""
    panels: dict = {"L² error": {}, "H¹ error": {}}
    styles = {}
    rows = [row for row in rows if row["method"] in (method, "fem", "supg")]
    for row in sorted(rows, key=lambda r: (r["layers"], r["method"], r["coarse_cells"])):
        name = f"ℓ = {row['layers']}" if row["layers"] else row["method"].upper()
        label = f"{name}, {row['selection'].replace('none', 'ours')}"
        colour = {"fem": "black", "supg": "grey"}.get(row["method"], f"C{row['layers'] - 1}")
        styles[label] = {"color": colour, **LOOKS[row["selection"]]}
        for curves, column in zip(panels.values(), ("l2_error", "h1_error"), strict=True):
            sizes, errors = curves.setdefault(label, ([], []))
            sizes.append(1 / row["coarse_cells"])
            errors.append(row[column])
    titled = {f"{problem}, {method}: {title}": curves for title, curves in panels.items()}
    suffix = "_galerkin" if method == "slod_galerkin" else ""
    path = options.output / f"convergence_{problem}{suffix}.png"
    slod.plot.convergence(titled, path, styles=styles)


for problem in [options.problem] if options.problem else PROBLEMS:
    fine, coarse_sizes, most_layers = SIZES[options.size][problem[-2:]]
    study = open_study(options.output, problem)
    runs = [("none", 0)] + [
        (selection, layers)
        for layers in range(1, min(most_layers, options.layers or most_layers) + 1)
        for selection in ([options.selection] if options.selection else ["global", "weighted"])
    ]
    for selection, layers in runs:
        # As in the paper, leave out the meshes that every patch would cover.
        for coarse in (size for size in reversed(coarse_sizes) if size >= 2 * layers):
            key = {"fine_cells": fine, "coarse_cells": coarse, "selection": selection}
            study.step(measure, problem=problem, **key, layers=layers)

    rows = select(published(), problem=problem) + select(study.rows, fine_cells=fine)
    if comm.rank == 0:
        for method in ["slod", "slod_galerkin"] if problem == "rotating_2d" else ["slod"]:
            draw(problem, rows, method)
