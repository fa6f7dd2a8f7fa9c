"""Time each job that users bring, by SLOD and by the methods that an expert would choose.

Each method runs in a process of its own, on one core. Run it on a quiet machine, and once with
--size tiny before that, so that all forms are compiled. The default takes about half an hour.
"""

import argparse
import itertools
import json
import sys
import tempfile
import warnings
from pathlib import Path

from mpi4py import MPI

import numpy as np

import slod_fenicsx as slod

import _steady_jobs as steady
import _time_jobs as in_time
from _bench import COUNT, Bench
from _sites import SIZES, create_site, prepare
from run import measure, print_table

# Each job's methods in their order, and the coarse squares along a side of the aquifer.
JOBS = {
    "sources": ([steady.sources_by_mumps, steady.sources_by_slod, steady.sources_by_krylov], 32),
    "run": ([in_time.run_by_reference, in_time.run_by_krylov, in_time.run_by_slod], 16),
    "fit": ([in_time.fit_by_fine_runs, in_time.fit_by_slod, in_time.fit_by_pymor], 16),
    "parameters": (
        [steady.parameters_by_mumps, steady.parameters_by_slod, steady.parameters_by_krylov],
        8,
    ),
}


def compare(site: str, job: str, options: argparse.Namespace) -> None:
    """Print a table with a row for each method."""
    if site != "aquifer":
        prepare(site, SIZES[site][options.size])
    names = [each.__name__ for each in JOBS[job][0] if not each.__name__.endswith(options.skip)]
    runs = [(name, 1) for name in names] + [("sources_by_slod", 2)] * options.two_ranks
    with tempfile.TemporaryDirectory() as folder:
        arguments = job, site, options.size, folder, options.repeats
        found = [measure(name, *arguments, script=__file__, ranks=ranks) for name, ranks in runs]
    rows = sorted(itertools.chain(*found), key=lambda row: row[0])
    count = next((row["count"] for *_, row in rows if "count" in row), COUNT)
    table = []
    for task, method, row in rows:
        line = {"job": task, "method": method, "error": row.get("error", np.nan)}
        line |= {"first, s": row["first"], "each, ms": 1000 * row.get("each", np.nan)}
        line[f"all {count}, s"] = row["first"] + (count - 1) * row.get("each", np.nan)
        line["MB"] = row.get("megabytes", np.nan)
        more = (key for key in ("learned step", "with gradient") if key in row)
        table.append(line | {"": ", ".join(f"{key}: {1000 * row[key]:.3g} ms" for key in more)})
    print_table(f"{site}, at the size {options.size}", table)


if __name__ == "__main__" and "_by_" in "".join(sys.argv[1:2]):
    warnings.simplefilter("ignore", slod.AccuracyWarning)
    method, job, site, size, folder, repeats = sys.argv[1:]
    bench = Bench(create_site(site, size, JOBS[job][1]), Path(folder), int(repeats))
    outcome = list(next(each for each in JOBS[job][0] if each.__name__ == method)(bench))
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(outcome))
elif __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", nargs="+", choices=JOBS, default=list(JOBS))
    parser.add_argument("--sites", nargs="+", choices=SIZES, default=["aquifer", "holes"])
    parser.add_argument("--size", choices=SIZES["aquifer"], default="default")
    parser.add_argument("--repeats", type=int, default=3, help="for what takes under a minute")
    parser.add_argument("--skip", nargs="+", default=[], help="methods: pymor, krylov")
    parser.add_argument("--two-ranks", action="store_true", help="add SLOD's first solution so")
    options = parser.parse_args()
    options.skip = tuple(options.skip)
    for site, job in itertools.product(options.sites, options.jobs):
        compare(site, job, options)
