"""What is read off a detailed run's last weights, where an accuracy or a loss alone would mislead."""

import dataclasses

import numpy as np

from pipeline.engines.jobs import Trajectory
from tasks.models.prediction import classes_of, predicts_one_class, scores_of
from tasks.problem import Problem

_UNEVEN = 2  # times as many rows in the largest class as in the smallest


def with_final_measures(problem: Problem, trajectory: Trajectory) -> Trajectory:
    """On the test rows. Without any, the training rows only show whether it predicts one class."""
    data = problem.data
    weights = trajectory.weights
    test = problem.data.test
    if weights is None or not (data.classes or problem.spec.is_linear):
        return trajectory
    if test is None:
        return dataclasses.replace(
            trajectory, one_class=bool(data.classes) and predicts_one_class(problem, data.train, weights)
        )
    if not data.classes:
        errors = np.ravel(scores_of(problem, test.features, weights)) - test.labels
        rmse = float(np.sqrt(np.mean(errors**2))) * data.encoding["target"]["divisor"]
        return dataclasses.replace(trajectory, finals={"test_rmse": rmse} if np.isfinite(rmse) else {})
    sizes = np.bincount(test.classes, minlength=len(data.classes))
    present = np.flatnonzero(sizes)
    if sizes.max() < _UNEVEN * sizes[present].min() and test.weights is None:
        is_suspect = trajectory.curves["test_accuracy"][-1] <= data.largest_class_share
        return dataclasses.replace(
            trajectory, one_class=bool(is_suspect) and predicts_one_class(problem, test, weights)
        )

    scores = scores_of(problem, test.features, weights)
    predicted = classes_of(scores, data.wiring.threshold)
    hits = np.bincount(test.classes, predicted == test.classes, len(sizes))
    finals = {"test_balanced_accuracy": float(np.mean(hits[present] / sizes[present]))}
    if scores.size == len(test) and len(present) == 2:
        finals["test_auc"] = area_under_roc(scores.ravel(), test.classes == 1)
    return dataclasses.replace(
        trajectory,
        finals=finals,
        one_class=bool((predicted == predicted[0]).all()),
        classes_given_up=tuple(present[hits[present] == 0].tolist()),
        beats_chance=None if test.weights is None else finals["test_balanced_accuracy"] > 1 / len(present),
    )


def area_under_roc(scores: np.ndarray, is_positive: np.ndarray) -> float:
    """The chance that a positive row scores above a negative one. A tie counts half."""
    negatives = np.sort(scores[~is_positive])
    below, up_to = (np.searchsorted(negatives, scores[is_positive], side).mean() for side in ("left", "right"))
    return float((below + up_to) / 2 / len(negatives))
