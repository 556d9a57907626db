"""Tests of training on a data set that augments its items at random."""

import dataclasses

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from pipeline.engines.trajectories import run
from pipeline.methods.method import Method
from tasks.load import load
from tasks.spec import TaskSpec
from tests.support import augmenting
from tests.support.commands import command
from tests.support.problems import METHODS, job_of

HOME = "tests.support.augmenting"
SOURCES = ["torch", "numpy", "python", "its own generator", "its module's generator"]


def noisy_problem(source="torch", **task):
    """Load a task whose items are noisy, with a module that records its inputs."""
    target_configs = {
        "dataset": {"_target_": f"{HOME}.Noisy", "source": source},
        "module": {"_target_": f"{HOME}.Watched"},
    }
    return load(TaskSpec(name="noisy", data="custom", model="custom", **target_configs, **task))


def inputs_seen(problem, method="sgd", **hyperparameters):
    """Run a method on rows in a fixed order, and return the inputs that the module saw."""
    method = dataclasses.replace(METHODS[method], sampling="fixed")
    augmenting.seen.clear()
    run(problem, job_of(method, detailed=False, batch_size=12, **hyperparameters))
    return list(augmenting.seen)


@pytest.mark.parametrize("source", SOURCES)
def test_each_use_has_a_draw_of_its_own_that_follows_the_seed(source):
    problem = noisy_problem(source)
    first, again, other = (
        np.concatenate(inputs_seen(each, seed=seed))
        for each, seed in ((problem, 0), (noisy_problem(source), 0), (problem, 1))
    )
    assert len(set(first[:, 1])) == len(first) == 3 * augmenting.ROWS
    assert_array_equal(first, again)
    assert not set(first[:, 1]) & set(other[:, 1])
    assert problem.data.fingerprint == noisy_problem(source).data.fingerprint
    assert "draws an item afresh" in " ".join(problem.data.notes)


@pytest.mark.parametrize("method", ["svrg1", "sarah"])
def test_both_gradients_of_a_step_see_one_draw(method):
    snapshot, *steps = inputs_seen(noisy_problem(), method, epoch_length=1)
    assert len(snapshot) == augmenting.ROWS
    assert len(steps) >= 6
    assert_array_equal(steps[:6:2], steps[1:6:2])
    assert len({batch[0, 1] for batch in steps[:6]}) == 3


def test_validation_rows_are_never_trained_on():
    problem = noisy_problem(validation=0.25)
    trained = set(np.concatenate(inputs_seen(problem))[:, 0])
    assert trained == set(problem.data.train.features[:, 0])
    assert not trained & set(problem.data.validation.features[:, 0])


def test_a_solver_gets_fresh_draws_too():
    job = job_of(Method(solver="examples.sign_descent.solve"), options={"alpha": 0.01, "batch_size": 4}, passes=5)
    problem = noisy_problem()
    frozen = dataclasses.replace(problem, data=dataclasses.replace(problem.data, random_items=None))
    (fresh,), (again,), (kept,) = run(problem, job), run(problem, job), run(frozen, job)
    assert_array_equal(fresh.weights, again.weights)
    assert not np.array_equal(fresh.weights, kept.weights)


@pytest.mark.parametrize("source", ["nothing", "a seed for each item", "the system"])
def test_items_that_no_seed_changes_are_read_once_and_only_a_loss_is_told(source):
    data = noisy_problem(source).data
    assert data.random_items is None
    assert ("no seed controls" in " ".join(data.notes)) == (source == "the system")


@pytest.mark.slow
def test_a_study_is_the_same_on_any_number_of_workers(tmp_path):
    task = ["task.data=custom", "task.model=custom", f"task.dataset={{_target_:{HOME}.Noisy}}", "task.positive=null"]
    words = [*task, f"task.module={{_target_:{HOME}.Watched}}", "protocol=practice", "search.trials=16", "passes=60"]
    one, two = (
        command("tune", *words, "optimizer.batch_size=4", f"workers={count}", cwd=tmp_path / str(count))
        for count in (1, 2)
    )
    assert "take turns" not in two.stderr
    assert [t["validation_loss"] for t in one.result["trials"]] == [t["validation_loss"] for t in two.result["trials"]]
