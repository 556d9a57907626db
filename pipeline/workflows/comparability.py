"""Whether variants with different tasks can be compared: they need the same rows, and a metric that means the same."""

import itertools
from collections.abc import Mapping

import numpy as np

from pipeline.config.specs import SearchSpec
from tasks.errors import InputError
from tasks.problem import Dataset, Problem, Split

_CROSS_ENTROPIES = ("logistic", "softmax")  # the linear losses that are the same function as a net's usual loss
_MODEL_KEYS = ("model", "module", "depth", "width", "block_size", "intercept", "ignore", "keep", "categorical")


def check_comparable(problems: Mapping[str, Problem], search: SearchSpec, judge_by: str | None) -> None:
    """Raise InputError unless these contestants can be judged on the same rows, by the verdict's metric.

    A user's loop has no rows and no loss here, so nothing can be found against it.
    """
    for (first_name, first), (second_name, second) in itertools.combinations(problems.items(), 2):
        if first is second:
            continue
        pair = f"{first_name} and {second_name}"
        if cause := _row_difference(first, second):
            raise InputError(f"{pair} would not be judged on the same rows: {cause}")
        for curve in _deciding_curves(search, judge_by):
            if cause := _metric_difference(curve, first, second):
                raise InputError(
                    f"{pair} cannot be compared by their {curve.replace('_', ' ')}, as {cause}. "
                    f"{_suggest_metric(first, second)}{', and leave judge_by out' if judge_by else ''}"
                )


def objective_difference(first: Problem, second: Problem) -> str | None:
    """Return why two problems' objectives are different functions of the weights and predictions, or None."""
    if first.spec.l2 != second.spec.l2:
        return "they have different L2 penalties (task.l2)"
    if first.spec.dataset != second.spec.dataset and first.data.fingerprint != second.data.fingerprint:
        return "they train on different rows (task.dataset)"
    return _loss_difference(first, second)


def models_differ(first: Problem, second: Problem) -> bool:
    """Return whether two problems have different models, or give the model different features."""
    return any(getattr(first.spec, key) != getattr(second.spec, key) for key in _MODEL_KEYS)


def _deciding_curves(search: SearchSpec, judge_by: str | None) -> list[str]:
    """Return the names of the curves on which a comparison with this search sets one contestant against another."""
    summarized = {"mean_objective": "objective", "passes_to_target": search.target_measure}
    name = judge_by or search.metric_name
    with_target = [] if search.target is None else [search.target_measure]
    return [summarized.get(name, name), *with_target]


def _metric_difference(curve: str, first: Problem, second: Problem) -> str | None:
    """Return why a curve does not measure the same thing on two problems, or None if it does."""
    if curve == "grad_norm_sq" and models_differ(first, second):
        return "their models have different weights"
    if curve in ("objective", "grad_norm_sq"):
        return objective_difference(first, second)
    return _loss_difference(first, second) if curve.endswith("_loss") else None


def _suggest_metric(first: Problem, second: Problem) -> str:
    """Return a sentence that names a metric by which two problems can be compared, or says that there is none."""
    if not _loss_difference(first, second):
        return "Add search.criterion=validation_loss"
    if first.data.classes:
        return "Add search.criterion=validation_accuracy"
    return "Add judge_by=test_rmse"


def _loss_difference(first: Problem, second: Problem) -> str | None:
    """Return why two problems give the same predictions different losses, or None if they do not."""
    losses = [_loss_name(problem) for problem in (first, second)]
    if losses[0] != losses[1]:
        return f"they have different losses ({losses[0]} and {losses[1]})"
    if first.spec.loss_module != second.spec.loss_module:
        return "they have different losses (task.loss_module)"
    if first.spec.class_weight != second.spec.class_weight:
        return "their losses weight the classes differently (task.class_weight)"
    if _target_divisor(first.data) != _target_divisor(second.data):
        return "their losses are in different units (task.scale)"
    return None


def _loss_name(problem: Problem) -> str:
    """Return a name for a problem's loss, which is the same for two built-in losses only if they are one function."""
    task = problem.spec
    if task.loss_module:
        return "task.loss_module"
    if not task.is_linear or task.loss in _CROSS_ENTROPIES:
        return "cross-entropy"
    return f"{task.loss} with smoothing {task.smoothing:g}" if problem.loss.uses_smoothing else task.loss


def _row_difference(first: Problem, second: Problem) -> str | None:
    """Return how the rows of two problems differ, beyond the way in which they become features, or None."""
    one, other = first.data, second.data
    if one.classes != other.classes:
        return "they do not predict the same classes, or one of them is a regression"
    if first.rows != second.rows:
        return f"they have {first.rows:,} and {second.rows:,} training rows, which also makes their budgets unequal"
    for name, split, other_split in (("validation", one.validation, other.validation), ("test", one.test, other.test)):
        targets = _targets(one, split)
        other_targets = _targets(other, other_split)
        if targets.shape != other_targets.shape or not np.allclose(targets, other_targets):
            return f"their {name} rows differ"
    # Another data set may only change the training items, as augmentation does, if there are test rows to judge on.
    needs_same_items = first.spec.dataset != second.spec.dataset and one.test is None
    if needs_same_items and one.fingerprint != other.fingerprint:
        return "task.dataset gives them different rows, and there is no task.test_dataset"
    return None


def _targets(data: Dataset, split: Split | None) -> np.ndarray:
    """Return a split's classes, or its targets in their original unit, whatever form the loss takes them in."""
    if split is None:
        return np.empty(0)
    if data.classes:
        return split.classes
    if "target" in data.encoding:
        return split.labels * _target_divisor(data) + data.encoding["target"]["shift"]
    return np.frombuffer(np.ascontiguousarray(split.labels).tobytes(), np.uint8)  # a torch data set's have any form


def _target_divisor(data: Dataset) -> float:
    """Return the number by which a regression's targets were divided, which is 1 for any other task."""
    return data.encoding["target"]["divisor"] if "target" in data.encoding else 1.0
