"""What a loss provides."""

from abc import ABC, abstractmethod
from typing import Any, Literal

from tasks.arithmetic import Values, places, where
from tasks.parts import Part

Targets = Literal["two classes", "classes", "numbers"]


class Loss(Part, ABC):
    """φ(t). For two classes, the argument t is the margin: the label ±1 times the score.

    `parameter` is the one number that shapes it, which is usually `task.smoothing`.
    """

    targets: Targets = "two classes"
    is_convex = True
    has_bounded_slope = True
    uses_smoothing = False
    gives_log_odds = False
    longest_step = 0.5  # that is safe without tuning, in units of 1/L

    @abstractmethod
    def value(self, t: Values, parameter: float) -> Values: ...

    @abstractmethod
    def slope(self, t: Values, parameter: float) -> Values:
        """φ′(t)."""

    @abstractmethod
    def smoothness(self, parameter: float) -> float:
        """The largest |φ″|."""

    @abstractmethod
    def in_torch(self, t: Any, parameter: float) -> Any:
        """φ(t) by torch's own functions, which autograd differentiates rightly at t = 0 too."""

    def parameter_for(self, smoothing: float, classes: int) -> float:
        return float(smoothing)

    def argument(self, score: Values, label: Values, parameter: float) -> Values:
        return score * label

    def by_score(self, slope: Values, label: Values) -> Values:
        """The derivative by the score, from φ′."""
        return slope * label

    def is_right(self, score: Values, label: float, parameter: float) -> Values:
        """1 or 0. A score of exactly 0 predicts the negative class."""
        return where(score > 0.0, places(score) * 0.0 + (label > 0), label < 0)

    def of_rows_in_torch(self, scores: Any, labels: Any, parameter: float) -> Any:
        return self.in_torch(self.argument(scores, labels, parameter), parameter)


class ResidualLoss(Loss):
    """t is the score less the target."""

    targets = "numbers"

    def argument(self, score: Values, label: Values, parameter: float) -> Values:
        return score - label

    def by_score(self, slope: Values, label: Values) -> Values:
        return slope
