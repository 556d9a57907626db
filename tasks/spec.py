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
    """The checked keys of a task: its data, model, loss and regularizer."""

    name: str
    model: Literal["linear", "blocks", "mlp", "custom", "loop"] = "linear"
    l2: NonNegativeFloat | None = 1e-4  # λ of the regularizer λ/2‖x‖²; None if it is searched
    loss: Annotated[str, one_of(LOSSES)] = "sigmoid"  # of a linear model
    smoothing: PositiveFloat = 1.0  # the width of the quadratic part of the hinge and Huber losses

    @property
    def is_linear(self) -> bool:
        return self.model == "linear"

    @property
    def has_user_code(self) -> bool:
        """Whether the task names a torch module, loss or data set to import. A loop does not count."""
        return bool(self.module or self.loss_module or self.dataset)
