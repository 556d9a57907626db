"""The `task` section of a config."""

from typing import Literal

from pydantic import NonNegativeFloat, PositiveFloat

from tasks.data_options import DataOptions
from tasks.net_options import NetOptions
from tasks.validated import validated


@validated
class TaskSpec(DataOptions, NetOptions):
    name: str
    model: Literal["linear", "blocks", "mlp", "custom"] = "linear"
    l2: NonNegativeFloat | None = 1e-4  # None: searched
    loss: Literal["sigmoid", "logistic", "squared", "hinge"] = "sigmoid"
    smoothing: PositiveFloat = 1.0

    @property
    def is_linear(self) -> bool:
        return self.model == "linear"
