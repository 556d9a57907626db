"""A trained model as its users call it. A logged model carries a copy of this package, to run this."""

from typing import Any

import numpy as np
from scipy.special import softmax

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
        self._description = description
        self._weights = weights

    def predict(self, model_input: Any, params: Any = None) -> Any:
        about = self._description
        features = encoding.encode(about["encoding"], model_input)
        classes = np.array(about["classes"])
        scores = predict_scores(self._task, features, self._weights, len(classes), about["pixel_max"], about["call"])
        wanted = (params or {}).get("output", "labels")
        if wanted != "labels":
            return self._for_each_class(
                scores[:, : len(classes)] if scores.size > len(scores) else scores.ravel(), wanted
            )
        if not len(classes):
            return encoding.in_own_units(about["encoding"], scores)
        if scores.size > len(scores):
            return classes[classes_of(scores[:, : len(classes)], 0.0)]  # a spare output has no label
        return classes[classes_of(scores, about["threshold"])]

    def _for_each_class(self, scores: np.ndarray, wanted: str) -> np.ndarray:
        """Columns are in the order of the classes. A lone score is the second class's."""
        task = self._task
        if wanted not in ("scores", "probabilities") or not self._description["classes"]:
            raise InputError(f"output={wanted} is unknown here; a classifier gives labels, scores or probabilities")
        if wanted == "scores":
            return scores
        if task.loss_module or (task.is_linear and task.loss not in ("logistic", "softmax")):
            raise InputError("Only the logistic loss and cross-entropy give probabilities; ask for output=scores")
        return softmax(scores if scores.ndim > 1 else np.column_stack([np.zeros_like(scores), scores]), axis=1)
