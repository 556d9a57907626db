"""A trained model as its users call it. A logged model carries a copy of this package, to run this."""

from typing import Any

import numpy as np
from scipy.special import softmax

from tasks.errors import InputError
from tasks.models.prediction import predict_scores, scores_to_classes
from tasks.preprocessing import encoding
from tasks.spec import TaskSpec

_FORMAT = 1


class Predictor:
    """A trained model that takes raw rows, in the form that its training data had.

    Args:
        description: the task, the encoding of raw rows, the classes and how the model is called, as plain JSON.
        weights: the model's flat weights.
    """

    def __init__(self, description: dict[str, Any], weights: np.ndarray) -> None:
        if description["format"] != _FORMAT:
            raise InputError(f"this model has format {description['format']} and this version reads {_FORMAT}")
        self._task = TaskSpec(**description["task"])
        self._description = description
        self._weights = weights

    def predict(self, model_input: Any, params: Any = None) -> Any:
        """Return a label for each row, spelled as in the training data, or the outputs of a model without classes.

        Args:
            model_input: raw rows.
            params: a classifier takes `{"output": "scores"}` or `{"output": "probabilities"}`.
        """
        description = self._description
        features = encoding.encode(description["encoding"], model_input)
        classes = np.array(description["classes"])
        scores = predict_scores(
            self._task, features, self._weights, len(classes), description["pixel_max"], description["call"]
        )
        output = (params or {}).get("output", "labels")
        if output == "labels" and not len(classes):
            return encoding.to_target_units(description["encoding"], scores)

        has_score_per_class = scores.size > len(scores)
        if has_score_per_class:
            scores = scores[:, : len(classes)]  # a module may have spare outputs, which have no label
        if output != "labels":
            return self._scores_or_probabilities(scores if has_score_per_class else scores.ravel(), output)
        threshold = 0.0 if has_score_per_class else description["threshold"]
        return classes[scores_to_classes(scores, threshold)]

    def _scores_or_probabilities(self, scores: np.ndarray, output: str) -> np.ndarray:
        """Return the scores as they are, or as probabilities, as `output` asks.

        Columns are in the order of the classes. If a row has a single score, it is that of the second class.
        """
        task = self._task
        if output not in ("scores", "probabilities") or not self._description["classes"]:
            raise InputError(f"output={output} is unknown here; a classifier gives labels, scores or probabilities")
        if output == "scores":
            return scores
        if task.loss_module or (task.is_linear and task.loss not in ("logistic", "softmax")):
            raise InputError("Only the logistic loss and cross-entropy give probabilities; ask for output=scores")
        if scores.ndim <= 1:
            scores = np.column_stack([np.zeros_like(scores), scores])
        return softmax(scores, axis=1)
