"""Epochs, against their definition and against torch's DataLoader."""

import dataclasses

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from torch.nn.utils import parameters_to_vector
from torch.utils.data import DataLoader

from pipeline.engines.jobs import Job
from pipeline.engines.sampling import Sampler
from pipeline.engines.trajectories import run
from pipeline.methods.hyperparameters import Hyperparameters
from pipeline.methods.method import Method
from pipeline.methods.samplings import SAMPLINGS
from tasks.errors import InputError
from tasks.load import load
from tasks.spec import TaskSpec
from tasks.user_code.random_stream import RandomStream
from tests.support import own_tasks
from tests.support.problems import METHODS, job_of, linear_problem
from tests.support.transcribing import shuffled

PROBLEM = linear_problem()


def sampler(way, seed=0):
    return Sampler(PROBLEM, way, np.random.SeedSequence(seed))


@settings(max_examples=40)
@given(st.sampled_from(sorted(SAMPLINGS)), st.integers(1, 60), st.lists(st.integers(0, 40), min_size=1, max_size=6))
def test_the_rows_do_not_depend_on_how_they_are_asked_for(way, size, cuts):
    in_parts = sampler(way)
    assert_array_equal(np.concatenate([in_parts.draw(cut, size) for cut in cuts]), sampler(way).draw(sum(cuts), size))


@pytest.mark.parametrize(("way", "orders"), [("shuffle", 5), ("fixed", 1)])
def test_an_epoch_has_no_row_twice_and_skips_what_fills_no_batch(way, orders):
    epochs = sampler(way).draw(5 * 8, 7).reshape(5, 56)
    assert [len(set(epoch)) for epoch in epochs] == [56] * 5
    assert len(set(map(tuple, epochs))) == orders
    assert sorted(epochs[0]) != list(epochs[0]) != list(sampler(way, 1).draw(8, 7).ravel())


def test_every_order_is_as_likely():
    epochs = Sampler(linear_problem(rows=4), "shuffle", np.random.SeedSequence(0)).draw(24_000, 4)
    counts = np.unique(epochs, axis=0, return_counts=True)[1]
    assert len(counts) == 24
    assert stats.chisquare(counts).pvalue > 0.01


@pytest.mark.parametrize("name", ["sgd", "svrg2", "adagrad"])
def test_shuffled_trials_have_the_same_bits_in_lanes(name):
    method = dataclasses.replace(METHODS[name], sampling="shuffle")
    lanes = tuple(Hyperparameters(alpha, 1e-3, 0.5, 7) for alpha in np.geomspace(0.01, 1, 8))
    together = [each.curves["objective"] for each in run(PROBLEM, Job(method, lanes, 0, 4))]
    assert_array_equal(together, [run(PROBLEM, Job(method, (lane,), 0, 4))[0].curves["objective"] for lane in lanes])


def test_a_solver_draws_as_a_built_in_method_does():
    def job(size):
        method = Method(solver="tests.support.own_solvers.sgd", sampling="shuffle")
        return job_of(method, options={"alpha": 0.05, "batch_size": size})

    (ours,), (theirs,) = run(PROBLEM, job_of(Method(sampling="shuffle"))), run(PROBLEM, job(10))
    assert_allclose(theirs.weights, ours.weights, rtol=1e-10)
    with pytest.raises(InputError, match="asked for 61 rows of an epoch that has 60"):
        run(PROBLEM, job(61))


@pytest.mark.parametrize("way", ["shuffle", "fixed"])
def test_a_run_agrees_with_a_data_loader_that_has_its_order(way):
    problem = load(TaskSpec(**own_tasks.task("three", own_tasks.recipe("Net", outputs=3))))
    method = Method(step="torch", torch_class="torch.optim.AdamW", sampling=way)
    job = dataclasses.replace(job_of(method, l2=0.0, batch_size=64), steps=(3 * (own_tasks.ROWS // 64), 64))
    (trajectory,) = run(problem, job)

    with RandomStream(job.seed).active():
        model = own_tasks.Net(3)
    optimizer, random, order = (
        torch.optim.AdamW(model.parameters(), lr=0.05),
        np.random.default_rng(job.streams.samples),
        [],
    )
    for _ in range(3):
        order = order if order and way == "fixed" else shuffled(own_tasks.ROWS, random).tolist()
        for x, y in DataLoader(own_tasks.dataset("three", 0), 64, sampler=order, drop_last=True):
            optimizer.zero_grad()
            torch.nn.functional.cross_entropy(model(x), y).backward()
            optimizer.step()
    assert_allclose(trajectory.weights, parameters_to_vector(model.parameters()).detach(), atol=1e-6)
