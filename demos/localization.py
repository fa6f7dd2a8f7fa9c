"""The error against the layers ℓ. In d dimensions it falls like exp(−C ℓ^(d/(d−1))).

The source is constant, so the whole error is that of localization. The runs are shared with
convergence.py, and a stopped run resumes.
"""

import numpy as np

import slod_fenicsx as slod

from _common import comm, create_parser, report, select
from _paper import SIZES, measure, open_study, published

options = create_parser(__doc__).parse_args()
# A patch in 3D is costly, so the small sizes take a coarser fine mesh than convergence.py does.
SMALL_3D = {"small": (24, (6,), 2), "tiny": (12, (6,), 2)}

table = []
for problem, power in ("constant_2d", 2), ("constant_3d", 1.5):
    fine, coarse_sizes, most_layers = SIZES[options.size][problem[-2:]]
    if problem == "constant_3d":
        fine, coarse_sizes, most_layers = SMALL_3D.get(
            options.size, (fine, coarse_sizes, most_layers)
        )
    study, curves, styles = open_study(options.output, problem), {}, {}

    for number, coarse in enumerate(coarse_sizes[-3:]):
        # Once a patch covers the domain, there is no error left to fit.
        layers = np.arange(1, min(most_layers, (coarse - 2) // 2) + 1)
        if len(layers) < 2:
            continue
        key = {
            "problem": problem,
            "fine_cells": fine,
            "coarse_cells": coarse,
            "selection": "global",
        }
        errors = [study.step(measure, **key, layers=int(n))[0]["h1_error"] for n in layers]
        slope, intercept = np.polyfit(layers**power, np.log(errors), 1)
        table += [
            {"problem": problem, "coarse_cells": coarse, "layers": n, "h1_error": e, "C": -slope}
            for n, e in zip(layers, errors, strict=True)
        ]

        theirs = select(published(), problem=problem, method="slod", coarse_cells=coarse)
        for label, x, y, look in (
            ("global", layers, errors, {"linestyle": "none"}),
            (
                f"fit, C = {-slope:.2f}",
                layers,
                np.exp(intercept + slope * layers**power),
                {"marker": ""},
            ),
            (
                "published",
                np.array([row["layers"] for row in theirs]),
                [row["h1_error"] for row in theirs],
                {"linestyle": ":", "marker": "s", "fillstyle": "none"},
            ),
        ):
            if len(x):
                curves[f"1/H = {coarse}, {label}"] = (x**power, y)
                styles[f"1/H = {coarse}, {label}"] = {"color": f"C{number}", **look}

    if comm.rank == 0:
        path = options.output / f"localization_{problem}.png"
        labels = {"xlabel": rf"$\ell^{{{power}}}$", "ylabel": "H¹ error"}
        slod.plot.convergence({problem: curves}, path, xscale="linear", styles=styles, **labels)

report(options.output / "localization.csv", table)
