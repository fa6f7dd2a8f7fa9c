"""The promise itself, on random problems: an answer is right, or the user is told.

benchmarks/reliability.py draws a thousand more.
"""

import numpy as np
import pytest

from random_problems import WRONG, answer, trained


@pytest.mark.parametrize(
    "seeds", [range(14), pytest.param(range(14, 170), marks=pytest.mark.slow)], ids=["few", "many"]
)
def test_an_answer_is_right_or_the_user_is_told(seeds):
    answers = {seed: found for seed in seeds if (found := answer(seed))}
    assert [
        seed for seed, each in answers.items() if not (each.has_warned or each.error < WRONG)
    ] == []
    posed = [each for each in answers.values() if not each.is_singular]
    met = [each.share for each in posed if each.share is not None]
    assert max(met) < 1
    measured = [
        each.measured / each.error for each in posed if each.error > 1e-9 and each.measured > 0
    ]
    assert np.array(measured) == pytest.approx(1, abs=0.2)
    ratios = [min(a.estimate, 1) / min(a.error, 1) for a in posed if a.error > 1e-9 < a.estimate]
    assert min(ratios) > 1 / 4
    assert np.mean(np.abs(np.log2(ratios)) < 1) >= 0.9
    # Warning of everything, or refusing it, would keep the promise too.
    assert len(met) >= 0.97 * len(posed) >= 0.9 * len(seeds)
    assert sum(each.has_warned and each.error < WRONG / 3 for each in posed) <= 0.02 * len(posed)
    assert sum(not each.has_warned for each in posed) >= 0.7 * len(posed)


def test_a_thin_domain_hides_no_slow_mode():
    assert answer(300_093).share < 1
    by_rounding = answer(300_128)
    assert 0.5 < by_rounding.estimate / by_rounding.error < 2


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.sweep(1)
def test_a_trained_spaces_answer_is_right_or_the_user_is_told(seed):
    answers = trained(seed)
    assert [each for each in answers if not (each[2] or each[1] < WRONG)] == []
    assert [each for each in answers if each[2] and each[1] < WRONG / 100] == []
