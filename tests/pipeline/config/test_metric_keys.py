"""The keys search.metric, search.direction, search.reduce and judge_by."""

import functools

import pytest

from pipeline.config.composition import compose
from pipeline.config.specs import parse_study
from pipeline.engines.metric_names import Goal, counterpart_on_test
from pipeline.workflows.identity import trial_config
from tasks.errors import InputError

LOOP = {"loop": {"_target_": "tests.support.metric_loops.overfitting"}}
OWN_OPTIMIZER = {"name": "a", "space": {"x": {"low": 0.0, "high": 1.0}}}
defaults = functools.cache(lambda: compose("tune", ["optimizer=sgd"]))


def study(task=None, judge_by=None, **search):
    config = defaults()
    changes = {"search": config["search"] | search, "task": config["task"] | (task or {}), "judge_by": judge_by}
    return parse_study(config | changes | ({"optimizer": OWN_OPTIMIZER} if task is LOOP else {}))


@pytest.mark.parametrize(
    ("name", "direction"),
    [
        ("objective", "minimize"),
        ("mean_objective", "minimize"),
        ("validation_loss", "minimize"),
        ("validation_accuracy", "maximize"),
    ],
)
def test_a_criterion_and_the_metric_of_its_name_are_the_same_study(name, direction):
    assert study(metric=name) == study(metric=name, direction=direction) == study(criterion=name)
    assert set(trial_config(study(metric=name))["search"]) <= {"criterion"}


def test_a_metric_replaces_the_criterion_and_is_stored_with_its_direction():
    spec = study(LOOP, metric="val_f1", criterion="validation_loss")
    assert spec == study(LOOP, metric="val_f1", direction="maximize")
    assert trial_config(spec)["search"] == {"metric": "val_f1", "direction": "maximize"}
    assert study(LOOP, metric="auc").search.goal == Goal("auc", "maximize")
    assert study(LOOP, criterion="auc").search.goal == Goal("objective", "minimize")


def test_judge_by_leaves_the_study_as_it_is():
    assert trial_config(study(judge_by="test_auc")) == trial_config(study())


def test_only_a_validation_metric_holds_rows_out():
    assert study(metric="validation_auc").run.task.validation == 0.2
    assert not study(metric="grad_norm_sq", reduce="best").run.task.validation


def test_a_validation_metric_has_a_counterpart_on_the_test_data():
    names = ["validation_auc", "val_recall@10", "val/acc", "eval_loss", "value", "auc"]
    expected = ["test_auc", "test_recall@10", "test/acc", "test_loss", None, None]
    assert [counterpart_on_test(name) for name in names] == expected


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"metric": "test_accuracy"}, "on the test data.*validation_accuracy"),
        ({"task": LOOP, "metric": "test/f1"}, "on the test data"),
        ({"task": LOOP, "target_measure": "test_f1"}, "on the test data"),
        ({"task": LOOP, "metric": "val_score"}, "search.direction=maximize or minimize"),
        ({"task": LOOP, "metric": ""}, "the name of a metric"),
        ({"metric": "auc"}, "did you mean validation_auc"),
        ({"metric": "val_f1"}, "not measured on this task; it has objective"),
        ({"judge_by": "test_acuracy"}, "did you mean test_accuracy"),
        ({"judge_by": "passes_to_target"}, "needs search.target"),
        ({"metric": "validation_auc", "direction": "minimize"}, "would select the worst validation_auc"),
        ({"direction": "max"}, "'minimize' or 'maximize'"),
        ({"criterion": "mean_objective", "reduce": "best"}, "spans the run"),
        ({"criterion": "two_stage", "metric": "validation_auc"}, "leave one out"),
        ({"task": {"l2": None}, "metric": "grad_norm_sq"}, "searches λ"),
    ],
)
def test_a_metric_that_cannot_be_used_is_refused_with_the_cause(keys, message):
    with pytest.raises(InputError, match=message):
        study(**keys)
