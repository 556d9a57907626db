"""The sigmoid loss."""

import math
from typing import Any

from tasks.arithmetic import Values, exp_minus, magnitude, where
from tasks.losses.base import Loss

STEEPNESS = math.sqrt(6 * math.sqrt(3))


class Sigmoid(Loss):
    """A smooth, non-convex stand-in for the 0-1 loss, as in section 6 of Allen-Zhu and Hazan (2016).

        φ(t) = 1/(1 + exp(ct)),    for the margin t.

    The steepness c = √(6√3) makes the smoothness 1.
    """

    name = "sigmoid"
    is_convex = False
    longest_step = 1.25  # most rows lie where it is far less curved than its bound

    def value(self, t: Values, parameter: float) -> Values:
        """Return 1/(1 + exp(ct)) for the margin t and c = STEEPNESS, computed from exp(−c|t|) to avoid overflow."""
        e = exp_minus(magnitude(t) * STEEPNESS)
        return where(t > 0.0, e, 1.0) / (e + 1.0)

    def slope(self, t: Values, parameter: float) -> Values:
        """Return the derivative of 1/(1 + exp(ct)) for c = STEEPNESS, which is the same at t and −t."""
        e = exp_minus(magnitude(t) * STEEPNESS)
        return e * -STEEPNESS / ((e + 1.0) * (e + 1.0))

    def smoothness(self, parameter: float) -> float:
        return 1.0

    def in_torch(self, t: Any, parameter: float) -> Any:
        return (-STEEPNESS * t).sigmoid()
