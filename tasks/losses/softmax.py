"""The loss of softmax regression."""

from typing import Any

from tasks.arithmetic import Values, exp_minus, largest, log_of_sum, magnitude, places, where
from tasks.losses.base import Loss

_SPARE = -1e300  # the score given to padding, in a vector that is longer than the number of classes
_TINY = 1e-300  # keeps log p below 0 when p rounds to 1


class Softmax(Loss):
    """The cross-entropy of softmax regression: −log p_y, for the label y and p = softmax(scores).

    A row's scores for all classes lie side by side in one vector, and `parameter` is the number of classes.

    The argument t is −log p ≥ 0 for the row's true class, and log p < 0 for each other class. Its sign tells `value`
    and `slope` which is which, so that they work entry by entry like those of any loss. The values of a row's entries
    add up to its loss.
    """

    name = "softmax"
    targets = "classes"

    def parameter_for(self, smoothing: float, classes: int) -> float:
        return float(classes)

    def argument(self, score: Values, label: Values, parameter: float) -> Values:
        """Return −log p for the row's true class and log p for every other class, where p = softmax(score).

        The sign of each entry thus tells `value` and `slope` whether it is the true class. `label` is the index of that
        class, and `parameter` is the number of classes.
        """
        gap = self.gap(score, parameter)
        minus_log_p = gap + log_of_sum(exp_minus(gap))
        # `places` gives each entry's class index. Subtracting _TINY keeps log p negative even if p rounds to 1.
        return where(magnitude(places(score) - label) < 0.5, minus_log_p, -_TINY - minus_log_p)

    def value(self, t: Values, parameter: float) -> Values:
        """Return each class's term in the row's loss: −log p for the true class, and 0 for the others.

        `argument` has made t equal to −log p ≥ 0 for the true class, and negative for the others.
        """
        return where(t < 0.0, 0.0, t)

    def slope(self, t: Values, parameter: float) -> Values:
        """Return the derivative with respect to each score: p, minus 1 for the row's true class.

        `argument` has made t equal to −log p ≥ 0 for the true class, and to log p < 0 for the others. Entries that only
        pad the vector have a t near _SPARE, and get a derivative of 0.
        """
        probability = where(t < _SPARE / 2, 0.0, exp_minus(magnitude(t)))
        return where(t < 0.0, probability, probability - 1.0)

    def by_score(self, slope: Values, label: Values) -> Values:
        """Return `slope` unchanged, since for softmax it is already the derivative with respect to the scores."""
        return slope

    def is_right(self, score: Values, label: float, parameter: float) -> Values:
        """Return a vector whose first entry is 1 if the label has the highest score, and which is otherwise 0.

        If several classes tie for the highest score, the first of them is the prediction.
        """
        # An argmax from the operations that kernels have: the lowest class index (`places`) whose score has no gap to
        # the highest. The minimum is taken as −max(−index), with the hugely negative _SPARE for other classes.
        predicted = 0.0 - largest(where(self.gap(score, parameter) > 0.0, _SPARE, 0.0 - places(score)))
        return where(places(score) < 0.5, places(score) + (predicted == label), 0.0)

    def gap(self, score: Values, classes: float) -> Values:
        """Return how far each class's score is below the highest.

        In a compiled kernel the vector may have more entries than there are classes. Those entries get a huge gap, so
        that their probability is 0.
        """
        class_scores = where(places(score) < classes, score, _SPARE)
        return largest(class_scores) - class_scores

    def smoothness(self, parameter: float) -> float:
        return 0.5

    def in_torch(self, t: Any, parameter: float) -> Any:
        """Return t where it is −log p of the true class, and 0 for the other classes, whose t is negative."""
        return t.relu()

    def of_rows_in_torch(self, scores: Any, labels: Any, parameter: float) -> Any:
        from torch.nn.functional import cross_entropy

        return cross_entropy(scores, labels.long(), reduction="none")
