"""The `task` section of a config."""

from typing import Annotated, Literal

from pydantic import NonNegativeFloat, PositiveFloat

from tasks.losses import LOSSES
from tasks.options.checking import checked_dataclass
from tasks.options.data import DataOptions
from tasks.options.net import NetOptions
from tasks.parts import one_of


@checked_dataclass
class TaskSpec(DataOptions, NetOptions):
    name: str
    model: Literal["linear", "blocks", "mlp", "custom", "loop"] = "linear"
    l2: NonNegativeFloat | None = 1e-4  # None: searched
    loss: Annotated[str, one_of(LOSSES)] = "sigmoid"
    smoothing: PositiveFloat = 1.0

    @property
    def is_linear(self) -> bool:
        return self.model == "linear"

    @property
    def has_own_code(self) -> bool:
        return bool(self.module or self.loss_module or self.dataset)
