"""The verdict across tasks: its weights, the tasks that it leaves out, and when it has too little evidence."""

import itertools
from fractions import Fraction

import numpy as np
import pytest
from scipy.stats import rankdata

from pipeline.analysis.pooling import decide_across
from pipeline.analysis.rank_sum import rank_sum_test, van_elteren_test
from pipeline.report.overall import CrossTaskSummary
from pipeline.report.standings import Standings
from tests.support.made_up import comparison, noisy, tuned


def plain_van_elteren(strata):
    """Return the two-sided p-value of Σ (rank sum − its mean)/(N + 1), by trying every relabelling."""
    observed = 0
    terms = []
    for first, second in strata:
        count = len(first) + len(second)
        scores = [(Fraction(rank) - Fraction(count + 1, 2)) / (count + 1) for rank in rankdata([*first, *second])]
        observed += sum(scores[: len(first)])
        terms.append([sum(chosen) for chosen in itertools.combinations(scores, len(first))])
    return np.mean([abs(sum(each)) >= abs(observed) for each in itertools.product(*terms)])


@pytest.mark.parametrize("seed", range(6))
def test_the_pooled_test_is_van_elterens(seed):
    rng = np.random.default_rng(seed)
    strata = [(rng.integers(0, 6, size), rng.integers(1, 8, size)) for size in (1, 2, 4)]
    found = van_elteren_test([rank_sum_test(*stratum) for stratum in strata])
    assert found.p_value == pytest.approx(plain_van_elteren(strata))


def test_a_task_with_many_tunings_does_not_drown_the_others():
    rng = np.random.default_rng(0)
    small = [{"a": rng.random(4), "b": 1 + rng.random(4)} for _ in range(12)]
    large = {"a": 0.9 + rng.random(16), "b": rng.random(16)}
    (pair,) = decide_across([*small, large], 0.05)
    assert (pair.first, pair.outcome) == ("a", "better")
    assert pair.losses > pair.wins


def table(task, ours, theirs, tunings=6, **changes):
    entries = {"a": tuned(*noisy(ours, tunings)), "b": tuned(*noisy(theirs, tunings, 1))}
    return Standings.of(comparison(entries, task=task, **changes))


def test_a_task_on_which_nobody_learned_gets_no_ranks():
    summary = CrossTaskSummary([table("easy", 0.2, 0.3), table("hopeless", 0.3, 0.2, largest_class_share=0.9)])
    assert (summary.overall.best, summary.overall.mean_ranks) == ("a", {"a": 1, "b": 2})
    assert summary.scores == CrossTaskSummary(summary.tables[:1]).scores
    assert "hopeless is left out" in summary.statement.remarks[0]


@pytest.mark.parametrize("tasks", [2, 3, 5])
def test_too_few_tunings_are_named_with_a_number_that_does(tasks):
    def summary(tunings):  # the tasks are as correlated as they can be
        return CrossTaskSummary([table(str(task), 0.2, 0.9, tunings) for task in range(tasks)])

    short = summary(2)
    needed = short.overall.samples_needed
    assert f"too few to tell 2 optimizers apart, so use tunings={needed} or more" in short.statement.headline
    assert "no clear difference" not in short.statement.text
    assert (summary(needed - 1).overall.best, summary(needed).overall.best) == (None, "a")


def test_enough_tunings_that_do_not_differ_are_not_called_too_few():
    assert CrossTaskSummary([table("x", 0.2, 0.3), table("y", 0.3, 0.2)]).overall.samples_needed is None


def test_too_few_seeds_are_named_too():
    made = [comparison({"a": noisy(0.2, 2), "b": noisy(0.9, 2)}, task=task) for task in "xy"]
    assert "so use seeds=3 or more" in CrossTaskSummary(list(map(Standings.of, made))).statement.headline
