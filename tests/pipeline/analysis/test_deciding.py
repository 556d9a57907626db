"""Interim analyses, margins and the verdict across tasks, on scores whose truth is known."""

import dataclasses
import itertools

import numpy as np
import pytest
from scipy.stats import binom, rankdata

from pipeline.analysis.pairs import Rules, decide_pairs, next_interim_analysis
from pipeline.analysis.pooling import decide_across
from pipeline.analysis.rank_sum import rank_sum_test, stratified_test
from pipeline.analysis.tuning_gains import gains_by_optimizer, trial_counts
from pipeline.report.overall import CrossTaskSummary, algoperf_score
from pipeline.report.standings import Standings
from tests.support.made_up import comparison, judge, noisy, tuned
from tests.support.simulated_verdicts import ERRORS, LEVEL, SHAPES, rate, tuned_on


@pytest.mark.parametrize("error", ERRORS)
@pytest.mark.parametrize(("optimizers", "verdicts"), [(2, 600), (3, 200), (6, 40)])
def test_the_judge_is_wrong_no_more_often_than_the_level(error, optimizers, verdicts):
    found = np.mean([rate(error, shape, optimizers, verdicts) for shape in SHAPES])
    assert found * 3 * verdicts <= binom.ppf(0.99, 3 * verdicts, LEVEL)
    assert found > 0 or optimizers > 2


@pytest.mark.parametrize("seed", range(5))
def test_the_pooled_test_agrees_with_every_relabelling(seed):
    strata = [np.random.default_rng([seed, size]).integers(0, 5, size) for size in (6, 5, 7)]
    centred = [rankdata(values) - (len(values) + 1) / 2 for values in strata]
    sums = np.sum(np.meshgrid(*([*map(sum, itertools.combinations(each, 3))] for each in centred)), axis=0)
    expected = np.mean(abs(sums) >= abs(sum(each[:3].sum() for each in centred)))
    assert stratified_test([rank_sum_test(each[:3], each[3:]) for each in strata]).p_value == pytest.approx(expected)


def test_the_first_analysis_is_the_default_comparison():
    rng = np.random.default_rng(0)
    for _ in range(50):
        scores = {name: rng.normal(2 * place, size=6) for place, name in enumerate("abcd")}
        plain, first = (
            [each[:3] for each in decide_pairs(scores, Rules(LEVEL, analyses=sizes))] for sizes in ((), (6,))
        )
        assert plain == first


def test_later_analyses_settle_what_the_first_cannot_and_spare_the_beaten():
    rng, settled = np.random.default_rng(0), np.zeros(2)
    for _ in range(100):
        history, counts = tuned_on(
            {name: rng.normal(centre, size=24) for name, centre in {"a": 0, "b": 1.2, "c": 9}.items()}
        )
        close = [each.outcome == "better" and each.first == "a" for each in history if "c" not in each[:2]]
        settled += close[0], close[-1]
        assert counts["c"] == 6
    assert settled[0] < 50 < 80 < settled[1]


@pytest.mark.parametrize(("margin", "outcome"), [(None, "unclear"), (1e-4, "unclear"), (0.01, "equivalent")])
def test_what_is_clearly_within_the_margin_is_equivalent(margin, outcome):
    made = comparison({"a": tuned(*noisy(0.2, 6)), "b": tuned(*noisy(0.2, 6, 1))}, margin=margin)
    verdict = judge(made)
    assert (verdict.pair("a", "b").outcome, verdict.best) == (outcome, None)
    assert ("is equivalent to" in verdict.headline) == (outcome == "equivalent")
    assert ("Within the confidence intervals" in verdict.remarks) == (outcome == "unclear")


def test_one_that_an_earlier_leader_beat_catches_up_with_the_new_one():
    assert next_interim_analysis({"leader": 24, "close": 24, "dropped": 6}, (6, 12, 24)) == (12, ["dropped"])
    assert (
        next_interim_analysis({"leader": 24, "close": 24}, (6, 12, 24))[1]
        == next_interim_analysis({}, (6, 12, 24))[1]
        == []
    )


def test_runs_that_all_diverge_are_not_equivalent():
    scores = {"a": np.full(6, np.inf), "b": np.full(6, np.inf)}
    assert decide_pairs(scores, Rules(LEVEL, margin=1.0))[0].outcome == "unclear"


def test_three_tasks_settle_what_one_cannot():
    rng = np.random.default_rng(1)
    tasks = [{"a": scale * rng.random(3), "b": scale * (1 + rng.random(3))} for scale in (1, 10, 100)]
    assert [decide_across(some, LEVEL)[0].outcome for some in (tasks[:1], tasks)] == ["unclear", "better"]
    assert decide_across([tasks[0]] * 3, LEVEL)[0].outcome == "unclear"  # one task three times is no more evidence


def test_the_summary_names_the_task_that_reverses_the_order():
    def table(task, ours, theirs):
        entries = {"a": tuned(*noisy(ours, 6, len(task))), "b": tuned(*noisy(theirs, 6, 10 + len(task)))}
        return Standings.of(comparison(entries, task=task))

    tables = [table("x" * size, 0.2, 0.3) for size in range(1, 7)] + [table("odd one", 0.3, 0.2)]
    summary = CrossTaskSummary(tables)
    assert summary.statement.headline == "On these 7 tasks, a is best."
    assert "b clearly beats a on odd one" in summary.statement.text
    assert summary.overall.mean_ranks == pytest.approx({"a": 8 / 7, "b": 13 / 7})
    assert CrossTaskSummary(tables[-2:]).statement.headline == "On these 2 tasks, a and b share the best mean rank."


def test_seconds_are_scored_only_where_they_compare():
    timed = comparison({"a": tuned(*noisy(0.2, 6, 0)), "b": tuned(*noisy(0.3, 6, 1))}, task="timed")
    mixed = dataclasses.replace(timed, task="mixed", seconds_are_comparable=False)
    assert list(CrossTaskSummary([Standings.of(mixed)]).scores) == ["passes_to_target"]
    both, alone = (CrossTaskSummary(list(map(Standings.of, each))) for each in ([timed, mixed], [timed]))
    assert both.scores["seconds_to_target"] == alone.scores["seconds_to_target"]
    assert "Seconds are not counted on mixed" in " ".join(both.statement.remarks)


def test_algoperfs_score_falls_from_the_fastest_to_four_times_that():
    assert algoperf_score(np.array([1, 2.5, 4, np.inf])) == pytest.approx((1 + 0.5) / 4)


def test_the_best_after_some_trials_is_the_running_minimum():
    made = comparison({"a": tuned(0.2, 0.3, trials=30)})
    finals = [trial.trajectory.final() for trial in made.contestants["a"].study.trials[:-1]]
    assert trial_counts(30) == [1, 2, 5, 10, 20, 30]
    found = gains_by_optimizer(made)["a"]
    assert {count: each[0] for count, each in found.after.items()} == {n: min(finals[:n]) for n in trial_counts(30)}
    assert found.confirmed.tolist() == pytest.approx([0.2, 0.3])
