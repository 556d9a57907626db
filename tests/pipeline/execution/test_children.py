"""The processes that record, propose, compile and draw beside a command."""

import operator
import os
import signal
import time

import psutil
import pytest

from pipeline.execution.child import Child, ChildEndedError
from pipeline.execution.offloading import Offloader
from tests.support.commands import command, finish, in_new_process, start
from tests.support.studies import SMALL, answer, recorded

pytestmark = pytest.mark.slow


def until(condition):
    deadline = time.monotonic() + 120
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return found


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def recorder_of(process):
    children = psutil.Process(process.pid).children
    return until(lambda: [child for child in children() if "remote" in "".join(child.cmdline()[-1:])])[0]


def test_calls_move_to_another_process_once_they_are_slow_and_come_back_if_it_dies():
    offloader = Offloader(1, patience=0.05)
    try:
        assert offloader.call(os.getpid) == os.getpid()
        offloader.call(time.sleep, 0.06)
        other = until(lambda: {offloader.call(os.getpid)} - {os.getpid()}).pop()
        with pytest.raises(ZeroDivisionError):
            offloader.call(operator.truediv, 1, 0)
        os.kill(other, signal.SIGKILL)
        assert offloader.call(os.getpid) == os.getpid()
    finally:
        offloader.close()


def where(item):
    return item, os.getpid()


def test_shared_work_comes_back_in_order_and_its_last_part_is_done_here():
    offloader, here = Offloader(1, patience=0.05), os.getpid()
    try:
        assert offloader.share(where, "ab") == [("a", here), ("b", here)]
        offloader.call(time.sleep, 0.06)
        other = until(lambda: {offloader.call(os.getpid)} - {here}).pop()
        assert offloader.share(where, "abc") == [("a", other), ("b", other), ("c", here)]
    finally:
        offloader.close()


def test_a_child_that_cannot_start_says_so():
    with pytest.raises(ChildEndedError):
        Child("sys:exit").ask("anything")


def test_a_killed_command_leaves_no_process_behind(tmp_path):
    process = start("tune", *SMALL, "search.trials=100000", "workers=2", cwd=tmp_path)
    children = psutil.Process(process.pid).children
    left = until(lambda: len(found := children()) > 1 and found)
    process.kill()
    finish(process, tmp_path, expect=-signal.SIGKILL)
    until(lambda: all(map(has_ended, left)))


def test_a_lost_recorder_is_named_and_the_same_command_completes_the_record(tmp_path):
    words = (*SMALL, "search.trials=600")
    process = start("tune", *words, cwd=tmp_path / "broken")
    recorder = recorder_of(process)
    until((tmp_path / "broken" / "mlruns" / "mlflow.db").exists)
    recorder.kill()
    assert "the process that writes to MLflow has ended" in finish(process, tmp_path, expect=2).stderr
    mended = in_new_process("tune", *words, cwd=tmp_path / "broken")
    alone = command("tune", *words, "workers=1", cwd=tmp_path / "alone")
    assert answer(mended.result) == answer(alone.result)
    assert recorded(tmp_path / "broken" / "mlruns") == recorded(tmp_path / "alone" / "mlruns")


def test_a_first_command_compiles_in_two_processes_and_a_second_not_at_all(tmp_path):
    words, cache = (*SMALL, "optimizer=sgd", "workers=2"), {"PIPELINE_CACHE": str(tmp_path / "cache")}
    process = start("tune", *words, "out=out", cwd=tmp_path / "first", env=cache)
    children = psutil.Process(process.pid).children
    until(lambda: any("rehearsal" in "".join(child.cmdline()[-1:]) for child in children()))
    first = finish(process, tmp_path / "first")
    second = in_new_process("tune", *words, cwd=tmp_path / "second", env=cache)
    assert (first.has_compiled, second.has_compiled) == (True, False)
    assert answer(first.result) == answer(second.result)
