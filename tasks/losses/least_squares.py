"""The loss of least squares."""

from typing import Any

from tasks.arithmetic import Values
from tasks.losses.base import ResidualLoss


class LeastSquares(ResidualLoss):
    """The squared error of a regression: φ(t) = t²/2, for the residual t."""

    name = "least_squares"
    has_bounded_slope = False

    def value(self, t: Values, parameter: float) -> Values:
        return t * t * 0.5

    def slope(self, t: Values, parameter: float) -> Values:
        return t

    def smoothness(self, parameter: float) -> float:
        return 1.0

    def in_torch(self, t: Any, parameter: float) -> Any:
        return t**2 / 2
