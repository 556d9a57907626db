"""Checks keep to their time. The loops here return at once, and a simulated clock makes them slow."""

import dataclasses
from concurrent.futures import Future

import numpy as np
import pytest

from pipeline.config.composition import compose
from pipeline.config.specs import parse_run
from pipeline.engines.attempts import run_catching_failures
from pipeline.engines.jobs import Timing
from pipeline.workflows import checking
from pipeline.workflows.session import SessionOptions
from tasks.load import load

WORLD = {}  # what the loops read


def epochs(run, count):
    for step in range(1, count + 1):
        factor = WORLD["factor"] if step >= WORLD["from_step"] else 1
        noise = 1 + WORLD["noise"] * WORLD["random"].normal()
        run.report(step, objective=factor * noise * np.pi / step)


def batches(run, count):
    """Each batch reports under its epoch's number, and the validation loss comes only at the end."""
    for step in range(1, count + 1):
        for batch in range(1, 4):
            run.report(step, objective=WORLD["factor"] * np.pi / (step + batch))
    run.report(count, validation_loss=1.0)


class SlowSession:
    """A session, and its executor, on which each evaluation point takes so many seconds."""

    def __init__(self, seconds_per_point, verify="auto"):
        self.options = SessionOptions(verify=verify)
        self.executor = self
        self.seconds_per_point = seconds_per_point
        self.seconds = 0.0

    def submit(self, problem, job):
        (trajectory,) = run_catching_failures(problem, job)
        seconds = self.seconds_per_point * np.arange(1.0, len(trajectory.curves["objective"]) + 1)
        curves = trajectory.curves | ({"seconds": seconds} if trajectory.is_reported else {})
        self.seconds += seconds[-1]
        future = Future()
        future.set_result([dataclasses.replace(trajectory, curves=curves, timing=Timing(0, seconds[-1]))])
        return future


@pytest.fixture(autouse=True)
def _unchanged_world():
    WORLD.update(factor=1.0, from_step=1, noise=0.0, random=np.random.default_rng(0))


@pytest.fixture
def stored():
    """Return a function that gives a problem and its stored runs."""

    def make(points, seconds_per_point, runs=2, loop="epochs", metric="objective"):
        overrides = [f"task.loop={{_target_:{__name__}.{loop},count:{points}}}", "optimizer=sgd"]
        spec = parse_run(compose("train", overrides))
        problem = load(spec.task)
        job = spec.job([{"alpha": 0.1}], pruning_metric=metric)
        session = SlowSession(seconds_per_point)
        return problem, {f"trial {number}": (job, session.submit(problem, job).result()[0]) for number in range(runs)}

    return make


@pytest.mark.parametrize(
    ("points", "seconds_per_point", "runs", "allowed"),
    [(100, 36, 2, 360), (10, 360, 2, 360), (10, 3, 2, 60), (30, 2, 12, 60), (1, 20, 12, 60)],
)
def test_a_slow_study_is_checked_within_its_time_and_a_change_is_caught(
    stored, points, seconds_per_point, runs, allowed
):
    problem, check_runs = stored(points, seconds_per_point, runs)
    session = SlowSession(seconds_per_point)
    result = checking.check(session, problem, check_runs, is_sole_study=True)
    assert 0 < session.seconds <= allowed
    assert result.state == "agrees"
    assert "verify=true" in result.message
    WORLD["factor"] = 1.01
    assert checking.check(SlowSession(seconds_per_point), problem, check_runs).state == "changed"


def test_a_slow_noisy_study_is_kept_within_its_time_and_a_change_is_caught(stored):
    WORLD["noise"] = 0.02
    problem, check_runs = stored(100, 36)
    for factor, state in [(1.0, "agrees")] * 5 + [(0.7, "changed")] * 5:
        WORLD["factor"] = factor
        session = SlowSession(36)
        assert checking.check(session, problem, check_runs, is_sole_study=True).state == state
        assert session.seconds <= 1.1 * 360


def test_the_studies_of_a_command_share_its_time(stored):
    problem, check_runs = stored(20, 2)
    session = SlowSession(2)
    states = [checking.check(session, problem, check_runs).state for _ in range(40)]
    assert session.seconds <= 1.1 * 60
    assert states[:12] == ["agrees"] * 12
    assert states[-1] == "unknown"


def test_a_slow_run_that_reports_only_at_its_end_is_not_checked_and_that_is_said(stored):
    problem, check_runs = stored(1, 3600)
    session = SlowSession(3600)
    result = checking.check(session, problem, check_runs, is_sole_study=True)
    assert (result.state, session.seconds) == ("unknown", 0)
    assert "could not be checked" in result.message


def test_a_late_change_is_seen_in_a_fast_study_and_with_verify_true(stored):
    fast, slow = stored(20, 0.5), stored(20, 100)
    WORLD.update(factor=1.01, from_step=20)
    assert checking.check(SlowSession(0.5), *fast, is_sole_study=True).state == "changed"
    assert checking.check(SlowSession(100), *slow).state == "agrees"
    assert checking.check(SlowSession(100, verify=True), *slow).state == "changed"
    assert checking.check(SlowSession(0.5), *stored(20, 0.5)).message == ""


def test_a_run_that_has_become_fast_is_checked_to_its_end(stored):
    problem, check_runs = stored(20, 10)
    WORLD.update(factor=1.01, from_step=20)
    assert checking.check(SlowSession(0.01), problem, check_runs).state == "changed"


def test_a_pause_in_a_stored_run_does_not_count_as_its_length(stored):
    problem, check_runs = stored(100, 3)
    paused = {name: (job, dataclasses.replace(run, timing=Timing(0, 86400))) for name, (job, run) in check_runs.items()}
    session = SlowSession(3)
    assert checking.check(session, problem, paused).state == "agrees"
    assert session.seconds <= 60


def test_a_loop_is_stopped_without_its_tuned_metric_and_not_judged_by_half_a_step(stored):
    problem, check_runs = stored(100, 2, loop="batches", metric="validation_loss")
    # Its first report comes at once, and its last epoch follows the first report for that epoch.
    check_runs = {
        name: (job, dataclasses.replace(run, curves=run.curves | {"seconds": run.curves["seconds"] - 2}))
        for name, (job, run) in check_runs.items()
    }
    session = SlowSession(2)
    assert checking.check(session, problem, check_runs).state == "agrees"
    assert session.seconds <= 60
    WORLD["factor"] = 1.01
    assert checking.check(SlowSession(2), problem, check_runs).state == "changed"


@pytest.mark.slow
@pytest.mark.parametrize("was_timed", [True, False])
def test_a_slow_run_of_an_engine_is_checked_over_its_first_points(was_timed):
    spec = parse_run(compose("train", ["task=synthetic", "task.rows=40", "passes=40", "optimizer=gd", "engine=torch"]))
    problem = load(spec.task)
    job, other_job = (spec.job([{"alpha": alpha, "l2": 1e-4}]) for alpha in (0.1, 0.11))
    (run,) = SlowSession(10).submit(problem, job).result()
    run = run if was_timed else dataclasses.replace(run, timing=None)
    session = SlowSession(10)
    assert checking.check(session, problem, {"a run": (job, run)}).state == "agrees"
    assert session.seconds <= 60
    assert checking.check(SlowSession(10), problem, {"a run": (other_job, run)}).state == "changed"
