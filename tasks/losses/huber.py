"""Huber's loss."""

from typing import Any

from tasks.arithmetic import Values, fma, where
from tasks.losses.base import ResidualLoss


class Huber(ResidualLoss):
    """φ(t) = t²/2 for |t| up to `smoothing`, and straight lines beyond, so that outliers pull less (Huber, 1964)."""

    name = "huber"
    uses_smoothing = True

    def value(self, t: Values, smoothing: float) -> Values:
        clipped = self.slope(t, smoothing)
        return clipped * fma(clipped, -0.5, t)

    def slope(self, t: Values, smoothing: float) -> Values:
        return where(t < -smoothing, -smoothing, where(t > smoothing, smoothing, t))

    def smoothness(self, smoothing: float) -> float:
        return 1.0

    def in_torch(self, t: Any, smoothing: float) -> Any:
        from torch.nn.functional import huber_loss

        return huber_loss(t, t.new_zeros(t.shape), reduction="none", delta=smoothing)
