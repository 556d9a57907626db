"""What a trained model makes of rows."""

from typing import Any

import numpy as np

from tasks.models.nets import block_pixels, is_images, layers, unflatten
from tasks.problem import Problem, Split
from tasks.spec import TaskSpec
from tasks.user_code.target_configs import require_torch

_PREDICTION_ROWS = 1024


def scores_of(problem: Problem, features: Any, weights: np.ndarray) -> Any:
    data = problem.data
    return predict_scores(problem.spec, features, weights, len(data.classes), data.pixel_max, data.wiring.call)


def predicts_one_class(problem: Problem, split: Split, weights: np.ndarray) -> bool:
    """It stops at the first rows that show a second class."""
    seen = set()
    for start in range(0, len(split), _PREDICTION_ROWS):
        scores = scores_of(problem, split.features[start : start + _PREDICTION_ROWS], weights)
        seen |= set(classes_of(scores, problem.data.wiring.threshold).tolist())
        if len(seen) > 1:
            return False
    return True


def classes_of(scores: np.ndarray, threshold: float) -> np.ndarray:
    """The one rule for measuring and predicting: the highest score, or the second class if a lone one is above."""
    return (scores.ravel() > threshold).astype(int) if scores.size == len(scores) else scores.argmax(axis=1)


def predict_scores(
    spec: TaskSpec, features: Any, weights: np.ndarray, classes: int, pixel_max: float, call: str
) -> Any:
    """The outputs of a model with these flat weights. Only a user's own module needs torch."""
    if spec.is_linear:
        return features @ (weights if len(weights) == features.shape[1] else weights.reshape(features.shape[1], -1))
    if spec.model == "custom":
        require_torch()
        from tasks.models.torch_model import predict

        return predict(spec, features, weights, classes, pixel_max, call)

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
