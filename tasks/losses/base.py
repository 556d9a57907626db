"""The base classes of the losses of linear models."""

from abc import ABC, abstractmethod
from typing import Any, Literal

from tasks.arithmetic import Values, places, where
from tasks.parts import Part

Targets = Literal["two classes", "classes", "numbers"]


class Loss(Part, ABC):
    """The loss φ(t) of one row, for a linear model.

    The objective is the mean of φ(tᵢ) over the rows, plus λ/2‖x‖². Row a has the score ⟨a, x⟩, and `argument` makes t
    from that score and the label. For two classes, t is the margin: the label ±1 times the score.

    The methods' `parameter` is the one number that shapes the loss, which is usually `task.smoothing`.
    """

    targets: Targets = "two classes"  # the kind of labels that it takes
    is_convex = True
    has_bounded_slope = True
    uses_smoothing = False  # whether `task.smoothing` has an effect
    gives_log_odds = False  # whether a score is the log-odds of the positive class
    longest_step = 0.5  # the longest step length that is safe without tuning, in units of 1/L for the smoothness L

    @abstractmethod
    def value(self, t: Values, parameter: float) -> Values:
        """Return φ(t)."""

    @abstractmethod
    def slope(self, t: Values, parameter: float) -> Values:
        """Return the derivative φ′(t)."""

    @abstractmethod
    def smoothness(self, parameter: float) -> float:
        """Return the largest |φ″(t)| over all t."""

    @abstractmethod
    def in_torch(self, t: Any, parameter: float) -> Any:
        """Return φ(t) by torch's own functions, which autograd differentiates correctly at t = 0 too."""

    def parameter_for(self, smoothing: float, classes: int) -> float:
        """Return the `parameter` of the other methods, from `task.smoothing` and the number of classes."""
        return float(smoothing)

    def argument(self, score: Values, label: Values, parameter: float) -> Values:
        """Return the argument t of φ, for a row with this score and label."""
        return score * label

    def by_score(self, slope: Values, label: Values) -> Values:
        """Return the loss's derivative with respect to the score, from the `slope` φ′(t)."""
        return slope * label

    def is_right(self, score: Values, label: float, parameter: float) -> Values:
        """Return 1 if the score predicts the label, and else 0. A score of 0 predicts the negative class."""
        # Adding to `places(score) * 0.0` gives the truth value the shape and type of the scores.
        return where(score > 0.0, places(score) * 0.0 + (label > 0), label < 0)

    def of_rows_in_torch(self, scores: Any, labels: Any, parameter: float) -> Any:
        """Return each row's loss as a tensor that autograd can differentiate."""
        return self.in_torch(self.argument(scores, labels, parameter), parameter)


class ResidualLoss(Loss):
    """A loss for regression, whose argument t is the residual: the score minus the target."""

    targets = "numbers"

    def argument(self, score: Values, label: Values, parameter: float) -> Values:
        return score - label

    def by_score(self, slope: Values, label: Values) -> Values:
        return slope
