"""Verdicts on runs that ignore their seed, lack a metric, or fail on every fresh seed."""

from dataclasses import replace

import numpy as np
import pytest

from pipeline.report.failures import why_comparison_failed, why_tuning_failed
from pipeline.report.notes import comparison_outcome
from pipeline.report.overall import CrossTaskSummary
from pipeline.report.standings import Standings
from pipeline.report.terminal import format_comparison
from tests.support.made_up import (
    PASSES,
    comparison,
    contestant,
    crashing,
    judge,
    noisy,
    tuned,
    unaffected_by_seeds,
    with_trajectories,
)


def leaving_generators(entry, torch_state):
    def change(run):
        return replace(run.trajectory, generator_states={"numpy": str(run.seed), "torch": torch_state(run.seed)})

    return with_trajectories(entry, change)


def self_seeded(entry):
    return leaving_generators(entry, lambda _: "the same")


def as_loop(made):
    steps = tuple(range(PASSES + 1))
    return replace(made, budget=made.budget.from_reported_steps(steps))


def far_apart(tunings=6):
    return {"a": tuned(*noisy(0.2, tunings)), "b": tuned(*noisy(0.3, tunings, 1))}


@pytest.mark.parametrize("seeding", ["a", "b", "ab"])
@pytest.mark.parametrize("entries", [far_apart(), {"a": contestant(noisy(0.2)), "b": contestant(noisy(0.3))}])
def test_a_loop_that_seeds_itself_gets_no_winner(entries, seeding):
    made = comparison({name: self_seeded(entry) if name in seeding else entry for name, entry in entries.items()})
    verdict = judge(made)
    assert (verdict.best, verdict.pairs, verdict.self_seeded, verdict.has_error_rate) == (None, (), ("torch",), False)
    assert "ignores run.seed and sets its own seed for torch" in verdict.headline
    assert "run.seed" in comparison_outcome(Standings.of(made))
    assert not any(words in format_comparison(made) for words in ("clearly", "error rate", "confidence"))


def test_generators_that_follow_the_seed_are_no_objection():
    verdict = judge(comparison({name: leaving_generators(entry, str) for name, entry in far_apart().items()}))
    assert (verdict.best, verdict.self_seeded, verdict.identical_runs) == ("a", (), ())
    assert "at most 5%" in verdict.remarks


def test_more_tunings_are_not_spent_on_a_loop_that_seeds_itself():
    close = {"a": tuned(*noisy(0.2, 6)), "b": tuned(*noisy(0.2, 6, 1))}
    assert judge(comparison(close, looks=(6,))).in_the_running
    assert not judge(comparison(close | {"a": self_seeded(close["a"])}, looks=(6,))).in_the_running


@pytest.mark.parametrize("entries", [far_apart(), {"a": contestant([0.2] * 10), "b": contestant([0.3] * 10)}])
def test_identical_runs_keep_their_winner_and_lose_the_error_rate(entries):
    made = comparison({name: unaffected_by_seeds(entry) for name, entry in entries.items()})
    verdict = judge(made)
    assert (verdict.best, verdict.identical_runs) == ("a", ("a", "b"))
    assert "; the seeds changed nothing" in verdict.headline
    assert "the seeds changed nothing" in comparison_outcome(Standings.of(made))
    assert not any(words in format_comparison(made) for words in ("5%", "clearly beats", "confidence"))


def test_one_deterministic_contestant_keeps_the_error_rate_only_if_it_is_built_in():
    made = comparison({"gd": unaffected_by_seeds(contestant([0.2] * 10)), "sgd": noisy(0.3)})
    for verdict, has_rate in ((judge(made), True), (judge(as_loop(made)), False)):
        assert verdict.best == "gd"
        assert "the seeds changed nothing for gd;" in verdict.headline
        assert ("at most 5%" in verdict.remarks) == has_rate


def test_across_tasks_a_self_seeded_one_is_left_out_and_identical_runs_are_named():
    def table(task, change):
        return Standings.of(comparison({name: change(entry) for name, entry in far_apart().items()}, task=task))

    plain = table("plain", lambda entry: entry)
    seeded = table("seeded", self_seeded)
    summary = CrossTaskSummary([plain, seeded, table("fixed", unaffected_by_seeds)])
    assert (summary.overall.best, summary.overall.left_out) == ("a", {"seeded": "self_seeded"})
    assert summary.statement.headline == (
        "On the 2 of these 3 tasks that can be ranked, a is best; the seeds changed nothing on fixed."
    )
    assert "5%" not in " ".join(summary.statement.remarks)
    assert CrossTaskSummary([seeded, table("again", self_seeded)]).statement.headline.startswith("No verdict")


@pytest.mark.parametrize("kind", ["loss", "accuracy"])
@pytest.mark.parametrize(("seeds_with_test", "who"), [((), "b"), ((0,), "some runs of b")])
def test_a_metric_that_one_contestant_lacks_does_not_decide(kind, seeds_with_test, who):
    def reporting(value, seeds):
        def change(run):
            curves = run.trajectory.curves | {f"validation_{kind}": np.full(PASSES + 1, value)}
            if run.seed in seeds:
                curves[f"test_{kind}"] = np.full(PASSES + 1, value)
            return replace(run.trajectory, curves=curves, **{f"validation_{kind}": value})

        return with_trajectories(contestant(noisy(0.2), accuracy=None), change)

    worse, better = (0.8, 0.6) if kind == "loss" else (0.6, 0.8)
    entries = {"a": reporting(worse, range(10)), "b": reporting(better, seeds_with_test)}
    verdict = judge(comparison(entries, criterion=f"validation_{kind}"))
    assert (verdict.best, verdict.measure) == ("b", f"validation_{kind}")
    assert f"The test {kind} is not used, because {who} did not report it." in verdict.remarks
    assert "test" not in verdict.text


def test_errors_on_every_fresh_seed_are_no_defeat_and_no_recommendation():
    made = comparison({"a": noisy(0.3), "b": crashing(contestant(noisy(0.2)))})
    verdict = judge(made)
    assert (verdict.best, made.contestants["b"].params, why_comparison_failed(made)) == (None, None, None)
    assert "b has no result: the selected ones failed on all 10 fresh seeds" in verdict.remarks
    assert "disk full" in verdict.remarks
    assert "b          none to recommend" in format_comparison(made)
    tables = [Standings.of(replace(made, task=task)) for task in "xy"]
    assert list(CrossTaskSummary(tables).overall.mean_ranks) == ["a"]


def test_divergence_on_every_fresh_seed_is_a_defeat_and_no_recommendation():
    made = comparison({"a": noisy(0.3), "b": [None] * 10})
    assert (judge(made).best, made.contestants["b"].params) == ("a", None)
    assert "diverged on all 10 fresh seeds" in why_tuning_failed(made.contestants["b"].chosen)
    assert why_tuning_failed(contestant([None] * 9 + [0.2]).chosen) is None
    assert "for any optimizer" in why_comparison_failed(comparison({"a": [], "b": [None] * 10}))
