"""What a loss provides."""

from abc import ABC, abstractmethod
from typing import Any

from tasks.arithmetic import Values
from tasks.parts import Part


class Loss(Part, ABC):
    """φ(t), where the margin t is the label times the score. `smoothing` is the task's key of that name."""

    is_convex = True
    uses_smoothing = False
    gives_log_odds = False
    longest_step = 0.5  # that is safe without tuning, in units of 1/L

    @abstractmethod
    def value(self, t: Values, smoothing: float) -> Values: ...

    @abstractmethod
    def slope(self, t: Values, smoothing: float) -> Values:
        """φ′(t)."""

    @abstractmethod
    def smoothness(self, smoothing: float) -> float:
        """The largest |φ″|."""

    @abstractmethod
    def in_torch(self, t: Any, smoothing: float) -> Any:
        """φ(t) by torch's own functions, which autograd differentiates rightly at t = 0 too."""
