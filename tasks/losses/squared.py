"""The squared loss."""

from typing import Any

from tasks.arithmetic import Values
from tasks.losses.base import Loss


class Squared(Loss):
    """The squared loss for two classes: φ(t) = (1 − t)²/2, for the margin t."""

    name = "squared"
    has_bounded_slope = False

    def value(self, t: Values, parameter: float) -> Values:
        return (1.0 - t) * (1.0 - t) * 0.5

    def slope(self, t: Values, parameter: float) -> Values:
        return t - 1.0

    def smoothness(self, parameter: float) -> float:
        return 1.0

    def in_torch(self, t: Any, parameter: float) -> Any:
        return (1 - t) ** 2 / 2
