"""The smoothed hinge loss."""

from typing import Any

from tasks.arithmetic import Values, fma, where
from tasks.losses.base import Loss


class Hinge(Loss):
    """The hinge loss max(0, 1 − t) of the margin t, with a parabola in place of its corner.

        φ(t) = 0                for t ≥ 1,
        φ(t) = (1 − t)²/(2s)    for 1 − s < t < 1,
        φ(t) = 1 − t − s/2      for t ≤ 1 − s.

    `parameter` is the width s of the parabola, `task.smoothing`.
    """

    name = "hinge"
    uses_smoothing = True

    def value(self, t: Values, parameter: float) -> Values:
        """Return the smoothed hinge loss of the margin t, where `parameter` is the width of its quadratic part."""
        gap = self.clipped_gap(t, parameter)
        # With the gap clipped, gap·(1 − t − gap/2)/width covers the flat, quadratic and linear parts alike.
        return gap * fma(gap, -0.5, 1.0 - t) * (1 / parameter)

    def slope(self, t: Values, parameter: float) -> Values:
        """Return the derivative of the smoothed hinge loss, which rises from −1 to 0 over a width of `parameter`."""
        return self.clipped_gap(t, parameter) * (-1 / parameter)

    def smoothness(self, parameter: float) -> float:
        return 1 / parameter

    def in_torch(self, t: Any, parameter: float) -> Any:
        """Return the smoothed hinge loss of the margin t, as torch's smooth L1 loss of max(0, 1 − t)."""
        from torch.nn.functional import smooth_l1_loss

        gap = (1 - t).clamp(min=0)
        return smooth_l1_loss(gap, gap.new_zeros(gap.shape), reduction="none", beta=parameter)

    def clipped_gap(self, t: Values, parameter: float) -> Values:
        """Return 1 − t, clipped to the range from 0 to `parameter`."""
        gap = 1.0 - t
        return where(gap < 0.0, 0.0, where(gap > parameter, parameter, gap))
