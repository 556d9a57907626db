"""The models of 72bfd2d, which carry no code and are run by the installed package."""

import io
import json
from pathlib import Path
from typing import Any

import numpy as np

from tasks import predictor


class Predictor(predictor.Predictor):
    """Its description says neither how the module is called nor where the second class begins."""

    def predict(self, model_input: Any, params: Any = None) -> Any:
        if "threshold" not in self._description:
            self._description = self._description | {"call": "whole", "threshold": self._threshold()}
        return super().predict(model_input, params)

    def _threshold(self) -> float:
        if not self._task.loss_module or len(self._description["classes"]) != 2:
            return 0.0
        import torch

        from tasks.models.criterion import net_loss, threshold_of

        return threshold_of(net_loss(self._task, torch.device("cpu")), torch.zeros(2), torch.zeros(2))


def predictor_from(description: bytes, weights: bytes) -> Predictor:
    """Of any release."""
    return Predictor(json.loads(description), np.load(io.BytesIO(weights)))


def _load_pyfunc(path: str) -> Predictor:
    return predictor_from(Path(path, "predictor.json").read_bytes(), Path(path, "weights.npy").read_bytes())
