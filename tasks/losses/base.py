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
        """Return one row's loss φ(t), where t is the result of `argument`, such as the margin."""

    @abstractmethod
    def slope(self, t: Values, parameter: float) -> Values:
        """Return the derivative φ′(t) of one row's loss."""

    @abstractmethod
    def smoothness(self, parameter: float) -> float:
        """Return the largest curvature |φ″(t)| of the loss φ, over all t."""

    @abstractmethod
    def in_torch(self, t: Any, parameter: float) -> Any:
        """Return the loss φ(t) using torch's own functions, so that autograd's derivative is right even at t = 0."""

    def parameter_for(self, smoothing: float, classes: int) -> float:
        """Return the number that shapes this loss, which methods such as `value` and `slope` take as `parameter`.

        By default it is `task.smoothing`. Softmax uses the number of classes instead.
        """
        return float(smoothing)

    def argument(self, score: Values, label: Values, parameter: float) -> Values:
        """Return the value t at which the loss φ is evaluated: by default the margin, for a label of ±1."""
        return score * label

    def by_score(self, slope: Values, label: Values) -> Values:
        """Return the loss's derivative with respect to the score, by the chain rule from `slope`, which is φ′(t)."""
        return slope * label

    def is_right(self, score: Values, label: float, parameter: float) -> Values:
        """Return 1 if the score predicts the label, and else 0. A score of 0 predicts the negative class."""
        # `places(score) * 0.0` is zeros in the shape and type of the scores. Adding the boolean converts it to those.
        return where(score > 0.0, places(score) * 0.0 + (label > 0), label < 0)

    def of_rows_in_torch(self, scores: Any, labels: Any, parameter: float) -> Any:
        """Return each row's loss as a tensor that autograd can differentiate."""
        return self.in_torch(self.argument(scores, labels, parameter), parameter)


class ResidualLoss(Loss):
    """A loss for regression, whose argument t is the residual: the score minus the target."""

    targets = "numbers"

    def argument(self, score: Values, label: Values, parameter: float) -> Values:
        """Return the residual, at which the loss is evaluated."""
        return score - label

    def by_score(self, slope: Values, label: Values) -> Values:
        """Return `slope` unchanged, since the residual's derivative with respect to the score is 1."""
        return slope
