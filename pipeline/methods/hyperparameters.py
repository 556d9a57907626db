"""The hyperparameters of a trial, and the types with which a part declares its own."""

from dataclasses import dataclass, field
from typing import Annotated, Any, NamedTuple

from pydantic import Field, StrictBool

Share = Annotated[float, Field(ge=0, lt=1, strict=True)]
Positive = Annotated[float, Field(gt=0, strict=True, allow_inf_nan=False)]
NotNegative = Annotated[float, Field(ge=0, strict=True, allow_inf_nan=False)]
Switch = StrictBool


class Option(NamedTuple):
    """The declaration of a hyperparameter that belongs to one step rule or solver, such as Adam's `beta1`."""

    default: float
    kind: Any  # the values that it takes, as a type for pydantic


@dataclass(frozen=True)
class Hyperparameters:
    """The hyperparameter values of one trial."""

    alpha: float  # α, the base step length; 0 for a method that has none
    l2: float  # λ of the regularizer λ/2‖x‖²
    beta: float = 0.0  # β, the exponent of the polynomial schedule
    batch_size: int = 1  # b
    epoch_length: float = 2.0  # the rows drawn in an epoch, as a multiple of all rows: m·b/n
    restart_every: int | None = None  # the epochs after which SVRG restarts; None for never
    # The hyperparameters that the step rule declares, or all those of a solver.
    options: dict[str, Any] = field(default_factory=dict)
    # For a user's training loop: all hyperparameters, by their names in the config.
    as_configured: dict[str, Any] = field(default_factory=dict)
