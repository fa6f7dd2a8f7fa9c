"""Measure speed and memory against DOLFINx with MUMPS, and against PETSc's Krylov solvers.

It prints Markdown tables and saves the data as JSON. All parts take about an hour.
Run it on a quiet machine.
"""

import argparse
import json
import math
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Any

AGAINST_KRYLOV = ["aquifer", "rotating_2d", "rotating_3d"]
COMPARED = [*AGAINST_KRYLOV, "constant_2d", "rotating_q4", "rotating_q4_small"]
COMPARED += ["rotating_triangles", "rotating_3d_q3", "rotating_tetrahedra", "clustered_tetrahedra"]
GROWING = ["rotating_2d_small", "rotating_2d", "rotating_2d_large"]
Data = dict[str, Any]


def measure(*arguments: object, ranks: int = 1, script: str = "_measure.py") -> Data:
    """Run one measurement in a new process, with one thread a rank."""
    print("measuring", *arguments[:2], f"on {ranks} rank(s)", file=sys.stderr, flush=True)
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    launcher = [shutil.which("mpirun", path=path), "-n", ranks] if ranks > 1 else []
    command = [*launcher, sys.executable, Path(__file__).with_name(Path(script).name), *arguments]
    environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    output = subprocess.check_output(list(map(str, command)), env=environment, text=True)
    return json.loads(output.splitlines()[-1])


def median_of(repeats: int, jobs: list[Callable[[], Data]]) -> list[Data]:
    """Run the jobs in turn, several times over, and return the median of each one's figures."""
    rounds = [[job() for job in jobs] for _ in range(repeats)]
    return [_median(list(runs)) for runs in zip(*rounds, strict=True)]


def _median(runs: list[Any]) -> Any:
    if isinstance(runs[0], dict):
        return {key: _median([run[key] for run in runs]) for key in runs[0]}
    return statistics.median(runs)


def print_table(title: str, rows: Iterable[Data]) -> None:
    """Print rows with the same keys as a Markdown table."""
    if not (rows := list(rows)):
        return
    lines = [list(rows[0]), ["---"] * len(rows[0]), *(map(_format, row.values()) for row in rows)]
    print(f"\n{title}\n", *(f"| {' | '.join(line)} |" for line in lines), sep="\n", flush=True)


def _format(value: object) -> str:
    if isinstance(value, float) and math.isnan(value):
        return ""
    if isinstance(value, float):
        return f"{value:.0f}" if value >= 100 else f"{value:.3g}"
    return str(value)


def break_even(ours: Data, theirs: Data) -> int | str:
    """Return the number of sources from which on SLOD has taken less time."""
    gain = theirs["each"] - ours["each"]
    return 1 + max(0, math.ceil((ours["first"] - theirs["first"]) / gain)) if gain > 0 else "never"


def compare(options: argparse.Namespace) -> Data:
    """Measure SLOD, MUMPS and the best Krylov solver on one core."""
    data = {}
    for case in options.cases:
        with tempfile.TemporaryDirectory() as folder:
            jobs = [partial(measure, solver, case, folder) for solver in ("mumps", "slod")]
            mumps, ours = median_of(options.repeats, jobs)
            krylov = (
                measure("krylov", case, folder, ours["error"]) if case in AGAINST_KRYLOV else None
            )
            data[case] = ours, mumps, krylov

    print_table(
        "The first solution, set-up included",
        (
            {
                "case": case,
                "coarse unknowns": ours["dimension"],
                "fine unknowns": ours["unknowns"],
                "H¹ error": f"{ours['error']:.0e}",
                "SLOD, s": ours["first"],
                "MUMPS, s": mumps["first"],
                "time ratio": ours["first"] / mumps["first"],
                "SLOD, MB": ours["megabytes"],
                "MUMPS, MB": mumps["megabytes"],
                "memory ratio": ours["megabytes"] / mumps["megabytes"],
            }
            for case, (ours, mumps, _) in data.items()
        ),
    )
    print_table(
        "Each further source: the time over that of MUMPS with its factors kept",
        (
            {
                "case": case,
                "back-substitution, ms": 1000 * mumps["each"],
                "Function": ours["each"] / mumps["each"],
                "to 1e-8": ours.get("exact", math.nan) / mumps["each"],
                "its means": ours["means"] / mumps["each"],
                "UFL source": ours["general"] / (mumps["assembly"] + mumps["each"]),
                "point source": ours.get("point", math.nan) / mumps["each"],
                "a time step": ours.get("step", math.nan) / mumps["each"],
            }
            for case, (ours, mumps, _) in data.items()
            if "each" in ours
        ),
    )
    print_table(
        "Krylov solvers at the same error, and the sources at which SLOD breaks even",
        (
            {
                "case": case,
                "best Krylov solver": krylov["solver"],
                "first, s": krylov["first"],
                "each, s": krylov["each"],
                "even with Krylov": break_even(ours, krylov),
                "even with MUMPS": break_even(ours, mumps),
            }
            for case, (ours, mumps, krylov) in data.items()
            if krylov
        ),
    )
    print_table(
        "Saved spaces",
        (
            {
                "case": case,
                "file, MB": ours["file_megabytes"],
                "load, s": ours["load"],
                "over building": ours["load"] / ours["offline"],
            }
            for case, (ours, _, _) in data.items()
            if "load" in ours
        ),
    )
    return {case: dict(zip(("slod", "mumps", "krylov"), data[case], strict=True)) for case in data}


def growth(options: argparse.Namespace) -> Data:
    """Measure SLOD alone on larger and larger meshes."""
    with tempfile.TemporaryDirectory() as folder:
        jobs = [partial(measure, "slod", case, folder) for case in GROWING]
        data = dict(zip(GROWING, median_of(options.repeats, jobs), strict=True))
    first = data[GROWING[0]]
    rows = []
    for case, ours in data.items():
        size = ours["unknowns"] / first["unknowns"]
        rows.append({"case": case, "million unknowns": ours["unknowns"] / 1e6})
        rows[-1] |= {"offline, s": ours["offline"], "MB": ours["megabytes"]}
        labels = {"offline": "time", "user": "user time", "megabytes": "memory", "each": "solve"}
        rows[-1] |= {label: ours[key] / first[key] / size for key, label in labels.items()}
    print_table("Growth; the last four columns are for each unknown, over the first row", rows)
    return data


def parallel(options: argparse.Namespace) -> Data:
    """Measure each phase on several numbers of ranks."""
    with tempfile.TemporaryDirectory() as folder:
        runs = {str(n): ("slod", n) for n in options.ranks}
        jobs = [partial(measure, how, "rotating_2d", folder, ranks=n) for how, n in runs.values()]
        data = dict(zip(runs, median_of(options.repeats, jobs), strict=True))
    first, rows = next(iter(data.values())), {}
    for n, ours in data.items():
        column = {f"{phase}, s": seconds for phase, seconds in ours["phases"].items()}
        column |= {"offline, s": ours["offline"], "speed-up": first["offline"] / ours["offline"]}
        column["a further source, ms"] = 1000 * ours["each"]
        column["largest rank, MB"] = ours["megabytes"]
        column["memory ratio"] = ours["megabytes"] / first["megabytes"]
        for label, value in column.items():
            rows.setdefault(label, {"ranks": label})[str(n)] = value
    print_table(f"rotating_2d under mpirun, on {os.cpu_count()} cores", rows.values())
    return data


if __name__ == "__main__":
    parts = {"compare": compare, "growth": growth, "parallel": parallel}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--cases", nargs="+", choices=COMPARED, default=COMPARED, help="to compare")
    parser.add_argument("--ranks", nargs="+", type=int, default=[1, 2, 4])
    parser.add_argument("--repeats", type=int, default=3, help="take the median of so many runs")
    parser.add_argument("--output", type=Path, default=Path("results"), help="for the JSON files")
    options = parser.parse_args()
    options.output.mkdir(parents=True, exist_ok=True)
    for part in options.parts:
        results = parts[part](options)
        (options.output / f"benchmark_{part}.json").write_text(json.dumps(results, indent=1))
