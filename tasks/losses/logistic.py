"""The logistic loss."""

from typing import Any

from tasks.arithmetic import Values, exp_minus, log1p, magnitude, where
from tasks.losses.base import Loss


class Logistic(Loss):
    """The loss of logistic regression: φ(t) = log(1 + exp(−t)), for the margin t.

    It is computed from exp(−|t|), which cannot overflow.
    """

    name = "logistic"
    gives_log_odds = True
    longest_step = 1.25  # most rows lie where it is far less curved than its bound

    def value(self, t: Values, parameter: float) -> Values:
        """Return log(1 + exp(−t)), computed as log(1 + exp(−|t|)) − min(t, 0) to avoid overflow."""
        return log1p(exp_minus(magnitude(t))) - where(t > 0.0, 0.0, t)

    def slope(self, t: Values, parameter: float) -> Values:
        """Return the derivative −1/(1 + exp(t)), computed from exp(−|t|) to avoid overflow."""
        e = exp_minus(magnitude(t))
        return where(t > 0.0, e, 1.0) / (-1.0 - e)

    def smoothness(self, parameter: float) -> float:
        return 0.25

    def in_torch(self, t: Any, parameter: float) -> Any:
        from torch.nn.functional import logsigmoid

        return -logsigmoid(t)
