"""One bad trial never ends a study, and a bug is never hidden."""

import signal

import psutil
import pytest

from tests.support.commands import command, finish, query, start
from tests.support.loop_tasks import RATE, loop_words
from tests.support.servers import has_ended, wait_until
from tests.support.studies import answer, in_optuna

pytestmark = pytest.mark.slow
SHORT = ("optimizer=a", "search.trials=6", "search.finalists=0", "search.initial=[{rate:0.9}]")


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ("raise", ["ValueError: no such luck", "own_loops.py", "in _raise"]),
        ("memory", ["Unable to allocate"]),
        ("exit", ["SystemExit: 0", "in descend"]),
        ("hard exit", ["exited with code 0"]),
        ("segfault", ["Segmentation fault", "in descend"]),
        ("endless", ["ran past search.trial_timeout=2 seconds"]),
        ("killed", ["killed 3 times"]),
    ],
)
def test_a_trial_fails_and_the_study_goes_on(tmp_path, fault, words):
    arguments = [*SHORT, "search.trial_timeout=2", *loop_words(tmp_path, fault=fault, above=0.85)]
    done = command("tune", *arguments, cwd=tmp_path)
    failed, *others = done.result["trials"]
    assert (failed["state"], failed["objective"]) == ("failed", None)
    assert all((trial["state"] == "failed") == (trial["params"]["rate"] > 0.85) for trial in others)
    assert "Trial 0 of a failed. With rate=0.9" in done.stderr
    assert " failed\n" in done.stdout
    select = "SELECT status, value FROM runs JOIN tags USING (run_uuid) WHERE run_uuid = ? AND key = 'pipeline.error'"
    ((status, recorded),) = query(tmp_path / "mlruns", select, failed["run_id"])
    assert (status, recorded, in_optuna(tmp_path / "mlruns")[0][1]) == ("FAILED", failed["error"], "FAIL")
    assert all(word in recorded and word in done.stderr for word in words)
    assert "pipeline/engines" not in recorded


def test_the_search_avoids_what_fails_and_the_report_counts_it(tmp_path):
    words = loop_words(
        tmp_path, {"a": RATE, "b": RATE}, fault="raise", above=0.1, steps=300
    )  # so that small rates are best
    done = command("tune", "optimizer=a", *words, cwd=tmp_path)
    failed = [trial["state"] == "failed" for trial in done.result["trials"]]
    assert done.stderr.count("Traceback") == 1
    assert sum(failed[:12]) == 6
    assert sum(failed[24:]) <= 6
    compared = command("compare", "optimizers=[a,b]", *words, cwd=tmp_path)
    assert "48 of its 48 trials already" in compared.stderr
    assert f"a failed in {sum(failed)} of its 48 trials" in compared.result["verdict"]["remarks"][0]


@pytest.mark.parametrize("name", ["train", "tune"])
def test_code_that_always_fails_stops_with_its_traceback(tmp_path, name):
    words = loop_words(tmp_path, fault="raise", above=0, log=tmp_path / "log")
    said = command(name, "optimizer=a", *words, cwd=tmp_path, expect=2).stderr
    assert 'raise ValueError("no such luck")' in said
    assert said.splitlines()[-1].startswith("error: The first 8 trials of a" if name == "tune" else "error: The run")
    assert len((tmp_path / "log").read_text().splitlines()) <= 12


def test_a_killed_worker_is_no_failed_trial(tmp_path):
    whole = command("tune", *SHORT, *loop_words(tmp_path / "a"), cwd=tmp_path / "a")
    words = loop_words(tmp_path, fault="killed once", log=tmp_path / "log")
    assert answer(command("tune", *SHORT, *words, cwd=tmp_path).result) == answer(whole.result)
    assert (tmp_path / "log.killed").exists()


def test_trials_that_ran_out_of_time_are_not_the_answer_once_they_may_take_longer(tmp_path):
    words = [*SHORT, *loop_words(tmp_path, fault="endless", above=0.85)]
    said = [command("tune", *words, f"search.trial_timeout={limit}", cwd=tmp_path).stderr for limit in (1, 0.9, 1.5)]
    assert "trials already" in said[1]
    assert "stopped after 1 seconds" in said[2]


@pytest.mark.parametrize(("how", "code"), [(signal.SIGINT, 130), (signal.SIGKILL, -signal.SIGKILL)])
def test_an_endless_compiled_loop_ends_with_its_command(tmp_path, how, code):
    process = start("tune", *SHORT, *loop_words(tmp_path, fault="endless", log=tmp_path / "log"), cwd=tmp_path)
    wait_until(lambda: (tmp_path / "log").exists() and "0.9)" in (tmp_path / "log").read_text())
    children = psutil.Process(process.pid).children(recursive=True)
    process.send_signal(how)
    finish(process, tmp_path, expect=code)
    wait_until(lambda: all(map(has_ended, children)))


def test_a_model_with_batch_norm_is_tuned_in_a_range_that_starts_at_one_row(tmp_path):
    home = "tests.support.own_tasks"
    task = ["task=file", "task.data=custom", "task.model=custom", f"task.module={home}.normalised"]
    words = [*task, f"task.dataset={{_target_:{home}.dataset,kind:three,seed:0}}", "optimizer=sgd", "passes=1"]
    done = command("tune", *words, "search.trials=6", "search.initial=[{batch_size:1}]", cwd=tmp_path)
    assert all((each["state"] == "failed") == (each["params"]["batch_size"] == 1) for each in done.result["trials"])
    assert "more than 1 value per channel" in done.stderr
