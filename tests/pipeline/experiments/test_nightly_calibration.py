"""The calibration of a nightly sweep's times, and what is said where it cannot be trusted."""

import contextlib
import dataclasses
import itertools
from xml.etree import ElementTree

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from pipeline.config.composition import CONFIG_DIR, compose
from pipeline.experiments.nightly import baseline, checks, speed
from pipeline.experiments.nightly.suite import parse_options
from tests.support.commands import command

SUITE = """
name: mine
repeats: 6
cases:
  small:
    optimizers: [lbfgs]
    overrides: [task=synthetic, task.rows=200, passes=3, search.trials=1]
"""
OWN = ("suite=mine", "baseline=mine.json", "--config-dir", ".")


def with_times(monkeypatch, calibration):
    """Make every operation take one second, and the calibration these times in turn."""
    times = itertools.cycle(calibration)
    monkeypatch.setattr(
        speed, "_fastest_time", lambda work: next(times) if work in speed._calibration_workload() else 1
    )


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "suite").mkdir()
    (tmp_path / "suite/mine.yaml").write_text(SUITE)
    return tmp_path


@pytest.mark.slow
def test_the_calibration_has_one_thread_after_a_solver_has_run_in_a_worker(folder, monkeypatch):
    threads = set()

    def note_threads(work):
        threads.update(library["num_threads"] for library in threadpool_info())
        return 1

    monkeypatch.setattr(speed, "_fastest_time", note_threads)
    done = command("nightly", "update=true", "workers=1", *OWN, cwd=folder)
    assert threads == {1}
    assert done.result["speed_not_judged"] == {}


@pytest.mark.slow
def test_an_unsteady_calibration_gives_no_improvement_and_is_reported(folder, monkeypatch):
    with_times(monkeypatch, [1])
    command("nightly", "update=true", *OWN, cwd=folder)
    with_times(monkeypatch, [1, 1, 4, 4, 4, 4])
    done = command("nightly", *OWN, cwd=folder)
    assert "0 improvements" in done.stdout
    assert "Speed could not be judged in small: the machine was too busy" in done.stdout
    assert [check["outcome"] for check in done.result["checks"] if check["measure"] == "time"] == ["not judged"]
    assert len(ElementTree.parse(done.out / "junit.xml").findall(".//skipped")) == 1
    assert "times may be too short in small" in command("nightly", "update=true", *OWN, cwd=folder).stdout


def test_a_limit_on_threads_that_has_no_effect_is_noticed(monkeypatch):
    with_times(monkeypatch, [1])
    assert not speed._time_against_calibration({"steps": print}).doubt
    monkeypatch.setattr(speed, "threadpool_limits", contextlib.nullcontext)
    with threadpool_limits(2, "blas"):
        assert "BLAS" in speed._time_against_calibration({"steps": print}).doubt


def test_a_slowdown_that_shows_despite_a_bad_calibration_is_a_regression():
    before = baseline.read(CONFIG_DIR / "baselines" / "quick.json")
    case = before.cases["net short epochs"]
    slower = case.relative_seconds | {"objective": 3 * case.relative_seconds["objective"]}
    now = dataclasses.replace(before, cases={"net short epochs": dataclasses.replace(case, relative_seconds=slower)})
    found = checks.compare_with_baseline(parse_options(compose("nightly")).suite, before, now, now.cases)
    outcomes = {check.subject: check.outcome for check in found if check.measure == "time"}
    assert outcomes == dict.fromkeys(slower, "not judged") | {"objective": "regression"}
