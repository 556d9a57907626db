"""The loss of softmax regression."""

from typing import Any

from tasks.arithmetic import Values, exp_minus, largest, log_of_sum, magnitude, places, where
from tasks.losses.base import Loss

_SPARE = -1e300  # the score of a place beyond the last class
_TINY = 1e-300


class Softmax(Loss):
    """−log p_y, for the chances p = softmax(scores). The scores of a row's classes lie side by side.

    The argument is −log p ≥ 0 for the row's own class, and log p < 0 for each other. Its sign then tells `value` and
    `slope` which is which, so that they work number by number like those of any loss. The values add up to the loss.
    """

    name = "softmax"
    targets = "classes"

    def parameter_for(self, smoothing: float, classes: int) -> float:
        return float(classes)

    def argument(self, score: Values, label: Values, parameter: float) -> Values:
        gap = self.gap(score, parameter)
        surprise = gap + log_of_sum(exp_minus(gap))
        return where(magnitude(places(score) - label) < 0.5, surprise, -_TINY - surprise)

    def value(self, t: Values, parameter: float) -> Values:
        return where(t < 0.0, 0.0, t)

    def slope(self, t: Values, parameter: float) -> Values:
        """By the score: p, less 1 for the row's own class."""
        chance = where(t < _SPARE / 2, 0.0, exp_minus(magnitude(t)))
        return where(t < 0.0, chance, chance - 1.0)

    def by_score(self, slope: Values, label: Values) -> Values:
        return slope

    def is_right(self, score: Values, label: float, parameter: float) -> Values:
        """1 in the first place, if the first of the highest scores is the label's."""
        first = 0.0 - largest(where(self.gap(score, parameter) > 0.0, _SPARE, 0.0 - places(score)))
        return where(places(score) < 0.5, places(score) + (first == label), 0.0)

    def gap(self, score: Values, classes: float) -> Values:
        """Below the highest score."""
        real = where(places(score) < classes, score, _SPARE)
        return largest(real) - real

    def smoothness(self, parameter: float) -> float:
        return 0.5

    def in_torch(self, t: Any, parameter: float) -> Any:
        return t.relu()

    def of_rows_in_torch(self, scores: Any, labels: Any, parameter: float) -> Any:
        from torch.nn.functional import cross_entropy

        return cross_entropy(scores, labels.long(), reduction="none")
