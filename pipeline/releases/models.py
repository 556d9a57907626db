"""Loading of the models that release 72bfd2d logged, which carry no code and are run by the installed package."""

import io
import json
from pathlib import Path
from typing import Any

import numpy as np

from tasks import predictor


# It has the name of its base class because pickles refer to it by that name.
class Predictor(predictor.Predictor):
    """A predictor that also accepts a description from release 72bfd2d.

    Such a description says neither how the module is called nor above which output the second class is predicted.
    """

    def predict(self, model_input: Any, params: Any = None) -> Any:
        """Fill in what an old description lacks, and predict as the base class does."""
        if "threshold" not in self._description:
            self._description = self._description | {"call": "whole", "threshold": self._threshold()}
        return super().predict(model_input, params)

    def _threshold(self) -> float:
        """Return the output above which the second of two classes is predicted, which a user's loss may move."""
        if not self._task.loss_module or len(self._description["classes"]) != 2:
            return 0.0
        import torch

        from tasks.models.criterion import infer_threshold, net_loss

        return infer_threshold(net_loss(self._task, torch.device("cpu")), torch.zeros(2), torch.zeros(2))


def predictor_from(description: bytes, weights: bytes) -> Predictor:
    """Build a predictor from the contents of the predictor.json and weights.npy that any release logged."""
    return Predictor(json.loads(description), np.load(io.BytesIO(weights)))


def _load_pyfunc(path: str) -> Predictor:
    """Load the predictor in a logged model's data folder. MLflow calls this function by its name."""
    return predictor_from(Path(path, "predictor.json").read_bytes(), Path(path, "weights.npy").read_bytes())
