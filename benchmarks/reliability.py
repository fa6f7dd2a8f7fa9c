"""Try seeded random problems as a user would, and count what goes wrong.

A steady problem takes a second, a run three, and the others about seven. The tests, and all that
was tuned, use seeds below 400,000.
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


def _ratio(answer: random_problems.Answer) -> float:
    """Return the estimate over the error. Both count as at most 100%."""
    return min(answer.estimate, 1) / min(answer.error, 1)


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
        "estimate off by a factor 2": (judged, lambda a: not 1 / 2 < _ratio(a) < 2),
        "estimate 4 times too low": (judged, lambda a: _ratio(a) < 1 / 4),
    }
    rows = [
        row(label, [seed for seed, each in group.items() if holds(each)], len(group))
        for label, (group, holds) in outcomes.items()
    ]
    print_table(f"Steady problems, of which {len(seeds) - len(answers)} have no solution", rows)
    ratios = np.percentile(list(map(_ratio, judged.values())), [0, 5, 50, 95]).round(2)
    print("\nEstimate / truth, at its least, 5%, 50% and 95%:", ratios)


def in_time(seeds: range) -> None:
    """Step beside the fine stepper."""
    runs = {seed: random_problems.run(seed) for seed in seeds}
    judged = {s: each for s, each in runs.items() if each.error > ROUNDING and not each.has_learned}
    outcomes = {
        "warned": (runs, lambda r: r.has_warned),
        "learned a basis": (runs, lambda r: r.has_learned),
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


def learned(seeds: range) -> None:
    """Step to a tolerance."""
    shares = {seed: random_problems.learned_run(seed) for seed in seeds}
    met = {seed: each for seed, each in shares.items() if each is not None}
    rows = [
        row("tolerance missed", [seed for seed, each in met.items() if not each <= 1], len(shares)),
        row("refused", [seed for seed in shares if seed not in met], len(shares)),
    ]
    print_table("Runs to a tolerance", rows)
    ratios = np.percentile([each for each in met.values() if each], [50, 95, 100])
    print("\nError / tolerance, at 50%, 95% and its largest:", ratios.round(4))


def trained(seeds: range) -> None:
    """Ask trained spaces for fields, means, outputs and steps."""
    answers, rows = [(s, *each) for s in seeds for each in random_problems.trained(s)], []
    for kind in "field", "mean", "output", "step":
        group = [each for each in answers if each[1] == kind]
        warned = [seed for seed, _, _, has_warned in group if has_warned]
        silent = [seed for seed, _, error, has_warned in group if error > WRONG and not has_warned]
        rows.append(row(f"{kind}s that warned", warned, len(group)))
        rows.append(row(f"{kind}s over 15% wrong, with no warning", silent, len(group)))
    refused = len(seeds) - len({each[0] for each in answers})
    print_table(f"Answers of {len(seeds)} trained spaces, of which {refused} were refused", rows)


def reduced(seeds: range) -> None:
    """Try reduced models at parameters and rates that they have not seen."""
    shares = {seed: each[0] for seed in seeds if (each := random_problems.reduced(seed))}
    rows = [
        row(label, [seed for seed, each in shares.items() if not each <= bound], len(shares))
        for label, bound in (("tolerance missed", 1), ("missed 3 times over", 3))
    ]
    rows.append(row("refused", [seed for seed in seeds if seed not in shares], len(seeds)))
    print_table("Reduced models", rows)
    ratios = np.percentile(list(shares.values()), [50, 95, 100])
    print("\nError / tolerance, at 50%, 95% and its largest:", ratios.round(4))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steady", type=int, default=1000, help="the number of steady problems")
    parser.add_argument("--runs", type=int, default=300, help="the number of runs in time")
    parser.add_argument("--learned", type=int, default=300, help="that of runs to a tolerance")
    parser.add_argument("--trained", type=int, default=300, help="the number of trained spaces")
    parser.add_argument("--reduced", type=int, default=60, help="the number of reduced models")
    parser.add_argument("--first-seed", type=int, default=400_000)
    options = parser.parse_args()
    logging.getLogger("slod_fenicsx").setLevel(logging.ERROR)
    for part, count in (
        (steady, options.steady),
        (in_time, options.runs),
        (learned, options.learned),
        (trained, options.trained),
        (reduced, options.reduced),
    ):
        if count:
            part(range(options.first_seed, options.first_seed + count))
