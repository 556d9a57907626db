"""A command says how many runs it will take, and keeps to a time limit without changing what it ends with."""

import json
import re
import time
from collections import Counter

import pytest

from tests.support.commands import command
from tests.support.loop_tasks import loop_words
from tests.support.simulated_time import SECONDS_PER_RUN, Simulation

pytestmark = pytest.mark.slow
UNIT = {"low": 0.0, "high": 1.0}
PLANE = {"x": UNIT, "y": UNIT}


@pytest.fixture
def simulation(monkeypatch):
    return Simulation(monkeypatch)


def bowl_words(folder, space=PLANE, **arguments):
    words = loop_words(folder, {"a": space, "b": space}, _target_="tests.support.simulated_time.bowl", **arguments)
    return [*words[:-1], "task=mine", "workers=1"]


def run_command(name, words, folder, expect=0):
    keys = [word for word in words if "=" in str(word)]
    return command(name, *keys, *(word for word in words if word not in keys), cwd=folder, expect=expect)


def limit_of(runs):
    return f"time_limit={runs * SECONDS_PER_RUN}"


def findings(result):
    """Return a result.json without what differs between two stores."""
    if isinstance(result, dict):
        return {key: findings(value) for key, value in result.items() if not re.search("run_id|seconds|^dir$", key)}
    return [findings(value) for value in result] if isinstance(result, list) else result


def announced(done):
    least, most = re.search(r"Planned: (\d+)(?: to (\d+))? runs", done.stderr).groups()
    return int(least), int(most or least)


PAIR = ["optimizers=[a,b]", "seeds=4", "search.trials=6"]


@pytest.mark.parametrize(
    ("name", "keys"), [("tune", ["optimizer=a", "search.trials=24"]), ("compare", [*PAIR, "tunings=3"])]
)
@pytest.mark.parametrize(("noise", "end"), [(0, 0), (1000, 1)])
def test_a_steady_loop_takes_the_least_runs_and_a_noisy_one_the_most(simulation, tmp_path, name, keys, noise, end):
    done = run_command(name, [*keys, *bowl_words(tmp_path, noise=noise)], tmp_path)
    assert len(simulation.runs) == announced(done)[end]


def test_the_range_allows_for_repeated_trials_and_for_added_tunings(simulation, tmp_path):
    few_values = {"x": {"low": 0, "high": 30, "integer": True}}
    done = run_command("tune", ["optimizer=a", "search.trials=30", *bowl_words(tmp_path, few_values)], tmp_path)
    least, most = announced(done)
    assert least <= len(simulation.runs) < 30 + 3 + 7 < most

    simulation.runs.clear()
    keys = [*PAIR, "search.trials=2", "tunings=auto", "max_tunings=5"]
    done = run_command("compare", [*keys, *bowl_words(tmp_path, noise=1000)], tmp_path)
    assert done.result["verdict"]["looks"] == [4, 5]
    assert len(simulation.runs) == announced(done)[1]


def test_a_limit_leaves_time_for_confirmation_and_fresh_seeds(simulation, tmp_path):
    keys = ["optimizer=a", "search.trials=200", limit_of(60)]
    done = run_command("tune", [*keys, *bowl_words(tmp_path, noise=1000)], tmp_path)
    trials = len(done.result["trials"])
    assert 40 <= len(simulation.runs) <= 60
    assert f"time_limit ended the study after {trials} of 200 trials" in done.stderr
    assert len(done.result["confirmed"]["chosen_on"]) > 2
    assert len(done.result["confirmed"]["seeds"]) == trials // 4


def test_a_limit_that_suffices_leaves_nothing_out(simulation, tmp_path):
    done = run_command("tune", ["optimizer=a", "search.trials=48", limit_of(70), *bowl_words(tmp_path)], tmp_path)
    assert len(simulation.runs) == 48 + 6 + 10
    assert "time_limit" not in done.stderr


@pytest.mark.parametrize(
    ("name", "keys", "runs"),
    [
        ("tune", ["optimizer=a", "search.trials=8"], 16),
        ("compare", [*PAIR, "search.trials=2", "tunings=2"], 90),
        ("compare", [*PAIR, "search.trials=2", "search.finalists=0", "tunings=auto", "max_tunings=5"], 62),
    ],
)
def test_the_same_command_goes_on_to_the_result_of_an_unlimited_one(simulation, tmp_path, name, keys, runs):
    words = [*keys, "verify=false", *bowl_words(tmp_path, noise=1000)]
    unlimited = run_command(name, words, tmp_path / "unlimited").result
    runs_by_command = []
    while len(runs_by_command) < 12:
        simulation.runs.clear()
        done = run_command(name, [*words, limit_of(runs)], tmp_path / "limited")
        runs_by_command.append(len(simulation.runs))
        if "time_limit" not in done.stderr + done.stdout:
            break
    assert len(runs_by_command) > 1
    assert runs_by_command[0] <= runs
    assert findings(done.result) == findings(unlimited)


def test_a_limit_does_not_change_the_trials_of_a_space_that_is_searched_whole(simulation, tmp_path):
    words = ["optimizer=a", "search.trials=20", *bowl_words(tmp_path, {"x": {"choices": list(range(14))}})]
    cut = run_command("tune", [*words, limit_of(10)], tmp_path / "cut").result["trials"]
    whole = run_command("tune", words, tmp_path / "whole").result["trials"]
    assert 2 < len(cut) < len(whole)
    assert findings(cut) == findings(whole[: len(cut)])


def test_optimizers_and_tasks_get_equal_shares_and_the_report_says_what_is_missing(simulation, tmp_path):
    words = bowl_words(tmp_path, noise=1000)
    task = json.loads((tmp_path / "conf/task/mine.yaml").read_text())
    (tmp_path / "conf/task/other.yaml").write_text(json.dumps(task | {"name": "other"}))
    keys = ["optimizers=[a,b]", "tasks=[mine,other]", "search.trials=100", limit_of(80)]
    done = run_command("compare", [*keys, *(word for word in words if word != "task=mine")], tmp_path)
    shares = Counter(run[:2] for run in simulation.runs)
    assert sum(shares.values()) <= 80
    for name, result in done.result["tasks"].items():
        assert 15 <= shares[name, "a"] == shares[name, "b"]
        ((trials, seeds),) = {(each["trial_count"], len(each["seeds"])) for each in result["optimizers"].values()}
        remarks = " ".join(result["verdict"]["remarks"])
        assert f"time_limit cut every tuning to {trials} of its 100 trials" in remarks
        assert f"time_limit cut every optimizer to {seeds} of its 10 fresh seeds" in remarks


def sleeping(run, fast_below):
    time.sleep(0 if run.settings["x"] < fast_below else 600)
    run.report(1, objective=run.settings["x"])


def test_a_run_that_outlasts_the_limit_is_stopped(tmp_path):
    """The loop would sleep for ten minutes. With no trial there is no result, and with one there is."""
    words = loop_words(tmp_path, {"a": {"x": UNIT}}, _target_=f"{__name__}.sleeping", fast_below=0.01)
    keys = ["optimizer=a", "workers=1"]
    done = command("tune", *keys, "time_limit=0.1", *words, cwd=tmp_path, expect=2)
    assert "time_limit=0.1 ended before the runs that a result needs" in done.stderr

    keys.append("search.initial={x:0}")
    command("tune", *keys, "search.trials=1", "search.finalists=0", *words, cwd=tmp_path)
    done = command("tune", *keys, "verify=false", "time_limit=6", *words, cwd=tmp_path)
    assert [trial["params"] for trial in done.result["trials"]] == [{"x": 0}]
    assert "time_limit ended the study after 1 of 48 trials, and left time for 0 of 2 fresh seeds" in done.stderr
