"""Huber's loss."""

from typing import Any

from tasks.arithmetic import Values, fma, where
from tasks.losses.base import ResidualLoss


class Huber(ResidualLoss):
    """φ(t) = t²/2 for |t| up to `parameter`, and straight lines beyond, so that outliers pull less (Huber, 1964)."""

    name = "huber"
    uses_smoothing = True

    def value(self, t: Values, parameter: float) -> Values:
        clipped = self.slope(t, parameter)
        return clipped * fma(clipped, -0.5, t)

    def slope(self, t: Values, parameter: float) -> Values:
        return where(t < -parameter, -parameter, where(t > parameter, parameter, t))

    def smoothness(self, parameter: float) -> float:
        return 1.0

    def in_torch(self, t: Any, parameter: float) -> Any:
        from torch.nn.functional import huber_loss

        return huber_loss(t, t.new_zeros(t.shape), reduction="none", delta=parameter)
