"""A classifier's accuracy in words, always beside what it takes no learning to get."""

from collections.abc import Sequence

import numpy as np

from pipeline.analysis.failures import learned_nothing
from pipeline.analysis.measures import TEST_ACCURACY, TEST_LOSS
from pipeline.analysis.outcomes import Run


def accuracy(value: float, largest_class_share: float | None) -> str:
    return f"test accuracy {value:.2%} (the largest class is {largest_class_share:.2%})"


def on_test_rows(runs: Sequence[Run], largest_class_share: float | None) -> str:
    """The runs' medians."""
    loss = float(np.median(TEST_LOSS.values(runs)))
    if largest_class_share is None:
        is_measured = any("test_loss" in run.trajectory.curves for run in runs)
        return f"test loss {loss:.6g}" if is_measured else "no test accuracy or loss (there is no test data)"
    share = accuracy(max(0.0, float(np.median(TEST_ACCURACY.values(runs)))), largest_class_share)
    return f"{share}, test loss {loss:.4g}" if np.isfinite(loss) else share


def shortcoming(runs: Sequence[Run], largest_class_share: float | None) -> str:
    """What is wrong with those of the runs that learned nothing, as the rest of a sentence about one subject."""
    useless = [run.trajectory for run in runs if learned_nothing(run, largest_class_share)]
    accuracies = [value for each in useless if (value := each.final("test_accuracy")) is not None]
    measured = f", with {accuracy(float(np.median(accuracies)), largest_class_share)}" if accuracies else ""
    if 2 * sum(each.one_class for each in useless) > len(useless):
        return f"predicts one class for every row{measured}"
    return f"does no better than always predicting the largest class{measured}"
