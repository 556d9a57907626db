"""What a trained model makes of rows."""

from typing import Any

import numpy as np

from tasks.models.nets import block_pixels, is_images, layers, unflatten
from tasks.problem import Problem, Split
from tasks.spec import TaskSpec
from tasks.user_code.recipes import require_torch

_PREDICTION_ROWS = 1024


def predict_classes(spec: TaskSpec, features: Any, weights: np.ndarray, classes: int, pixel_max: float) -> np.ndarray:
    """Each row's class, counted from 0."""
    if spec.is_linear:
        return classes_of(features @ weights)
    return classes_of(predict_scores(spec, features, weights, classes, pixel_max))


def predicts_one_class(problem: Problem, split: Split, weights: np.ndarray) -> bool:
    """It stops at the first rows that show a second class."""
    data, seen = problem.data, set()
    for start in range(0, len(split), _PREDICTION_ROWS):
        rows = split.features[start : start + _PREDICTION_ROWS]
        seen |= set(predict_classes(problem.spec, rows, weights, len(data.classes), data.pixel_max).tolist())
        if len(seen) > 1:
            return False
    return True


def classes_of(scores: np.ndarray) -> np.ndarray:
    """From a score for each class, or from one score, which picks the second class if it is above 0."""
    return (scores.ravel() > 0).astype(int) if scores.size == len(scores) else scores.argmax(axis=1)


def predict_scores(
    spec: TaskSpec, features: Any, weights: np.ndarray, classes: int, pixel_max: float | None = None
) -> np.ndarray:
    """Scores [row, class] of a net with these flat weights. Only a user's own module needs torch.

    `pixel_max` is the data set's; left out, it is that of the task's own images.
    """
    if pixel_max is None:
        pixel_max = 16.0 if spec.data == "digits" else 255.0
    if spec.model == "custom":
        require_torch()
        from tasks.models.torch_model import predict

        return predict(spec, features, weights, classes, pixel_max)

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
