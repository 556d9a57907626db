"""Scores and predicted classes from a model's flat weights."""

from typing import Any

import numpy as np

from tasks.models.nets import block_pixels, is_images, layers, unflatten
from tasks.problem import Problem, Split
from tasks.spec import TaskSpec
from tasks.user_code.target_configs import require_torch

_PREDICTION_ROWS = 1024  # evaluated at a time


def compute_scores(problem: Problem, features: Any, weights: np.ndarray) -> Any:
    """Return the outputs of the problem's model with these flat weights, for prepared rows."""
    data = problem.data
    return predict_scores(problem.spec, features, weights, len(data.classes), data.pixel_max, data.wiring.call)


def predicts_one_class(problem: Problem, split: Split, weights: np.ndarray) -> bool:
    """Return whether the model predicts the same class for every row of the split.

    It stops at the first chunk of rows that shows a second class.
    """
    seen = set()
    for start in range(0, len(split), _PREDICTION_ROWS):
        scores = compute_scores(problem, split.features[start : start + _PREDICTION_ROWS], weights)
        seen |= set(scores_to_classes(scores, problem.data.wiring.threshold).tolist())
        if len(seen) > 1:
            return False
    return True


def scores_to_classes(scores: np.ndarray, threshold: float) -> np.ndarray:
    """Return each row's predicted class, counted from 0. Metrics and logged models share this rule.

    It is the class with the highest score. With one score for each row, it is 1 where that is above `threshold`.
    """
    if scores.size == len(scores):
        return (scores.ravel() > threshold).astype(int)
    return scores.argmax(axis=1)


def predict_scores(
    spec: TaskSpec, features: Any, weights: np.ndarray, classes: int, pixel_max: float, call: str
) -> Any:
    """Return the outputs of the task's model for prepared rows. Only a user's module needs torch.

    Args:
        spec: the task.
        features: the rows, as `Split.features` holds them.
        weights: the model's flat weights.
        classes: the number of classes.
        pixel_max: what images are divided by.
        call: how a user's module takes its inputs, as in `Wiring.call`.
    """
    if spec.is_linear:
        width = features.shape[1]
        if len(weights) != width:  # softmax has a column of weights for each class
            weights = weights.reshape(width, -1)
        return features @ weights
    if spec.model == "custom":
        require_torch()
        from tasks.models.torch_model import predict

        return predict(spec, features, weights, classes, pixel_max, call)

    # The built-in nets' activation is softplus, which is logaddexp(0, ·).
    *hidden, (output_matrix, output_bias) = unflatten(layers(spec, features.shape[1:], classes), weights)
    scores = np.empty((features.shape[0], classes))
    for start in range(0, len(scores), _PREDICTION_ROWS):
        rows = features[start : start + _PREDICTION_ROWS]
        values = rows / pixel_max if is_images(rows) else rows
        if values.ndim != 2:
            values = values.reshape(len(values), -1)
        if spec.model == "blocks":
            blocks = values[:, block_pixels(features.shape[1:], spec.block_size)]
            matrix, bias = hidden[0]
            values = np.logaddexp(0, np.einsum("rpu,pu->ru", blocks, matrix) + bias) @ output_matrix.T
        else:
            for matrix, bias in hidden:
                values = np.logaddexp(0, values @ matrix + bias)
            values = values @ output_matrix
        scores[start : start + _PREDICTION_ROWS] = values + output_bias
    return scores
