"""Ranking, confirmation, pruning and the verdict on metrics that a loop reports, with no process or store."""

import functools
import itertools
import math
from dataclasses import replace

import numpy as np
import pytest

from pipeline.analysis.metrics import trial_score
from pipeline.analysis.outcomes import RunResult
from pipeline.config.specs import SearchSpec
from pipeline.engines.jobs import Trajectory
from pipeline.report.terminal import format_comparison
from pipeline.search.confirmation import Confirmation, mean_run
from pipeline.search.pruning import pruning_bounds
from pipeline.search.ranking import rank
from tests.long import twins_at_best
from tests.support.made_up import judge
from tests.support.metric_loops import BEST_SCORE, overfitting, reported, simulated_comparison

LAST_SCORE = replace(BEST_SCORE, reduce="last")
PAIR = ("plain", "better")


def run_with(search, **curves):
    """Return the run of a loop that reports these values at the steps 1, 2, …, and nothing in place of a None."""

    def loop(run):
        for step, values in enumerate(zip(*curves.values(), strict=True), 1):
            run.report(step, **{name: value for name, value in zip(curves, values, strict=True) if value is not None})

    return RunResult({}, 0, reported(search, loop))


@pytest.mark.parametrize("name", ["val_score", "auc", "recall@10", "objective"])
@pytest.mark.parametrize(
    ("direction", "reduce", "order"),
    [
        ("maximize", "last", [1, 2, 0]),
        ("maximize", "best", [0, 1, 2]),
        ("minimize", "last", [0, 2, 1]),
        ("minimize", "best", [2, 0, 1]),
    ],
)
def test_trials_are_ranked_in_the_direction_and_at_the_point_asked_for(name, direction, reduce, order):
    search = SearchSpec(metric=name, direction=direction, reduce=reduce)
    curves = [[5, 9, 2], [4, 5, 6], [1, 3, 4], [99, math.nan, 99]]
    trials = [run_with(search, **{name: curve}) for curve in curves]
    assert rank(trials, search, 1e-12) == [*order, 3]
    assert trial_score(trials[3], search) == (-math.inf if direction == "maximize" else math.inf)


def test_other_metrics_are_read_at_the_best_point_or_else_at_the_next():
    curves = {
        "val_score": [1, 3, 3, 2],
        "validation_loss": [4, 5, 6, 7],
        "test_score": [10, 20, 30, 40],
        "test_once": [0, None, None, 50],
        "early": [60, None, None, None],
    }
    trajectory = run_with(BEST_SCORE, **curves).trajectory
    expected = {"val_score": 3, "validation_loss": 5, "test_score": 20, "test_once": 50, "early": 60}
    assert trajectory.last_values() == expected
    assert Trajectory.from_json(trajectory.as_json()).last_values() == expected
    assert trajectory.final("seconds") == trajectory.curves["seconds"][-1]


def test_confirmation_averages_the_best_values_and_not_the_curves():
    peaks_anywhere = itertools.cycle([[9, 0], [0, 9]])

    def run_of(number):
        return run_with(BEST_SCORE, val_score=[6, 6] if number == 0 else next(peaks_anywhere))

    assert trial_score(mean_run([run_of(1), run_of(1)]), BEST_SCORE) == 9
    first_runs = {0: run_of(0), 1: run_of(1)}
    rounds = Confirmation(first_runs, itertools.count(), lambda asked: [run_of(n) for n, _ in asked], BEST_SCORE, 1e-12)
    assert rounds.select(2).number == 1


@pytest.mark.parametrize(("reduce", "medians"), [("last", [7, 4]), ("best", [7, 7])])
def test_the_pruner_compares_with_the_median_of_a_maximized_metric(reduce, medians):
    search = replace(BEST_SCORE, reduce=reduce, pruner="median")
    trials = [run_with(search, val_score=[level, 5 + level, 2 + level, 0]) for level in range(5)]
    assert pruning_bounds(search, 5, trials, last_point=0) == {1: -medians[0], 2: -medians[1]}


def test_the_verdict_is_on_the_test_metric_at_the_best_validation_point():
    comparison = simulated_comparison(PAIR, seed=0, trials=12)
    verdict = judge(comparison)
    assert (verdict.best, verdict.measure, verdict.identical_runs) == ("better", "test_score", ())
    assert "where its val_score is best" in verdict.remarks
    run = comparison.contestants["better"].reruns[0].trajectory
    assert run.final("test_score") == run.curves["test_score"][np.argmax(run.curves["val_score"])]
    assert set(verdict.leaders[2:]) == {"better"}  # though it ends lower
    assert "(%)" not in format_comparison(comparison)
    assert judge(simulated_comparison(PAIR, seed=0, trials=12, search=LAST_SCORE)).best == "plain"


def test_without_a_test_metric_the_verdict_is_called_optimistic():
    verdict = judge(simulated_comparison(PAIR, seed=0, trials=12, loop=functools.partial(overfitting, test=None)))
    assert (verdict.best, verdict.measure) == ("better", "val_score")
    assert "No test_score was reported" in verdict.remarks
    assert "optimistic" in verdict.remarks


def test_judge_by_names_any_metric_and_an_assumed_direction_is_announced():
    loop = functools.partial(overfitting, test="holdout")
    comparison = simulated_comparison(PAIR, seed=0, trials=12, loop=loop, judge_by="holdout")
    assumed = judge(comparison)
    assert (assumed.best, assumed.measure) == ("better", "holdout")
    assert "judge_direction=minimize" in assumed.remarks
    given = judge(replace(comparison, judge_direction="minimize"))
    assert given.best == "plain"
    assert "judge_direction" not in given.remarks
    misspelt = replace(comparison, judge_by="holdot")
    assert judge(misspelt).best is None
    assert "did not report holdot" in judge(misspelt).headline
    assert "'holdout'" in format_comparison(misspelt)


@pytest.mark.slow
def test_twins_on_a_maximized_metric_at_its_best_point_rarely_get_a_winner():
    assert twins_at_best.count_winners(twins_at_best.simulated_verdicts(200)) <= 0.05 * 200
