"""An example of a new loss."""

from tasks.arithmetic import where
from tasks.losses.base import Loss


class SquaredHinge(Loss):
    """The squared hinge loss: φ(t) = max(0, 1 − t)², for the margin t."""

    name = "squared_hinge"

    def value(self, t, parameter):
        return where(t < 1.0, (1.0 - t) * (1.0 - t), 0.0)

    def slope(self, t, parameter):
        return where(t < 1.0, (t - 1.0) * 2.0, 0.0)

    def smoothness(self, parameter):
        return 2.0

    def in_torch(self, t, parameter):
        return (1 - t).clamp(min=0) ** 2
