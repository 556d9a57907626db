"""A classifier's accuracy in words, always beside what it takes no learning to get."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from pipeline.analysis import measures
from pipeline.analysis.failures import learned_nothing
from pipeline.analysis.outcomes import RunResult
from tasks.messages import listed

_FORMATS = {
    measures.BALANCED_ACCURACY: ".2%",
    measures.AREA_UNDER_ROC: ".3f",
    measures.TEST_LOSS: ".6g",
    measures.TEST_RMSE: ".6g",
}


def accuracy(value: float, largest_class_share: float | None) -> str:
    beside = "" if largest_class_share is None else f" (the largest class is {largest_class_share:.2%})"
    return f"test accuracy {value:.2%}{beside}"


def on_test_rows(runs: Sequence[RunResult], largest_class_share: float | None) -> str:
    """The runs' medians."""
    medians = {each: float(np.median(each.values(runs))) for each in _FORMATS if measures.is_known(each, runs)}
    parts = [f"{each.label} {value:{_FORMATS[each]}}" for each, value in medians.items() if np.isfinite(value)]
    if largest_class_share is not None or measures.is_known(measures.TEST_ACCURACY, runs):
        median = max(0.0, float(np.median(measures.TEST_ACCURACY.values(runs))))
        parts.insert(0, accuracy(median, largest_class_share))
    return ", ".join(parts) or "no test accuracy or loss"


def given_up(runs: Sequence[RunResult], classes: Sequence[object]) -> str | None:
    """The classes that most of the runs never get right, as the rest of a sentence."""
    counts = Counter(place for run in runs for place in run.trajectory.classes_given_up)
    lost = [classes[place] for place in sorted(counts) if 2 * counts[place] > len(runs)]
    return f"gets no test row of the {'classes' if len(lost) > 1 else 'class'} {listed(lost)} right" if lost else None


def shortcoming(runs: Sequence[RunResult], largest_class_share: float | None) -> str:
    """What is wrong with those of the runs that learned nothing, as the rest of a sentence about one subject."""
    useless = [run.trajectory for run in runs if learned_nothing(run, largest_class_share)]
    accuracies = [value for each in useless if (value := each.final("test_accuracy")) is not None]
    measured = f", with {accuracy(float(np.median(accuracies)), largest_class_share)}" if accuracies else ""
    if 2 * sum(each.one_class for each in useless) > len(useless):
        return f"predicts one class for every row{measured}"
    return f"does no better than always predicting the largest class{measured}"
