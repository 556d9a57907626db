"""Huber's loss."""

from typing import Any

from tasks.arithmetic import Values, fma, where
from tasks.losses.base import ResidualLoss


class Huber(ResidualLoss):
    """Huber's loss of the residual t (Huber, 1964), on which outliers pull less than on least squares.

        φ(t) = t²/2            for |t| ≤ δ,
        φ(t) = δ(|t| − δ/2)    beyond.

    `parameter` is δ, `task.smoothing`.
    """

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
