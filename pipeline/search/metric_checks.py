"""The check that a task's data allows the metrics that a study is tuned for or judged by."""

import numpy as np

from pipeline.config.specs import RunSpec, SearchSpec
from pipeline.engines.metric_names import is_test_metric, is_validation_metric
from tasks.errors import InputError
from tasks.problem import Problem


def check_metrics_exist(problem: Problem, run: RunSpec, search: SearchSpec) -> None:
    """Raise InputError if a built-in engine cannot measure one of the study's metrics on this data.

    What a user's loop reports is known only once it has run.
    """
    if not run.engine_kind.reads_task_data:
        return
    keys_by_metric = dict.fromkeys([run.tuned_curve], "search.metric")
    keys_by_metric |= dict.fromkeys(run.other_metrics, "judge_by")
    keys_by_metric[search.metric_name] = "search.metric" if search.metric else "search.criterion"
    if search.target is not None:
        keys_by_metric[search.target_measure] = "search.target_measure"
    for name, key in keys_by_metric.items():
        if is_validation_metric(name) or is_test_metric(name):
            _check_held_out_metric(problem, name, key)


def _check_held_out_metric(problem: Problem, name: str, key: str) -> None:
    """Raise InputError if the task lacks the rows or the classes for a metric that the config key `key` names."""
    data = problem.data
    task = problem.spec.name
    split_name, _, quantity = name.partition("_")
    split = data.test if split_name == "test" else data.validation
    if split is None:
        suggestion = "judge by another metric" if split_name == "test" else "set task.validation=0.2"
        raise InputError(f"{task} has no {split_name} rows, and so no {name}: {suggestion}")
    if quantity == "rmse":
        if data.classes or not problem.spec.is_linear:
            raise InputError(f"only a linear regression has a {name}: use {key}={split_name}_loss")
    elif quantity != "loss" and not data.classes:
        in_words = "AUC" if quantity == "auc" else quantity.replace("_", " ")
        raise InputError(f"{task} has no classes, and so no {in_words}: use {key}={split_name}_loss")
    elif quantity == "auc" and len(np.unique(split.classes)) < 2:
        raise InputError(f"the {split_name} rows of {task} are all of one class, and so have no AUC: hold out more")
