"""Tests of the child processes of a command: the recorder and the workers."""

import signal

import psutil
import pytest

from pipeline.execution.child import Child, ChildEndedError
from tests.support.commands import command, finish, in_new_process, start
from tests.support.servers import has_ended, wait_until
from tests.support.studies import SMALL, answer, recorded

pytestmark = pytest.mark.slow


def recorder_of(process):
    """Wait for a command's recorder process, and return it."""
    children = psutil.Process(process.pid).children
    return wait_until(lambda: [child for child in children() if "recorder" in "".join(child.cmdline()[-1:])])[0]


def test_a_child_that_cannot_start_says_so():
    with pytest.raises(ChildEndedError):
        Child("sys:exit").ask("anything")


def test_a_killed_command_leaves_no_process_behind(tmp_path):
    process = start("tune", *SMALL, "search.trials=100000", "workers=2", "engine=torch", cwd=tmp_path)
    children = psutil.Process(process.pid).children
    left = wait_until(lambda: len(found := children()) > 1 and found)
    process.kill()
    finish(process, tmp_path, expect=-signal.SIGKILL)
    wait_until(lambda: all(map(has_ended, left)))


def test_a_lost_recorder_is_named_and_the_same_command_completes_the_record(tmp_path):
    words = (*SMALL, "search.trials=600")
    process = start("tune", *words, cwd=tmp_path / "broken")
    recorder = recorder_of(process)
    wait_until((tmp_path / "broken" / "mlruns" / "mlflow.db").exists)
    recorder.kill()
    assert "the process that writes to MLflow has ended" in finish(process, tmp_path, expect=2).stderr
    resumed = in_new_process("tune", *words, cwd=tmp_path / "broken")
    alone = command("tune", *words, "workers=1", cwd=tmp_path / "alone")
    assert answer(resumed.result) == answer(alone.result)
    assert recorded(tmp_path / "broken" / "mlruns") == recorded(tmp_path / "alone" / "mlruns")


def test_a_killed_child_leaves_no_open_pipe():
    child = Child("sys:exit")
    pipes = child._process.stdin, child._process.stdout
    child.kill()
    del child
    assert [pipe.closed for pipe in pipes] == [True, True]
