"""What is tuned."""

from dataclasses import dataclass, field
from typing import Annotated, Any, NamedTuple

from pydantic import Field, StrictBool

Share = Annotated[float, Field(ge=0, lt=1, strict=True)]
Positive = Annotated[float, Field(gt=0, strict=True, allow_inf_nan=False)]
NotNegative = Annotated[float, Field(ge=0, strict=True, allow_inf_nan=False)]
Switch = StrictBool


class Option(NamedTuple):
    """One of a part's own settings."""

    default: float
    kind: Any  # the values that it takes, as a type for pydantic


@dataclass(frozen=True)
class Hyperparameters:
    """The numbers of one trial."""

    alpha: float  # 0 for a method that has none
    l2: float
    beta: float = 0.0
    batch_size: int = 1
    epoch_length: float = 2.0  # m·b/n
    restart_every: int | None = None  # epochs
    options: dict[str, Any] = field(default_factory=dict)  # the step rule's own settings, or all of a solver's
    as_configured: dict[str, Any] = field(default_factory=dict)  # for a loop: all of them, by their names in a config
