"""The errors of the paper's three problems: the published ones, and ours."""

import functools
import math
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from dolfinx import fem

import slod_fenicsx as slod

from _common import Row, Study, cellwise, own_midpoints, read_table, say

# For each size and problem: 1/h, the values of 1/H, and the most layers.
SIZES = {
    "full": {"2d": (1024, (4, 8, 16, 32, 64), 4), "3d": (64, (4, 8, 16), 4)},
    "small": {"2d": (128, (4, 8, 16), 3), "3d": (32, (4, 8), 1)},
    "tiny": {"2d": (32, (4, 8), 2), "3d": (8, (4,), 1)},
}
COLUMNS = {
    "problem": str,
    "fine_cells": int,
    "coarse_cells": int,
    "selection": str,
    "layers": int,
    "method": str,
    "l2_error": float,
    "h1_error": float,
}


def published() -> list[Row]:
    """Return the paper's points, in the columns of our own tables."""
    columns = {
        "experiment": str,
        "method": str,
        "layers": lambda text: int(text or 0),
        "coarse_cells_per_side": int,
        "l2_error": float,
        "h1_seminorm_error": float,
    }
    names = ("problem", "method", "layers", "coarse_cells", "l2_error", "h1_error")
    rows = read_table(Path(__file__).parent / "data" / "published_errors.csv", columns)
    return [dict(zip(names, row.values(), strict=True), selection="published") for row in rows]


def open_study(folder: Path, problem: str) -> Study:
    """Return a problem's table of errors, which the demos share."""
    return Study(folder / f"convergence_{problem}.csv", COLUMNS)


def measure(
    problem: str, fine_cells: int, coarse_cells: int, selection: str, layers: int
) -> Iterator[Row]:
    """Yield the errors of one space, or those of the coarse baselines if ``layers`` is 0."""
    (equation, source), reference = _set_up(problem, fine_cells, coarse_cells)

    def row(method: str, u: fem.Function) -> Row:
        errors = slod.compute_errors(equation, u, reference)
        return {"method": method, "l2_error": errors.l2, "h1_error": errors.h1}

    if layers == 0:
        yield row("fem", slod.solve_fem(equation, source))
        yield row("supg", slod.solve_supg(equation, source, delta=coarse_cells**-2))
        return
    try:
        space = slod.create_space(equation, layers, selection=selection)
    except slod.SingularBasisError as error:
        say(f"no basis: {error}")
        yield {"method": "slod", "l2_error": math.nan, "h1_error": math.nan}
        return
    # The true errors are measured here, so the warnings of large ones add nothing.
    with warnings.catch_warnings(action="ignore", category=slod.AccuracyWarning):
        if problem != "rotating_2d":
            yield row("slod", space.solve(source, "slod"))
            return
        # The paper's "SLOD" takes the source at the cells' midpoints.
        x, y, _ = np.pi * own_midpoints(equation.meshes.coarse).T
        yield row("slod", space.solve(cellwise(equation.meshes.coarse, np.sin(x) * np.cos(y))))
        yield row("slod_galerkin", space.solve(source, "slod_galerkin"))


@functools.lru_cache(maxsize=5)
def _set_up(problem: str, fine_cells: int, coarse_cells: int) -> tuple[tuple, fem.Function]:
    example = slod.create_example(problem, coarse_cells, fine_cells)
    return example, example.problem.solve_fine(example.source)
