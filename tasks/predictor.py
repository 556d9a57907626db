"""A trained model as its users call it. A logged model carries a copy of this package, to run this."""

from typing import Any

import numpy as np

from tasks.errors import InputError
from tasks.models.prediction import classes_of, predict_scores
from tasks.preprocessing import encoding
from tasks.spec import TaskSpec

_FORMAT = 1


class Predictor:
    """Raw rows in. Out come labels as the training data wrote them, or without classes the model's outputs."""

    def __init__(self, description: dict[str, Any], weights: np.ndarray) -> None:
        if description["format"] != _FORMAT:
            raise InputError(f"this model has format {description['format']} and this version reads {_FORMAT}")
        self._task = TaskSpec(**description["task"])
        self._description, self._weights = description, weights

    def predict(self, model_input: Any, params: Any = None) -> Any:
        about = self._description
        features, classes = encoding.encode(about["encoding"], model_input), np.array(about["classes"])
        scores = predict_scores(self._task, features, self._weights, len(classes), about["pixel_max"], about["call"])
        if not len(classes):
            return encoding.in_own_units(about["encoding"], scores)
        if scores.size > len(scores):
            return classes[classes_of(scores[:, : len(classes)], 0.0)]  # a spare output has no label
        return classes[classes_of(scores, about["threshold"])]
