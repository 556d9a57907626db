"""A trained model as its users call it. A logged model carries a copy of this package, to run this."""

from typing import Any

import numpy as np

from tasks.errors import InputError
from tasks.models.prediction import predict_classes
from tasks.preprocessing import encoding
from tasks.spec import TaskSpec

_FORMAT = 1


class Predictor:
    """Raw rows in, labels out, as the training data wrote them."""

    def __init__(self, description: dict[str, Any], weights: np.ndarray) -> None:
        if description["format"] != _FORMAT:
            raise InputError(f"this model has format {description['format']} and this version reads {_FORMAT}")
        self._task = TaskSpec(**description["task"])
        self._description, self._weights = description, weights

    def predict(self, model_input: Any, params: Any = None) -> np.ndarray:
        features = encoding.encode(self._description["encoding"], model_input)
        classes, pixel_max = np.array(self._description["classes"]), self._description["pixel_max"]
        return classes[predict_classes(self._task, features, self._weights, len(classes), pixel_max)]
