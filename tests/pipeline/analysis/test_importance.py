"""Importances, on trials that follow a formula in which each hyperparameter's part is known."""

import dataclasses

import numpy as np
import pytest

from pipeline.analysis.importance import estimate_importances
from pipeline.analysis.metrics import OBJECTIVE
from pipeline.analysis.search_ranges import SearchRange
from tests.long.importances import PROBLEMS, search_with_tpe, shares_of
from tests.support.made_up_studies import UNIT, sample, trial

RANGES = {"idle": UNIT, "a": UNIT, "b": UNIT, "kind": SearchRange(choices=("x", None, [1, 2]))}


def shares(formula, count=60, score=OBJECTIVE):
    trials = [trial(params, formula(params)) for params in sample(RANGES, count)]
    return estimate_importances(trials, list(RANGES), score).shares


def test_the_shares_of_a_linear_function_are_those_of_its_variance():
    found = shares(lambda params: 2 * params["a"] + params["b"], count=100)
    assert found == {"a": pytest.approx(0.8, abs=0.07), "b": pytest.approx(0.2, abs=0.07), "idle": 0, "kind": 0}
    assert list(found)[:2] == ["a", "b"]


def test_hyperparameters_that_matter_only_together_are_found():
    found = shares(lambda params: (params["a"] - 0.5) * (params["b"] - 0.5))
    assert min(found["a"], found["b"]) > 0.35


def test_a_choice_can_matter_most():
    assert shares(lambda params: (params["kind"] is None) + 0.3 * params["a"])["kind"] > 0.7  # 0.97 unclipped


def test_neither_the_unit_nor_the_direction_of_the_metric_matters():
    def plain(params):
        return 2 * params["a"] + params["b"]

    maximized = dataclasses.replace(OBJECTIVE, higher_is_better=True)
    assert shares(lambda params: 5 - 1e-6 * plain(params), score=maximized) == pytest.approx(shares(plain))


@pytest.mark.parametrize("ending", ["diverged", ValueError("no")])
def test_trials_without_a_result_do_not_swamp_the_others(ending):
    assert shares(lambda params: ending if params["b"] > 0.5 else params["a"])["a"] == 1


@pytest.mark.parametrize("bound", [0.93, 0.6])
def test_huge_values_do_not_swamp_the_others(bound):
    assert shares(lambda params: 1e200 if params["b"] > bound else params["a"])["a"] > 0.3


def test_pruned_trials_count_as_bad_ones():
    assert shares(lambda params: "pruned" if params["a"] > 0.3 else 100.0)["a"] == 1


@pytest.mark.parametrize("depth_matters", [False, True])
def test_a_conditional_hyperparameter_gets_no_credit_for_its_condition(depth_matters):
    trials = []
    for params in sample({"kind": SearchRange(choices=("tree", "line")), "a": UNIT, "depth": UNIT}, 60):
        if params["kind"] == "line":
            del params["depth"]
        outcome = 2.0 * (params["kind"] == "tree") + 0.3 * params["a"] + depth_matters * params.get("depth", 0)
        trials.append(trial(params, outcome))
    found = estimate_importances(trials, ["depth", "never", "a", "kind"], OBJECTIVE).shares
    assert next(iter(found)) == "kind"
    assert (found["depth"] > 0, found["never"]) == (depth_matters, 0)


def test_noise_and_a_constant_give_nothing_any_importance():
    random = np.random.default_rng(1)
    assert not any(shares(lambda _: random.normal()).values())
    assert shares(lambda _: 1.0) == dict.fromkeys(RANGES, 0.0)


def test_too_few_distinct_results_give_no_importances():
    trials = [trial(params, params["a"]) for params in sample(RANGES, 11)]
    diverged = [trial(params, "diverged") for params in sample(RANGES, 20, seed=1)]
    found = estimate_importances(3 * trials + diverged, list(RANGES), OBJECTIVE)
    assert (found.shares, found.trials, found.trials_needed) == ({}, 11, 12)


@pytest.mark.slow
@pytest.mark.parametrize("problem", ["bowl", "ridge", "conditional"])
def test_tpe_lends_no_importance_to_what_has_no_effect(problem):
    found = shares_of(search_with_tpe(PROBLEMS[problem], trials=48, seed=0))
    assert found["a"] > 0
    assert not any(share for name, share in found.items() if name.startswith("idle"))
