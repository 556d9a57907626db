import json
import re
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.made_up import comparison, contestant, judge, noisy, run, tuned


def outcomes(verdict):
    return {(pair.first, pair.second): pair.outcome for pair in verdict.pairs}


def test_a_clear_winner_is_named_with_its_margin():
    verdict = judge(comparison({"sgd": np.arange(10) / 100 + 0.3, "svrg2": [0.2] * 10}))
    assert (verdict.best, verdict.ranking) == ("svrg2", ("svrg2", "sgd"))
    assert verdict.text.startswith("svrg2 is best")
    assert (
        "svrg2 clearly beats sgd; its median final objective is 0.2 against 0.345 for sgd (42% lower)" in verdict.text
    )
    difference = verdict.pairs[0].difference
    assert (difference.value, difference.low, difference.high) == pytest.approx((-0.145, -0.18, -0.11))


def test_a_lead_of_orders_of_magnitude_is_given_by_its_two_values():
    verdict = judge(comparison({"a": [0.002] * 10, "b": [0.9] * 10}))
    assert "its median final objective is 0.002 against 0.9 for b, and" in verdict.text


def test_the_gain_from_tuning_is_given_from_the_default_to_the_tuned_value():
    def with_default(final, default):
        return replace(contestant([final] * 10), at_defaults=(run(default),))

    entries = {"a": with_default(0.2, 0.8), "b": with_default(0.3, 0.25), "c": with_default(0.4, None)}
    remarks = judge(comparison(entries)).remarks
    assert "from 0.8 to 0.2 for a (75% better) and from 0.25 to 0.3 for b (20% worse)." in remarks
    assert "With the default hyperparameters, c diverged or failed." in remarks
    remarks = judge(comparison({"a": with_default(0.2, 0.2 + 1e-15), "b": with_default(0.3, 0.3000003)})).remarks
    assert "from 0.3000003 to 0.3 for b (at most about 0.001% better) and from 0.2 to 0.2 for a (no change)" in remarks


def test_overlapping_results_are_no_clear_difference():
    verdict = judge(comparison({"a": noisy(0.2), "b": noisy(0.2, stream=1), "c": noisy(0.4)}))
    assert verdict.best is None
    assert "with no clear difference from b" in verdict.headline
    assert verdict.pair("a", "b").outcome == "unclear"
    assert "clearly beats c;" in verdict.text


def test_shared_seeds_show_a_difference_far_smaller_than_the_spread():
    assert judge(comparison({"a": noisy(0.2) + 1e-7, "b": noisy(0.2)})).best == "b"


def test_a_tie_to_rounding_says_who_got_there_first():
    slow, fast = contestant([0.2] * 10, arrival=18), contestant([0.2 + 1e-12] * 10, arrival=5)
    verdict = judge(comparison({"slow": slow, "fast": fast, "poor": noisy(0.3)}))
    assert outcomes(verdict) == {
        ("fast", "slow"): "faster",
        ("fast", "poor"): "better",
        ("slow", "poor"): "better",
    }
    assert verdict.headline.startswith("fast and slow tie")
    assert "fast reaches clearly before slow (5 passes against 18)" in verdict.text


def test_identical_runs_tie_and_neither_is_first():
    verdict = judge(comparison({"a": noisy(0.2), "b": noisy(0.2)}))
    assert (outcomes(verdict), verdict.best) == ({("a", "b"): "tie"}, None)
    assert "none of them reaches clearly sooner" in verdict.text


def test_diverged_seeds_count_against_an_optimizer():
    verdict = judge(comparison({"bold": [0.1] * 4 + [None] * 6, "safe": noisy(0.3)}))
    (pair,) = verdict.pairs
    assert (pair.first, pair.wins, pair.losses, pair.outcome) == ("safe", 6, 4, "unclear")
    assert "bold diverged in 6 of 10 fresh runs" in verdict.remarks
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
    assert "cannot tell 2 optimizers apart, so use seeds=6 or more" in verdict.text


@pytest.mark.parametrize("runs", [1, 10])
def test_a_deterministic_method_stands_for_every_seed(runs):
    assert outcomes(judge(comparison({"gd": [0.3] * runs, "sgd": noisy(0.2)}))) == {("sgd", "gd"): "better"}


def test_an_optimizer_without_a_winner_is_last_and_untested():
    verdict = judge(comparison({"lost": [], "sgd": noisy(0.2)}))
    assert (verdict.ranking, verdict.pairs, verdict.best) == (("sgd", "lost"), (), None)
    assert "nothing to compare" in verdict.headline
    assert "lost has no result" in verdict.remarks


def test_winners_with_different_l2_are_judged_by_test_accuracy():
    loose = contestant(noisy(0.1), l2=1e-6, accuracy=0.90)
    tight = contestant(noisy(0.3), l2=1e-2, accuracy=0.95)
    verdict = judge(comparison({"loose": loose, "tight": tight}, criterion="validation_accuracy"))
    assert (verdict.best, verdict.measure) == ("tight", "test_accuracy")
    assert verdict.pairs[0].difference.value == pytest.approx(0.05)
    assert "95.00% against 90.00% for loose (5.00 percentage points higher)" in verdict.text
    assert "objectives are not comparable" in verdict.remarks


def test_different_l2_without_test_data():
    entries = {name: contestant(noisy(0.1), l2=l2, accuracy=None) for name, l2 in (("a", 1e-6), ("b", 1e-2))}
    assert judge(comparison(entries)).headline.startswith("No verdict")
    for name, accuracy in (("a", 0.8), ("b", 0.9)):
        runs = entries[name].reruns
        runs = [replace(old, trajectory=replace(old.trajectory, validation_accuracy=accuracy)) for old in runs]
        entries[name] = entries[name].with_reruns(tuple(runs))
    verdict = judge(comparison(entries, criterion="validation_accuracy"))
    assert verdict.best == "b"
    assert "no test data" in verdict.remarks


@pytest.mark.parametrize(
    ("criterion", "best"), [("objective", "deep"), ("auc", "quick"), ("passes_to_target", "quick")]
)
def test_winners_are_judged_on_what_they_were_tuned_for(criterion, best):
    entries = {"deep": contestant(noisy(0.2)), "quick": contestant(noisy(0.22), arrival=3)}
    assert judge(comparison(entries, criterion=criterion, target=0.25)).best == best


def test_a_much_better_minimum_that_few_seeds_find_is_pointed_out():
    verdict = judge(comparison({"steady": [0.3] * 10, "lucky": [0.31] * 9 + [0.05]}))
    assert "One run reached an objective of 0.05, but the best median of any optimizer is 0.3." in verdict.remarks
    assert "One run reached" not in judge(comparison({"a": noisy(0.2), "b": noisy(0.3)})).remarks


def test_an_unclear_pair_gets_its_interval_in_words():
    verdict = judge(comparison({"a": [0.2] * 10, "b": [0.21] * 9 + [0.19], "c": [0.22] * 9 + [0.18]}))
    assert verdict.best is None
    assert "a could be up to 4.8% better or worse than b; up to 9.1% better or worse than c" in verdict.remarks


def test_no_loss_is_said_to_be_more_than_100_percent_better():
    verdict = judge(comparison({"a": [0.01] * 6 + [0.3] * 4, "b": [0.3] * 4 + [0.02] * 6}))
    assert "a could be up to 0.29 better or up to 0.28 worse than b" in verdict.remarks


def test_one_lucky_tuning_wins_on_every_seed_and_not_across_tunings():
    lucky, usual = [0.20, 0.23, 0.25, 0.27, 0.29, 0.31, 0.33], [0.22, 0.24, 0.26, 0.28, 0.30, 0.32, 0.21]
    once = judge(comparison({"a": [lucky[0]] * 10, "b": [usual[0]] * 10}, command=("compare", "tunings=1", "--flag")))
    assert (once.scope, once.best) == ("settings", "a")
    assert "only for the selected hyperparameters" in once.headline
    assert once.remarks.endswith("run: compare tunings=6 --flag")
    often = judge(comparison({"a": tuned(*lucky), "b": tuned(*usual)}))
    assert (often.scope, often.best) == ("optimizers", None)
    assert "selected hyperparameters" not in often.text


def test_a_lead_in_every_tuning_is_clear_if_there_are_enough():
    def verdict(tunings):
        return judge(comparison({"a": tuned(*noisy(0.2, tunings)), "b": tuned(*noisy(0.3, tunings))}))

    assert verdict(4).best == "a"
    assert verdict(3).best is None
    assert "3 tunings cannot tell 2 optimizers apart, so use tunings=4 or more" in verdict(3).headline


def test_failures_that_the_median_hides_are_counted():
    verdict = judge(comparison({"a": tuned(*[[0.2, 0.2, None]] * 7), "b": tuned(*noisy(0.3, 7))}))
    assert verdict.best == "a"
    assert "a was unsuccessful in 7 of its 21 runs" in verdict.text


def test_no_optimizer_is_best_among_those_that_learned_nothing():
    entries = {"a": tuned(*noisy(0.2, 7)), "b": tuned(*noisy(0.3, 7))}
    verdict = judge(comparison(entries, largest_class_share=0.9, advice="Do this."))
    assert (verdict.best, outcomes(verdict)) == (None, {("a", "b"): "unclear"})
    assert verdict.text.startswith("In most runs, every optimizer does no better than always predicting the majority")
    assert verdict.text.endswith("so none is named best. Do this.")
    assert judge(comparison(entries, largest_class_share=0.89)).best == "a"

    entries["a"] = tuned(*noisy(0.2, 7), accuracy=0.95)
    verdict = judge(comparison(entries, largest_class_share=0.9))
    assert verdict.best == "a"
    assert verdict.headline.startswith("In most of its runs, b does no better")


@pytest.mark.parametrize(("accuracy", "differs"), [(0.9, False), (0.901, False), (0.95, True)])
def test_accuracy_differs_only_beyond_the_noise_of_the_test_set(accuracy, differs):
    entries = {"a": tuned(*noisy(0.2, 7), accuracy=accuracy), "b": tuned(*noisy(0.3, 7))}
    verdict = judge(comparison(entries, test_rows=1000, largest_class_share=0.5))
    assert verdict.accuracy_differs == ("test accuracy differs" in verdict.text) == differs
    assert "the majority-class baseline is 50.00%" in verdict.text


def test_the_third_sentence_says_who_leads_at_which_budget():
    verdict = judge(comparison({"quick": tuned(*[0.25] * 7, arrival=2), "deep": tuned(*[0.2] * 7)}))
    # 0.2 + 0.8·(1 − p/20)⁴ is 0.25 at pass 10, where the two tie.
    assert verdict.leaders == ("quick",) * 9 + (None,) + ("deep",) * 10
    assert verdict.sentences[2] == (
        "In these runs, tuned for 20 passes, quick has the lowest median objective up to pass 9, "
        "and usually deep after that."
    )
    assert re.search(r"best on a shorter budget.* add budgets=\[[45],\d+,(\d+,)?20,40\]\.", verdict.remarks)


@settings(max_examples=150)
@given(st.data(), st.sampled_from([1, 2, 7]), st.integers(1, 4), st.sampled_from([None, 0.5, 0.9]))
def test_any_verdict_is_three_whole_sentences_at_most(data, tunings, optimizers, share):
    def entry():
        finals = st.lists(st.sampled_from([0.2, 0.21, 0.5, None]), min_size=7, max_size=7)
        options = {"accuracy": data.draw(st.sampled_from([0.9, 0.95])), "arrival": data.draw(st.sampled_from([3, 20]))}
        return tuned(*(data.draw(finals) for _ in range(tunings)), **options)

    entries = {f"Opt{number}": entry() for number in range(optimizers)}
    verdict = judge(comparison(entries, largest_class_share=share, advice="Try that." if share else ""))
    assert len(verdict.sentences) == len(re.findall(r"\.(?: |$)", verdict.text)) <= 3
    assert all(sentence[0].isupper() and sentence.endswith(".") for sentence in verdict.sentences)
    assert not re.search(r"\b(nan|inf|None)\b|  ", verdict.text)


@pytest.mark.parametrize(("theirs", "is_told"), [(0.4, True), (0.6, False), (0.5, False)])
def test_the_first_sentence_says_when_the_test_loss_disagrees(theirs, is_told):
    made = comparison({"a": noisy(0.1), "b": noisy(0.2)})
    for name, loss in {"a": 0.5, "b": theirs}.items():
        for rerun in made.contestants[name].reruns:
            rerun.trajectory.curves["test_loss"] = np.full(len(rerun.trajectory.curves["objective"]), loss)
    headline = judge(made).headline
    assert ("on the training objective, but b has the lower test loss (0.4 against 0.5)" in headline) == is_told
    assert ("a is best on final objective" in headline) != is_told
