"""Users' own torch data sets."""

import numpy as np
import pydantic
import pytest

from pipeline.engines.trajectories import run
from tasks.errors import InputError
from tasks.load import load
from tasks.spec import TaskSpec
from tests.support.problems import job_of


def items(**arguments):
    return {"_target_": "tests.support.own_code.Items", **arguments}


def loaded(**task):
    return load(TaskSpec(**{"name": "own", "data": "custom", "model": "mlp", "dataset": items()} | task))


def test_the_fingerprint_follows_the_content():
    assert loaded().data.fingerprint == loaded().data.fingerprint
    assert loaded().data.fingerprint != loaded(seed=1).data.fingerprint


def test_flips_reach_training_and_validation_labels_but_not_test_labels():
    data = loaded(flip=0.2, validation=0.25, test_dataset=items(rows=30)).data
    splits = (data.train, data.validation, data.test)
    assert [(len(s), np.sum(s.features[:, 0] != s.labels)) for s in splits] == [(45, 9), (15, 3), (30, 0)]


def test_a_task_without_test_data_trains_and_says_so():
    problem = loaded()
    (trajectory,) = run(problem, job_of("adagrad"))
    assert trajectory.state == "complete"
    assert trajectory.final("test_accuracy") is None
    assert "no test accuracy" in problem.data.notes[0]


def test_a_regression_with_nested_recipes_is_solved():
    problem = loaded(
        dataset=items(kind="regression"),
        model="custom",
        module={
            "_target_": "torch.nn.Sequential",
            "_args_": [{"_target_": "torch.nn.Linear", "_args_": [4, 1]}],
        },
        loss_module={"_target_": "torch.nn.MSELoss"},
    )
    (trajectory,) = run(problem, job_of("sgd", alpha=0.2, l2=0.0, passes=100))
    np.testing.assert_allclose(trajectory.weights, [2, 0, 0, 0, 1], atol=1e-3)


@pytest.mark.parametrize(
    ("task", "message"),
    [
        ({"dataset": items(kind="ragged")}, "item 1 has the shape"),
        ({"dataset": items(kind="nan")}, "item 0 is not finite"),
        ({"dataset": items(kind="unlabelled")}, "not a pair"),
        ({"dataset": items(rows=0)}, "no items"),
        ({"dataset": items(kind="regression"), "flip": 0.1}, "need targets that are classes"),
        ({"test_dataset": items(kind="regression")}, "different items"),
        ({"positive": "1"}, "task.positive does not apply"),
    ],
)
def test_bad_data_is_named(task, message):
    with pytest.raises(InputError, match=message):
        loaded(**task)


@pytest.mark.parametrize(
    "task",
    [
        {"model": "custom"},
        {"module": items()},
        {"dataset": None},
        {"dataset": {"rows": 1}},
        {"model": "linear"},
    ],
)
def test_missing_and_ignored_recipes_are_refused(task):
    with pytest.raises(pydantic.ValidationError):
        loaded(**task)
