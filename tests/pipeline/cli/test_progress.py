"""The progress display counts runs and estimates the time left."""

import re
from types import SimpleNamespace

import pytest

from pipeline.cli import progress
from pipeline.cli.progress import ShownProgress
from tasks.messages import format_rough_duration
from tests.support.commands import command
from tests.support.studies import SMALL


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=lambda: clock.now))
    return clock


def work_through(shown, clock, jobs, seconds, lanes=1, is_unplanned=False):
    for _ in range(jobs):
        clock.now += seconds
        shown.advance(lanes, is_unplanned)


def test_compiling_is_named_and_has_no_part_in_the_estimate(clock, capsys):
    shown = ShownProgress()
    shown.expect(20)
    work_through(shown, clock, 1, 1)
    shown.compiling(True)
    work_through(shown, clock, 1, 100)
    shown.compiling(False)
    work_through(shown, clock, 8, 4)
    assert capsys.readouterr().err.splitlines() == [
        "Compiling for this processor. It takes some seconds, and later commands use the result.",
        "2 of 20 runs",
        "9 of 20 runs; about 45 seconds left",
    ]


def test_a_stored_run_is_done_and_has_no_part_in_the_pace(clock, capsys):
    shown = ShownProgress()
    shown.expect(1128)
    shown.skip_runs(1000)
    work_through(shown, clock, 8, 2, lanes=8)
    assert capsys.readouterr().err.splitlines()[-1] == "1048 of 1128 runs; about 20 seconds left"


@pytest.mark.parametrize("first", ["Use fewer figures.", ""])
def test_the_first_advice_stands_even_if_it_is_none(clock, capsys, first):
    shown = ShownProgress()
    shown.advise(first)
    shown.advise("Use fewer trials.")
    shown.expect(13)
    work_through(shown, clock, 3, 30)
    given = re.findall(r"This will take about 5 minutes more\. (.*)", capsys.readouterr().err)
    assert given == ([first] if first else [])


def test_extra_confirmation_rounds_are_counted_separately(clock, capsys):
    shown = ShownProgress()
    shown.expect(4)
    work_through(shown, clock, 2, 1)
    work_through(shown, clock, 3, 1, is_unplanned=True)
    assert capsys.readouterr().err == "2 of 4 runs, and 3 more to separate close finalists; about 2 seconds left\n"


@pytest.mark.parametrize(
    ("seconds", "words"),
    [(0.2, "1 second"), (23, "25 seconds"), (59, "1 minute"), (400, "7 minutes"), (1e4, "3 hours")],
)
def test_times_are_no_more_exact_than_they_are_known(seconds, words):
    assert format_rough_duration(seconds) == words


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("tune", ("optimizer=svrg2",)),
        ("compare", ("optimizers=[sgd,svrg1]", "tasks=[synthetic,digits1]", "tunings=2", "seeds=2")),
    ],
)
@pytest.mark.slow
def test_a_commands_total_never_changes_and_is_reached(tmp_path, monkeypatch, name, words):
    monkeypatch.setattr(ShownProgress, "_show", lambda shown, now: lines.append((shown._done, shown._total)))
    monkeypatch.setattr(ShownProgress, "close", lambda shown: shown._show(0))  # its last run may have been in the store
    lines, small = [], [word for word in SMALL if not word.startswith("task")]
    command(name, *small, *words, cwd=tmp_path)
    assert {total for _, total in lines} == {lines[-1][0]}


def test_a_timeout_promises_no_total(tmp_path, monkeypatch):
    monkeypatch.setattr(progress, "_SECONDS_BETWEEN_LINES", 0)
    said = command("tune", *SMALL, "search.timeout=100", cwd=tmp_path).stderr
    assert re.search(r"^\d+ runs$", said, re.MULTILINE)
    assert " of " not in said


def test_failed_runs_are_counted_but_do_not_set_the_pace(clock, capsys):
    shown = ShownProgress()
    shown.expect(30)
    work_through(shown, clock, 1, 60)
    for _ in range(20):
        clock.now += 1
        shown.advance(1, failed=1)
    assert "left" not in capsys.readouterr().err
    work_through(shown, clock, 2, 50)
    assert capsys.readouterr().err.splitlines()[-1] == "23 of 30 runs; 20 failed; about 7 minutes left"
