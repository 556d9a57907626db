"""Speed-ups and their intervals, against values worked out by hand and against simulations."""

import math

import numpy as np
import pytest
from scipy.stats import binom

from pipeline.analysis.speedups import ABOVE, BELOW, IntervalRules, in_seconds, speedup
from tests.support.simulated_budgets import coverage, false_winner_rate

RULES = IntervalRules(0.05)
JITTER = np.linspace(-1e-3, 1e-3, 6)
INF = math.inf


def curve(**medians):
    """Return a baseline from keywords such as at_10=0.5."""
    return {int(key.removeprefix("at_")): median + JITTER for key, median in medians.items()}


def ratio(median, budget, baseline, **options):
    return speedup(median + JITTER, budget, baseline, RULES, **options).ratio


def test_the_estimate_is_interpolated_in_the_logarithm_of_the_budget():
    found = ratio(2.5, 10, curve(at_10=4, at_20=3, at_80=2))
    assert found.value == pytest.approx(math.sqrt(20 * 80) / 10)
    assert 2 < found.low < found.value < found.high < 8


def test_nothing_is_extrapolated():
    baseline = curve(at_10=4, at_20=3, at_40=2)
    faster = speedup(1 + JITTER, 20, baseline, RULES)
    slower = speedup(5 + JITTER, 20, baseline, RULES)
    assert set(vars(faster.ratio).values()) == {ABOVE}
    assert set(vars(slower.ratio).values()) == {BELOW}
    assert (faster.least, faster.most) == (0.5, 2)


def test_a_baseline_that_gets_worse_again_needs_its_first_budget_that_is_as_good():
    found = ratio(2, 10, curve(at_10=3, at_20=1, at_40=5, at_80=1))
    assert found.value == pytest.approx(math.sqrt(2))
    assert 1 < found.low < found.high < 2


def test_results_that_differ_only_by_rounding_give_no_speedup():
    converged = np.full(6, 0.3)
    baseline = {10: np.full(6, 0.5), 20: converged + 1e-13, 40: converged + 2e-13, 80: converged + 1e-13}
    assert speedup(converged, 80, baseline, RULES, resolution=1e-9).ratio.value == 1
    early = speedup(converged, 10, baseline, RULES, resolution=1e-9).ratio
    assert (early.low, early.value, early.high) == (1, 2, 2)  # the baseline converged at some time from 10 to 20
    assert speedup(converged, 80, baseline, RULES).ratio.value == ABOVE


def test_after_a_budget_at_which_the_baseline_diverged_nothing_is_interpolated():
    found = ratio(2, 10, curve(at_10=INF, at_20=INF, at_40=1))
    assert (found.low, found.value, found.high) == (2, 4, 4)


def test_diverged_tunings_widen_the_interval():
    baseline = curve(at_10=4, at_20=3, at_40=2, at_80=1)
    steady = speedup(2.5 + JITTER, 20, baseline, RULES).ratio
    erratic = speedup(np.append(2.5 + JITTER[:4], [INF, INF]), 20, baseline, RULES).ratio
    assert erratic.value == pytest.approx(steady.value, rel=0.01)
    assert erratic.low == BELOW < 1 < steady.low


def test_there_is_no_speedup_without_a_median():
    assert speedup(np.array([1, 1, INF, INF]), 10, curve(at_10=2, at_20=1), RULES) is None
    assert speedup(np.ones(4), 10, curve(at_10=INF, at_20=INF), RULES) is None


def test_costlier_steps_lower_the_speedup_in_seconds():
    baseline = curve(at_10=4, at_20=3, at_40=2)
    timings = {budget: budget * (1 + JITTER) for budget in baseline}
    in_steps = speedup(3 + JITTER, 10, baseline, RULES)
    timed = in_seconds(in_steps, 17 * (1 + JITTER), 10, timings, RULES)
    assert timed.ratio.value == pytest.approx(20 / 17)
    assert timed.most == pytest.approx(40 / 17)
    assert timed.ratio.low < in_steps.ratio.low / 1.7 < in_steps.ratio.high / 1.7 < timed.ratio.high


def test_few_tunings_state_a_lower_coverage():
    assert [RULES.coverage(tunings) for tunings in (1, 3, 6, 24)] == pytest.approx([0, 0.75, 0.95, 0.95])


@pytest.mark.slow
@pytest.mark.parametrize(
    "case",
    [
        ("power law", "much noise", 0.5, False),
        ("power law", "little noise", 1.5, False),  # only the error of interpolating is left
        ("exponential", "noisy baseline", 1.0, False),
        ("nearly flat", "noisy rival", 1.0, True),
    ],
)
def test_intervals_hold_the_truth_as_often_as_they_state(case):
    assert coverage(*case, repeats=80) >= binom.ppf(0.01, 400, 0.95) / 400


@pytest.mark.slow
@pytest.mark.parametrize("is_auto", [False, True])
def test_false_winners_over_all_budgets_stay_within_the_level(is_auto):
    assert false_winner_rate("skew", 2, is_auto, verdicts=200) <= binom.ppf(0.99, 200, 0.05) / 200
