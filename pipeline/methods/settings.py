"""What is tuned."""

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Settings:
    """The numbers of one trial."""

    alpha: float
    l2: float
    beta: float = 0.0
    batch_size: int = 1
    epoch_length: float = 2.0  # m·b/n
    options: dict[str, Any] = field(default_factory=dict)  # the step rule's own settings
