"""One run of a user's code never disturbs the next, and a run that fails does so by itself."""

import json

import pytest

from pipeline.workflows.seeds import seeds_for
from tasks.spec import TaskSpec
from tests.support.commands import command
from tests.support.slow_loops import runs, words

ONE_WORKER = ("optimizer=a", "workers=1", "search.finalists=0")

pytestmark = pytest.mark.slow


def assert_only_large_values_fail(result):
    states = [trial["state"] for trial in result["trials"]]
    assert states == ["failed" if trial["params"]["x"] > 0.75 else "complete" for trial in result["trials"]]
    assert "complete" in states[states.index("failed") :]


def test_each_run_finds_its_process_as_new_and_a_warning_is_shown_once(tmp_path):
    done = command("tune", *ONE_WORKER, "search.trials=4", *words(tmp_path, "untidy", home=tmp_path), cwd=tmp_path)
    assert [trial["state"] for trial in done.result["trials"]] == ["complete"] * 4
    assert done.stderr.count("UserWarning: shapes differ") == 1


def test_a_worker_whose_run_failed_is_replaced(tmp_path):
    done = command("tune", *ONE_WORKER, "search.trials=12", *words(tmp_path, "spoiling"), cwd=tmp_path)
    assert_only_large_values_fail(done.result)


@pytest.mark.parametrize(
    ("fault", "cause"), [("nothing", "reported no objective"), ("bad value", "a str for objective")]
)
def test_a_run_that_reports_nothing_or_a_bad_value_fails_by_itself(tmp_path, fault, cause):
    done = command("tune", *ONE_WORKER, "search.trials=12", *words(tmp_path, "unreliable", fault=fault), cwd=tmp_path)
    assert_only_large_values_fail(done.result)
    assert all(cause in trial["error"] for trial in done.result["trials"] if trial["state"] == "failed")


def test_fresh_runs_that_failed_are_tried_again_by_the_next_command(tmp_path):
    outage = tmp_path / "outage"
    loop = TaskSpec(name="", model="loop", data="loop", loop="any.loop")
    outage.write_text(json.dumps(seeds_for("fresh", 0, 4, loop)))
    arguments = ["optimizers=[a,b]", "search.trials=4", "seeds=6", *words(tmp_path, "with_outage", outage=outage)]
    during = command("compare", *arguments, cwd=tmp_path).result
    assert (during["optimizers"]["b"]["failures"], during["verdict"]["best"]) == (4, None)

    outage.unlink()
    after = command("compare", *arguments, cwd=tmp_path).result
    assert (after["optimizers"]["b"]["failures"], after["verdict"]["best"]) == (0, "b")
    assert None not in after["optimizers"]["b"]["tuning_buys"]["at_defaults"]
    statuses = {run_id: status for run_id, _, status in runs(tmp_path / "mlruns", "rerun")}
    assert [statuses[run_id] for run_id in after["optimizers"]["b"]["run_ids"]] == ["FINISHED"] * 6
    assert [statuses[run_id] for run_id in during["optimizers"]["b"]["run_ids"]].count("FAILED") == 4
