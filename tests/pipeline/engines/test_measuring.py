"""Tests that an evaluation gives the same bits when it is put off, or shares a snapshot's sweep over the data."""

import dataclasses

import pytest
from numpy.testing import assert_array_equal

from pipeline.engines import measuring
from pipeline.engines.linear.engine import LinearEngine
from pipeline.engines.trajectories import run
from tests.support.problems import job_of, linear_problem


def assert_same(actual, expected):
    """Assert that two lists of trajectories have the same states and curves, apart from the seconds."""
    for one, other in zip(actual, expected, strict=True):
        assert (one.state, one.curves.keys()) == (other.state, other.curves.keys())
        for name in one.curves.keys() - {"seconds"}:
            assert_array_equal(one.curves[name], other.curves[name])
        assert len({len(curve) for curve in one.curves.values()}) == 1


def run_evaluating_at_once(monkeypatch, problem, job):
    """Run the job with each point evaluated at once, in a separate sweep."""
    with monkeypatch.context() as patch:
        patch.setattr("pipeline.engines.trajectories.make_evaluator", lambda kind, *rest: measuring.Evaluator(*rest))
        patch.setattr(LinearEngine, "expect_snapshot", lambda engine: None)
        return run(problem, job)


@pytest.mark.parametrize("method", ["sgd", "svrg2"])
@pytest.mark.parametrize("passes", [1, 7, 8, 21])
def test_a_lone_trial(monkeypatch, method, passes):
    problem, job = linear_problem(rows=300), job_of(method, passes=passes)
    assert_same(run(problem, job), run_evaluating_at_once(monkeypatch, problem, job))


def test_trials_that_diverge_end_at_the_same_pass_alone_and_in_a_bundle(monkeypatch):
    problem, job = linear_problem(loss="squared", rows=300), job_of("svrg1", passes=30, detailed=False)
    lanes = tuple(dataclasses.replace(job.lanes[0], alpha=1.6**power) for power in range(4, 12))
    expected = run_evaluating_at_once(monkeypatch, problem, dataclasses.replace(job, lanes=lanes))
    assert len({len(each.curves["objective"]) for each in expected}) > 2
    assert_same(run(problem, dataclasses.replace(job, lanes=lanes)), expected)
    assert_same([run(problem, dataclasses.replace(job, lanes=(lane,)))[0] for lane in lanes], expected)


def test_a_snapshot_that_was_measured_takes_no_sweep_of_its_own(monkeypatch):
    problem, job = linear_problem(), job_of("svrg1", passes=10, detailed=False, epoch_length=1)
    sweeps, sweep = [], LinearEngine._loss_gradient
    monkeypatch.setattr(LinearEngine, "_loss_gradient", lambda *given: (sweeps.append(len(given)), sweep(*given)))
    run(problem, dataclasses.replace(job, lanes=job.lanes * 8))
    assert sweeps == [4] * 5  # each with the loss
