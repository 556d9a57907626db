"""Tests that jobs which step in Python give the same results in a worker process as in this one."""

import dataclasses
import os
import sys
import threading
import types

import pytest
import torch
from numpy.testing import assert_array_equal

from pipeline import api
from pipeline.cli import progress
from pipeline.engines.trajectories import run
from pipeline.execution.processes import ProcessPool
from tasks.errors import InputError
from tests.support.commands import command
from tests.support.problems import image_problem, job_of, sparse_problem

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def worker_pool():
    """Yield a pool whose local turn is taken, so that every job goes to a worker, and the list of its messages."""
    messages = []
    pool = ProcessPool(2, messages.append)
    pool._acquire(prefers_local=True)
    yield pool, messages
    pool.close()
    with pytest.raises(ProcessLookupError):
        os.kill(pool._workers[0]._process.pid, 0)


def test_another_process_gives_the_same_bits(worker_pool, monkeypatch):
    pool, messages = worker_pool
    problem = image_problem(model="custom", module={"_target_": "tests.support.own_code.Noisy"})
    jobs = [job_of("svrg3", seed=seed, passes=6) for seed in range(2)]
    first = pool.run(problem, jobs[0])
    monkeypatch.setattr("pipeline.execution.processes.run_catching_failures", None)  # so nothing more can run here
    for job, (theirs,) in zip(jobs, [first, pool.run(problem, jobs[1])], strict=True):
        assert_array_equal(theirs.weights, run(problem, job)[0].weights)
    assert not messages


def test_an_error_comes_with_its_cause(worker_pool):
    job = job_of("sgd", engine="torch", device="abacus")
    with pytest.raises(InputError, match="device=abacus"):
        worker_pool[0].run(sparse_problem(), job)


def test_code_that_only_this_process_has_runs_here_and_says_so(worker_pool, monkeypatch):
    pool, messages = worker_pool
    monkeypatch.setitem(sys.modules, "notebook", types.SimpleNamespace(Mine=torch.optim.SGD))
    job = job_of("sgd", engine="torch")
    user_job = dataclasses.replace(
        job, method=dataclasses.replace(job.method, step="torch", torch_class="notebook:Mine")
    )
    assert_array_equal(pool.run(sparse_problem(), user_job)[0].weights, run(sparse_problem(), job)[0].weights)
    assert "take turns on one core" in messages.pop()


@pytest.mark.filterwarnings("ignore:.*majority")
def test_the_api_leaves_torchs_thread_count_as_it_found_it(tmp_path):
    train, usual = sparse_problem().data.train, torch.get_num_threads()
    torch.set_num_threads(3)
    try:
        keys = {"engine": "torch", "passes": 2, "search": {"trials": 3}, "store": tmp_path, "quiet": True}
        api.tune(train.features, train.labels, optimizer="sgd", **keys)
        seen = [torch.get_num_threads()]
        (thread := threading.Thread(target=lambda: seen.append(torch.get_num_threads()))).start()
        thread.join()
    finally:
        torch.set_num_threads(usual)
    assert seen == [3, 3]


@pytest.mark.parametrize(("seconds", "is_long"), [(0.1, False), (30, True)])
def test_a_long_study_says_how_long_and_what_shortens_it(tmp_path, monkeypatch, seconds, is_long):
    ticks = iter(range(10**6))
    monkeypatch.setattr(progress, "time", types.SimpleNamespace(monotonic=lambda: seconds * next(ticks)))
    words = ("task=synthetic", "task.rows=50", "engine=torch", "optimizer=sgd", "passes=1", "search.trials=8")
    stderr = command("tune", *words, "workers=1", cwd=tmp_path).stderr
    # The first two of the 13 runs set no pace. After the third, ten runs of 30 s are left.
    expected = "This will take about 6 minutes more. To shorten it, lower search.trials (now 8) or passes (now 1)"
    assert stderr.count(expected) == stderr.count("This will take") == is_long
