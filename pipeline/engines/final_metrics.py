"""Metrics that are computed once from a run's final weights, where accuracy or loss alone would mislead."""

import dataclasses

import numpy as np

from pipeline.engines.class_metrics import area_under_roc, balanced_accuracy
from pipeline.engines.jobs import Trajectory
from tasks.models.prediction import compute_scores, predicts_one_class, scores_to_classes
from tasks.problem import Problem, Split

_IMBALANCE_RATIO = 2  # classes are imbalanced if the largest has this many times the rows of the smallest


def with_final_metrics(problem: Problem, trajectory: Trajectory) -> Trajectory:
    """Return the trajectory with the metrics of its final weights on the test rows, if it kept its weights.

    A regression gets its RMSE, and a classifier is checked for predicting a single class. Imbalanced or weighted
    classes also get balanced accuracy and AUC. Without test rows, only the check is made, on the training rows.
    """
    data = problem.data
    weights = trajectory.weights
    test = problem.data.test
    if weights is None or not (data.classes or problem.spec.is_linear):
        return trajectory
    if test is None:
        one_class = bool(data.classes) and predicts_one_class(problem, data.train, weights)
        return dataclasses.replace(trajectory, one_class=one_class)
    if not data.classes:
        errors = np.ravel(compute_scores(problem, test.features, weights)) - test.labels
        # The targets were divided by this number for training, so the product is in their original unit.
        rmse = float(np.sqrt(np.mean(errors**2))) * data.encoding["target"]["divisor"]
        return dataclasses.replace(trajectory, finals={"test_rmse": rmse} if np.isfinite(rmse) else {})

    class_sizes = np.bincount(test.classes, minlength=len(data.classes))
    is_balanced = class_sizes.max() < _IMBALANCE_RATIO * class_sizes[class_sizes > 0].min()
    if is_balanced and test.weights is None:
        # Predicting again takes time, and a model that beats the largest class's share cannot predict only one class.
        is_suspect = trajectory.curves["test_accuracy"][trajectory.best_point or -1] <= data.largest_class_share
        one_class = bool(is_suspect) and predicts_one_class(problem, test, weights)
        return dataclasses.replace(trajectory, one_class=one_class)
    return _with_imbalance_metrics(problem, trajectory, test, weights, class_sizes)


def _with_imbalance_metrics(
    problem: Problem, trajectory: Trajectory, test: Split, weights: np.ndarray, class_sizes: np.ndarray
) -> Trajectory:
    """Return the trajectory with its balanced accuracy, the classes that it never gets right, and a binary AUC."""
    present = np.flatnonzero(class_sizes)
    scores = compute_scores(problem, test.features, weights)
    predicted = scores_to_classes(scores, problem.data.wiring.threshold)
    hits = np.bincount(test.classes, predicted == test.classes, len(class_sizes))
    finals = {"test_balanced_accuracy": balanced_accuracy(predicted, test.classes)}
    if scores.size == len(test) and len(present) == 2:
        finals["test_auc"] = area_under_roc(scores.ravel(), test.classes == 1)
    return dataclasses.replace(
        trajectory,
        finals=finals,
        one_class=bool((predicted == predicted[0]).all()),
        classes_given_up=tuple(present[hits[present] == 0].tolist()),
        beats_chance=None if test.weights is None else finals["test_balanced_accuracy"] > 1 / len(present),
    )
