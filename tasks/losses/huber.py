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
        """Return Huber's loss of the residual t, which is quadratic for |t| ≤ `parameter` and linear beyond."""
        clipped = self.slope(t, parameter)
        # With t clipped to ±`parameter`, clipped·(t − clipped/2) covers both parts.
        return clipped * fma(clipped, -0.5, t)

    def slope(self, t: Values, parameter: float) -> Values:
        """Return the derivative of Huber's loss, which is the residual t clipped to ±`parameter`."""
        return where(t < -parameter, -parameter, where(t > parameter, parameter, t))

    def smoothness(self, parameter: float) -> float:
        return 1.0

    def in_torch(self, t: Any, parameter: float) -> Any:
        from torch.nn.functional import huber_loss

        return huber_loss(t, t.new_zeros(t.shape), reduction="none", delta=parameter)
