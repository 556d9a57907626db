"""The AUC and the balanced accuracy of a classifier, computed from its outputs."""

import numpy as np

from tasks.models.prediction import compute_scores, scores_to_classes
from tasks.problem import Problem, Split


def class_metrics(problem: Problem, split: Split, weights: np.ndarray) -> dict[str, float]:
    """Return each of `CLASS_METRICS` for the model with these flat weights, by name.

    A split with a single class has no AUC. A model that has overflowed gets the worst value, 0, for both.
    """
    has_auc = len(np.unique(split.classes)) > 1
    scores = compute_scores(problem, split.features, weights) if np.isfinite(weights).all() else None
    if scores is None or not np.isfinite(scores).all():
        return {"balanced_accuracy": 0.0} | ({"auc": 0.0} if has_auc else {})
    predicted = scores_to_classes(scores, problem.data.wiring.threshold)
    metrics = {"balanced_accuracy": balanced_accuracy(predicted, split.classes)}
    if has_auc:
        metrics["auc"] = _auc_of_outputs(np.asarray(scores, np.float64), split.classes)
    return metrics


def balanced_accuracy(predicted: np.ndarray, classes: np.ndarray) -> float:
    """Return the mean recall of the classes that occur in `classes`."""
    sizes = np.bincount(classes)
    hits = np.bincount(classes, predicted == classes)
    return float(np.mean(hits[sizes > 0] / sizes[sizes > 0]))


def area_under_roc(scores: np.ndarray, is_positive: np.ndarray) -> float:
    """Return the AUC: the chance that a positive row scores above a negative one, where a tie counts half."""
    negatives = np.sort(scores[~is_positive])
    positives = scores[is_positive]
    below = np.searchsorted(negatives, positives, "left").mean()
    below_or_tied = np.searchsorted(negatives, positives, "right").mean()
    return float((below + below_or_tied) / 2 / len(negatives))


def _auc_of_outputs(scores: np.ndarray, classes: np.ndarray) -> float:
    """Return the AUC of one score for each row, or of a score for each class.

    With a score for each class, it is the mean AUC of each class's softmax probability against the rest.
    """
    if scores.size == len(classes):
        return area_under_roc(scores.ravel(), classes == 1)
    areas = []
    for index in np.unique(classes):
        # The log-odds order the rows as the probabilities do, but do not round to ties near 0 and 1.
        log_odds = scores[:, index] - np.logaddexp.reduce(np.delete(scores, index, axis=1), axis=1)
        areas.append(area_under_roc(log_odds, classes == index))
    return float(np.mean(areas))
