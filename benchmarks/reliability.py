"""Try seeded random problems as a user would, and count what goes wrong.

A steady problem takes about a second, and a run in time three. The constants of the estimates were
fitted on seeds below 1,000, and a stopping rule on one near 100,000. So the default seeds start at
200,000.
"""

import argparse
import logging
import sys
from pathlib import Path

from mpi4py import MPI  # noqa: F401  It must be loaded before DOLFINx.

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

import random_problems
from random_problems import WRONG
from run import print_table

# Errors below this are rounding.
ROUNDING = 1e-9


def row(label: str, seeds: list[int], among: int) -> dict[str, object]:
    """Return a count, with the first seeds that it holds."""
    return {"outcome": label, "count": len(seeds), "among": among, "first seeds": seeds[:8]}


def steady(seeds: range) -> None:
    """Solve with and without a tolerance, and estimate the error in both ways."""
    answers = {seed: each for seed in seeds if (each := random_problems.answer(seed))}
    singular = {seed: each for seed, each in answers.items() if each.is_singular}
    posed = {seed: each for seed, each in answers.items() if not each.is_singular}
    judged = {s: each for s, each in posed.items() if each.error > ROUNDING and each.measured > 0}
    outcomes = {
        "singular, with no warning": (singular, lambda a: not a.has_warned),
        "warned or refused": (posed, lambda a: a.has_warned),
        "over 15% wrong, with no warning": (posed, lambda a: a.error > WRONG and not a.has_warned),
        "tolerance missed": (posed, lambda a: (a.share or 0) > 1),
        "tolerance refused": (posed, lambda a: a.share is None),
        "measured estimate off by 20%": (judged, lambda a: abs(a.measured / a.error - 1) > 0.2),
        "estimate 3 times too low": (judged, lambda a: a.estimate < min(a.error, 1) / 3),
        "estimate 3 times too high": (judged, lambda a: min(a.estimate, 1) > 3 * a.error),
    }
    rows = [
        row(label, [seed for seed, each in group.items() if holds(each)], len(group))
        for label, (group, holds) in outcomes.items()
    ]
    print_table(f"Steady problems, of which {len(seeds) - len(answers)} have no solution", rows)


def in_time(seeds: range) -> None:
    """Step beside the fine stepper."""
    runs = {seed: random_problems.run(seed) for seed in seeds}
    judged = {s: each for s, each in runs.items() if each.error > ROUNDING and each.estimate > 0}
    outcomes = {
        "warned": (runs, lambda r: r.has_warned),
        "iterated on the fine mesh": (runs, lambda r: r.estimate == 0 and r.error > 0),
        "over 15% wrong before a warning": (runs, lambda r: r.silent_error > WRONG),
        "estimate 3 times too low": (judged, lambda r: r.estimate < r.error / 3),
        "estimate 3 times too high": (judged, lambda r: r.estimate > 3 * r.error),
    }
    rows = [
        row(label, [seed for seed, each in group.items() if holds(each)], len(group))
        for label, (group, holds) in outcomes.items()
    ]
    print_table("Runs in time", rows)
    ratios = [each.estimate / each.error for each in judged.values()]
    print("\nEstimate / truth, at 5%, 50% and 95%:", np.percentile(ratios, [5, 50, 95]).round(2))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steady", type=int, default=1000, help="the number of steady problems")
    parser.add_argument("--runs", type=int, default=300, help="the number of runs in time")
    parser.add_argument("--first-seed", type=int, default=200_000)
    options = parser.parse_args()
    logging.getLogger("slod_fenicsx").setLevel(logging.ERROR)
    for part, count in (steady, options.steady), (in_time, options.runs):
        if count:
            part(range(options.first_seed, options.first_seed + count))
