import json
from dataclasses import replace

import numpy as np
import pytest

from tests.support.made_up import comparison, contender, judge, noisy


def outcomes(verdict):
    return {(pair.first, pair.second): pair.outcome for pair in verdict.pairs}


def test_a_clear_winner_is_named_with_its_margin():
    verdict = judge(comparison({"sgd": np.arange(10) / 100 + 0.3, "svrg2": [0.2] * 10}))
    assert (verdict.best, verdict.ranking) == ("svrg2", ("svrg2", "sgd"))
    assert verdict.text.startswith("svrg2 is best")
    assert "on 10 of 10 seeds, by a median of 0.14 (interval 0.11 to 0.18)" in verdict.text


def test_overlapping_results_are_no_clear_difference():
    verdict = judge(comparison({"a": noisy(0.2), "b": noisy(0.2, stream=1), "c": noisy(0.4)}))
    assert verdict.best is None
    assert verdict.headline.startswith("No clear difference")
    assert verdict.pair("a", "b").outcome == "unclear"
    assert "clearly beats c." in verdict.text


def test_shared_seeds_show_a_difference_far_smaller_than_the_spread():
    assert judge(comparison({"a": noisy(0.2) + 1e-7, "b": noisy(0.2)})).best == "b"


def test_a_tie_to_rounding_says_who_got_there_first():
    slow, fast = contender([0.2] * 10, arrival=18), contender([0.2 + 1e-12] * 10, arrival=5)
    verdict = judge(comparison({"slow": slow, "fast": fast, "poor": noisy(0.3)}))
    assert outcomes(verdict) == {
        ("fast", "slow"): "faster",
        ("fast", "poor"): "better",
        ("slow", "poor"): "better",
    }
    assert verdict.headline.startswith("fast and slow tie")
    assert "fast clearly gets there first (median passes: fast 5, slow 18)" in verdict.text


def test_identical_runs_tie_and_neither_is_first():
    verdict = judge(comparison({"a": noisy(0.2), "b": noisy(0.2)}))
    assert (outcomes(verdict), verdict.best) == ({("a", "b"): "tie"}, None)
    assert "no clear difference in which gets there first" in verdict.text


def test_diverged_seeds_count_against_an_optimizer():
    verdict = judge(comparison({"bold": [0.1] * 4 + [None] * 6, "safe": noisy(0.3)}))
    (pair,) = verdict.pairs
    assert (pair.first, pair.wins, pair.losses, pair.outcome) == ("safe", 6, 4, "unclear")
    assert "bold diverged on 6 of 10 seeds" in verdict.text
    assert json.loads(json.dumps(verdict.as_json(), allow_nan=False))["pairs"][0]["difference"]["value"] is None


def test_diverging_together_is_not_a_tie():
    verdict = judge(comparison({"a": [None] * 10, "b": [None] * 10}))
    assert outcomes(verdict) == {("a", "b"): "unclear"}
    assert verdict.headline.startswith("No verdict")


def test_the_seed_by_seed_winner_need_not_have_the_best_median():
    steady = np.array([0.1] * 10 + [0.5] * 11)
    erratic = np.array([0.11] * 10 + [0.2] + [0.51] * 10)
    verdict = judge(comparison({"erratic": erratic, "steady": steady}))
    assert (verdict.best, verdict.ranking[0], verdict.pairs[0].wins) == ("steady", "steady", 20)


@pytest.mark.parametrize("seeds", [1, 5])
def test_too_few_seeds_say_so(seeds):
    verdict = judge(comparison({"a": noisy(0.2, seeds), "b": noisy(0.9, seeds)}))
    assert verdict.best is None
    assert "cannot tell 2 optimizers apart. Use seeds=6 or more." in verdict.text


@pytest.mark.parametrize("runs", [1, 10])
def test_a_deterministic_method_stands_for_every_seed(runs):
    assert outcomes(judge(comparison({"gd": [0.3] * runs, "sgd": noisy(0.2)}))) == {("sgd", "gd"): "better"}


def test_an_optimizer_without_a_winner_is_last_and_untested():
    verdict = judge(comparison({"lost": [], "sgd": noisy(0.2)}))
    assert (verdict.ranking, verdict.pairs, verdict.best) == (("sgd", "lost"), (), None)
    assert "nothing to compare" in verdict.headline
    assert "lost has no result" in verdict.text


def test_winners_with_different_l2_are_judged_by_test_accuracy():
    loose = contender(noisy(0.1), l2=1e-6, accuracy=0.90)
    tight = contender(noisy(0.3), l2=1e-2, accuracy=0.95)
    verdict = judge(comparison({"loose": loose, "tight": tight}, criterion="validation_accuracy"))
    assert (verdict.best, verdict.measure) == ("tight", "test_accuracy")
    assert verdict.pairs[0].difference.value == pytest.approx(0.05)
    assert "by a median of 5.00 points" in verdict.text
    assert "objectives are not comparable" in verdict.text


def test_different_l2_without_test_data():
    entries = {name: contender(noisy(0.1), l2=l2, accuracy=None) for name, l2 in (("a", 1e-6), ("b", 1e-2))}
    assert judge(comparison(entries)).headline.startswith("No verdict")
    for name, accuracy in (("a", 0.8), ("b", 0.9)):
        runs = entries[name].reruns
        runs = [replace(run, trajectory=replace(run.trajectory, validation_accuracy=accuracy)) for run in runs]
        entries[name] = replace(entries[name], reruns=tuple(runs))
    verdict = judge(comparison(entries, criterion="validation_accuracy"))
    assert verdict.best == "b"
    assert "no test data" in verdict.text


@pytest.mark.parametrize(
    ("criterion", "best"), [("objective", "deep"), ("auc", "quick"), ("passes_to_target", "quick")]
)
def test_winners_are_judged_on_what_they_were_tuned_for(criterion, best):
    entries = {"deep": contender(noisy(0.2)), "quick": contender(noisy(0.22), arrival=3)}
    assert judge(comparison(entries, criterion=criterion, target=0.25)).best == best


def test_a_much_better_minimum_that_few_seeds_find_is_pointed_out():
    verdict = judge(comparison({"steady": [0.3] * 10, "lucky": [0.31] * 9 + [0.05]}))
    assert "One run reached an objective of 0.05, but no optimizer gets under 0.3" in verdict.text
    assert "luck" not in judge(comparison({"a": noisy(0.2), "b": noisy(0.3)})).text


def test_a_near_miss_asks_for_more_seeds():
    verdict = judge(comparison({"a": [0.2] * 10, "b": [0.21] * 9 + [0.19], "c": [0.22] * 9 + [0.18]}))
    assert verdict.best is None
    assert "More seeds may well separate a from b and c" in verdict.text
