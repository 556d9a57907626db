"""A command ends as Python programs do, whatever a user's code has opened or started."""

import json
import signal
import time

import psutil
import pytest

from tests.support.commands import finish, start
from tests.support.servers import has_ended, wait_until

pytestmark = pytest.mark.slow

CODE = """
import atexit, multiprocessing, os, pathlib, time

log = open(f"{os.getpid()}.log", "w")
log.write("unflushed")
atexit.register(pathlib.Path(f"{os.getpid()}.atexit").touch)
pool = multiprocessing.get_context("fork").Pool(1)


def solve(oracle, x, alpha):
    assert pool.map(abs, [-1]) == [1]
    pathlib.Path("started").touch()
    time.sleep(float(os.environ["SECONDS_A_RUN"]))
    yield x - alpha * oracle.gradient(x)
"""


def started(folder, seconds):
    (folder / "optimizer").mkdir()
    (folder / "busy.py").write_text(CODE)
    mine = {"name": "mine", "method": {"solver": "busy.solve"}, "space": {"alpha": {"low": 0.1, "high": 1}}}
    (folder / "optimizer/mine.yaml").write_text(json.dumps(mine))
    words = ("task=synthetic", "task.rows=100", "passes=2", "search.trials=24", "optimizer=mine", "workers=2")
    return start("tune", *words, "--config-dir", ".", cwd=folder, env={"SECONDS_A_RUN": str(seconds)})


def test_logs_are_flushed_and_handlers_run_in_every_process(tmp_path):
    finish(started(tmp_path, 0.15), tmp_path)  # which waits for the end of its output, as `| tee` does
    logs = {path.stem: path.read_text() for path in tmp_path.glob("*.log")}
    assert list(logs.values()) == ["unflushed"] * 3  # the command and its two workers
    assert {path.stem for path in tmp_path.glob("*.atexit")} == logs.keys()


def test_ctrl_c_ends_it_at_once_with_all_that_it_started(tmp_path):
    process = started(tmp_path, 600)
    wait_until((tmp_path / "started").exists)
    children, signalled = psutil.Process(process.pid).children(recursive=True), time.monotonic()
    process.send_signal(signal.SIGINT)
    assert finish(process, tmp_path, expect=130).stderr.count("Interrupted") == 1
    assert time.monotonic() - signalled < 60
    wait_until(lambda: all(map(has_ended, children)), 30)


def test_a_users_pool_does_not_keep_the_recorder_of_a_killed_command_alive(tmp_path):
    process = started(tmp_path, 600)
    wait_until((tmp_path / "started").exists)
    children = psutil.Process(process.pid).children()
    (recorder,) = (each for each in children if "recorder" in each.cmdline()[-1])
    process.kill()
    try:
        wait_until(lambda: has_ended(recorder), 30)
    finally:
        for each in children:
            if not has_ended(each):
                each.kill()
        finish(process, tmp_path, expect=-signal.SIGKILL)
