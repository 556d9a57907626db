"""Users' modules, losses and data sets, each against a plain training loop and the whole set's loss."""

import importlib
import json
from collections import namedtuple

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from torch.nn import functional as F
from torch.nn.utils import parameters_to_vector
from torch.utils.data import default_collate

from pipeline.engines.sampling import Sampler
from pipeline.engines.trajectories import new_engine, run
from pipeline.tracking.models import describe_predictor
from tasks.errors import InputError
from tasks.load import load
from tasks.predictor import Predictor
from tasks.spec import TaskSpec
from tasks.user_code import target_configs
from tasks.user_code.random_stream import RandomStream
from tests.support import own_tasks
from tests.support.own_tasks import ROWS, recipe, task
from tests.support.problems import job_of

# `loss` and `labels` are written out here for the plain loop. Without classes, `labels` is None.
Case = namedtuple("Case", "task loss labels")
WEIGHTS = [10.0, 1.0, 0.1]
THREE, ONE, FLAT = recipe("Net", outputs=3), recipe("Net", outputs=1), recipe("Net", outputs=1, ending="flat")


def highest(outputs):
    """Predict the class with the highest output."""
    return outputs.argmax(1)


def above(threshold, first=0):
    """Return a function that predicts class 1 for an output above the threshold, and `first` otherwise."""
    return lambda outputs: torch.where(outputs.ravel() > threshold, 1, first)


def elementwise(loss, **arguments):
    """Wrap a loss so that it gets flat outputs and flat float targets."""
    return lambda outputs, targets: loss(outputs.ravel(), targets.ravel().float(), **arguments)


def tensor(values):
    """Return the target config of a tensor with these values."""
    return {"_target_": "torch.tensor", "_args_": [values]}


TASKS = {
    "one logit": Case(
        task("two", ONE, recipe("BCEWithLogitsLoss")), elementwise(F.binary_cross_entropy_with_logits), above(0)
    ),
    "one logit with a weight": Case(
        task("two as floats", ONE, recipe("BCEWithLogitsLoss", pos_weight=tensor(3.0))),
        elementwise(F.binary_cross_entropy_with_logits, pos_weight=torch.tensor(3.0)),
        above(0),
    ),
    "a probability": Case(
        task("two", recipe("Net", outputs=1, ending="flat sigmoid"), recipe("BCELoss")),
        elementwise(F.binary_cross_entropy),
        above(0.5),
    ),
    "a margin": Case(
        task("two as signs", ONE, recipe("SoftMarginLoss")), elementwise(F.soft_margin_loss), above(0, -1)
    ),
    "whole amounts": Case(task("counts", ONE, recipe("L1Loss")), elementwise(F.l1_loss), None),
    "a column of targets": Case(task("amounts in a column", FLAT, recipe("MSELoss")), elementwise(F.mse_loss), None),
    "the same by hand": Case(task("amounts in a column", FLAT, recipe("by_hand")), elementwise(F.mse_loss), None),
    "a loss that minds its shapes": Case(
        task("amounts in a column", FLAT, recipe("minds_its_shapes")), elementwise(F.mse_loss), None
    ),
    "a loss that is no mean": Case(task("amounts", FLAT, recipe("root_mean_square")), own_tasks.root_mean_square, None),
    "a loss for each row": Case(
        task("three", THREE, recipe("CrossEntropyLoss", reduction="none")), F.cross_entropy, highest
    ),
    "a column of classes": Case(task("three in a column", THREE), lambda o, t: F.cross_entropy(o, t[:, 0]), highest),
    "class weights": Case(
        task("three", THREE, recipe("CrossEntropyLoss", weight=tensor(WEIGHTS))),
        lambda outputs, targets: F.cross_entropy(outputs, targets, torch.tensor(WEIGHTS)),
        highest,
    ),
    "ignored rows": Case(task("partly labelled", THREE), F.cross_entropy, highest),
    "padded sequences": Case(task("tokens", recipe("tagger"), recipe("token_loss")), own_tasks.token_loss, None),
    "two outputs": Case(
        task("three", recipe("WithPenalty", outputs=3), recipe("penalised")), own_tasks.penalised, None
    ),
    **{
        f"items as a {form}, for {module}": Case(
            task("three", recipe(module, outputs=3), form=form, **keys), F.cross_entropy, highest
        )
        for form, module, keys in [
            ("dict", "TwoInputs", {}),
            ("dict", "WholeDict", {}),
            ("dict of one", "Net", {}),
            ("dict and target", "TwoInputs", {}),
            ("triple", "TwoInputs", {}),
            ("with an index", "Net", {"ignore": ["2"]}),
        ]
    },
}


def plain_model(keys):
    """Return the task's module for the plain loop. Those with several inputs compute what `Net` does on a whole row."""
    is_split = keys["module"]["_target_"].endswith(("TwoInputs", "WholeDict"))
    return own_tasks.Net(3) if is_split else target_configs.build(keys["module"])


def raw_rows(keys):
    """Return the test inputs, as a user has them."""
    batch = default_collate(target_configs.build(keys["test_dataset"]))
    if isinstance(batch, dict):
        return {name: values.numpy() for name, values in batch.items() if name not in ("file", "label")}
    if isinstance(batch[0], dict):
        return {name: values.tolist() for name, values in batch[0].items()}
    return (batch[0].numpy(), batch[1].numpy()) if keys["dataset"]["form"] == "triple" else batch[0].double().numpy()


@pytest.mark.parametrize("name", TASKS)
def test_training_measuring_and_predicting_agree_with_a_plain_loop(name):
    keys, loss, labels = TASKS[name]
    problem, job = load(TaskSpec(**keys)), job_of("sgd", alpha=0.5, l2=0.0, batch_size=100, passes=2)
    (trajectory,) = run(problem, job)

    (x, y), (x_test, y_test) = (own_tasks.columns(keys["dataset"]["kind"], seed) for seed in (0, 1))
    with RandomStream(job.seed).active():
        model = plain_model(keys)
    optimizer = torch.optim.SGD(model.parameters(), lr=0.5)
    for rows in Sampler(problem, "uniform", job.streams.samples).draw(2 * ROWS // 100, 100):
        optimizer.zero_grad()
        loss(model(x[rows]), y[rows]).backward()
        optimizer.step()
    whole, outputs = loss(model(x), y), model(x_test)
    gradient = parameters_to_vector(torch.autograd.grad(whole, list(model.parameters())))
    assert trajectory.final() == pytest.approx(whole.item(), rel=1e-5)
    assert trajectory.final("grad_norm_sq") == pytest.approx(gradient.square().sum().item(), rel=1e-3)
    assert trajectory.final("test_loss") == pytest.approx(loss(outputs, y_test).item(), rel=1e-5)

    predicted = Predictor(json.loads(json.dumps(describe_predictor(problem))), trajectory.weights).predict(
        raw_rows(keys)
    )
    if labels is None:
        assert trajectory.final("test_accuracy") is problem.data.largest_class_share is None
        ours, theirs = (each[0] if isinstance(each, tuple) else each for each in (predicted, outputs))
        assert_allclose(ours, theirs.detach(), atol=1e-4)
    else:
        assert_array_equal(predicted, labels(outputs))
        accuracy = (labels(outputs) == y_test.ravel())[y_test.ravel() != -100].double().mean()
        assert trajectory.final("test_accuracy") == pytest.approx(accuracy.item())
        assert accuracy > problem.data.largest_class_share or "weights" in name


@pytest.mark.parametrize("name", ["class weights", "padded sequences", "a loss that is no mean"])
def test_a_snapshot_holds_the_gradient_of_the_whole_set(name):
    problem, job = load(TaskSpec(**TASKS[name].task)), job_of("gd", alpha=1.0, l2=0.0, passes=1)
    engine = new_engine(problem, job)
    expected = engine.get_weights()[0] - engine.gradient_on(np.arange(ROWS))  # given rows go in one piece
    assert_allclose(run(problem, job)[0].weights, expected, atol=1e-6)


def test_only_a_loss_that_needs_it_gets_the_whole_set_at_once():
    names = ("one logit", "padded sequences", "a loss that is no mean")
    plain, weighted, coupled = (load(TaskSpec(**TASKS[name].task)).data.train.shares for name in names)
    counted = [(chunk != -100).sum().item() for chunk in own_tasks.columns("tokens", 0)[1].chunk(2)]
    assert (plain, coupled) == (None, (1.0,))
    assert_allclose(weighted, np.divide(counted, sum(counted)), rtol=1e-5)


def test_a_model_from_the_first_release_finds_its_threshold():
    problem = load(TaskSpec(**TASKS["a probability"].task))
    (trajectory,), about = run(problem, job_of("sgd", alpha=0.5, batch_size=100)), describe_predictor(problem)
    old = {key: value for key, value in about.items() if key not in ("call", "threshold")}
    rows, former = problem.data.test.features, importlib.import_module("pipeline.tracking.model").Predictor
    now, then = Predictor(about, trajectory.weights).predict(rows), former(old, trajectory.weights).predict(rows)
    assert_array_equal(then, now)
    assert set(now) == {0, 1}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (task("three", THREE, recipe("CrossEntropyLoss", reduction="sum")), "sums over the rows"),
        (task("three", THREE, recipe("summed")), "sums over the rows"),
        (task("amounts in a column", THREE, recipe("MSELoss")), r"would broadcast outputs \(13, 3\)"),
        (task("two", ONE, recipe("CrossEntropyLoss")), "one output for each class"),
        (task("counts", ONE, recipe("L1Loss"), flip=0.1), "Flips need a classifier"),
        (task("three", THREE, form="with an index"), "task.ignore leaves members of an item out"),
        (task("three", THREE, form="dict", ignore=["label"]), "Name it with task.label"),
        (task("three", THREE, form="dict", label="y"), "choose from 'left', 'right', 'file', 'label'"),
        (task("three", THREE, form="dict", ignore=["colour"]), "task.ignore has colour"),
        (task("three", None, form="dict", model="mlp"), "one array of inputs"),
    ],
)
def test_what_cannot_be_measured_is_refused_with_the_cause(keys, message):
    with pytest.raises(InputError, match=message):
        load(TaskSpec(**keys))


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ({"left": np.ones((2, 1))}, "no member right"),
        ({"left": np.ones((2, 1)), "right": np.ones((3, 3))}, "the same number"),
        ({"left": np.ones((2, 1)), "right": np.ones((2, 4))}, r"the shape \(2, 4\)"),
        ({"left": np.full((2, 1), np.nan), "right": np.ones((2, 3))}, "missing"),
    ],
)
def test_a_model_names_what_is_wrong_with_its_input(rows, message):
    problem = load(TaskSpec(**TASKS["items as a dict, for TwoInputs"].task))
    with pytest.raises(InputError, match=message):
        Predictor(describe_predictor(problem), np.zeros(67, np.float32)).predict(rows)
