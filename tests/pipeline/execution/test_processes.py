"""Jobs in Python run in processes, and give what they give here."""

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
def elsewhere():
    """A pool whose first process is taken, so that every job goes to the other process. With what they say."""
    said = []
    pool = ProcessPool(2, said.append)
    pool._take(may_stay=True)
    yield pool, said
    pool.close()
    with pytest.raises(ProcessLookupError):
        os.kill(pool._workers[0]._process.pid, 0)


def test_another_process_gives_the_same_bits(elsewhere, monkeypatch):
    (pool, said), problem = (
        elsewhere,
        image_problem(model="custom", module={"_target_": "tests.support.own_code.Noisy"}),
    )
    jobs = [job_of("svrg3", seed=seed, passes=6) for seed in range(2)]
    found = pool.run(problem, jobs[0])
    monkeypatch.setattr("pipeline.execution.processes.attempt", None)  # so nothing more can run here
    for job, (theirs,) in zip(jobs, [found, pool.run(problem, jobs[1])], strict=True):
        assert_array_equal(theirs.weights, run(problem, job)[0].weights)
    assert not said


def test_an_error_comes_with_its_cause(elsewhere):
    job = job_of("sgd", engine="torch", device="abacus")
    with pytest.raises(InputError, match="device=abacus"):
        elsewhere[0].run(sparse_problem(), job)


def test_code_that_only_this_process_has_runs_here_and_says_so(elsewhere, monkeypatch):
    pool, said = elsewhere
    monkeypatch.setitem(sys.modules, "notebook", types.SimpleNamespace(Mine=torch.optim.SGD))
    job = job_of("sgd", engine="torch")
    own = dataclasses.replace(job, method=dataclasses.replace(job.method, step="torch", torch_class="notebook:Mine"))
    assert_array_equal(pool.run(sparse_problem(), own)[0].weights, run(sparse_problem(), job)[0].weights)
    assert "take turns on one core" in said.pop()


@pytest.mark.filterwarnings("ignore:.*largest class")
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
    said = command("tune", *words, "workers=1", cwd=tmp_path).stderr
    # The first two of the 13 runs set no pace. After the third, ten runs of 30 s are left.
    expected = "This will take about 6 minutes more. To shorten it, lower search.trials (now 8) or passes (now 1)"
    assert said.count(expected) == said.count("This will take") == is_long
