"""A model's test metrics in words. An accuracy always stands beside the majority-class baseline."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from pipeline.analysis import metrics
from pipeline.analysis.outcomes import RunResult
from pipeline.engines.metric_names import is_test_metric
from tasks.messages import listed

# The built-in test metrics that follow the test accuracy in a list, each with its text.
_FORMATS = {
    metrics.BALANCED_ACCURACY: "balanced accuracy {:.2%}",
    metrics.AREA_UNDER_ROC: "AUC {:.3f}",
    metrics.TEST_LOSS: "test loss {:.6g}",
    metrics.TEST_RMSE: "test RMSE {:.6g}",
}
_MOST_REPORTED_SHOWN = 4


def describe_baseline(largest_class_share: float) -> str:
    """Return a clause that gives the accuracy of always predicting the largest class."""
    return f"the majority-class baseline is {largest_class_share:.2%}"


def describe_accuracy(accuracy: float, largest_class_share: float | None) -> str:
    """Return a test accuracy in words, with the majority-class baseline if that is known."""
    if largest_class_share is None:
        return f"test accuracy {accuracy:.2%}"
    return f"test accuracy {accuracy:.2%} ({describe_baseline(largest_class_share)})"


def describe_test_metrics(runs: Sequence[RunResult], largest_class_share: float | None) -> str:
    """Return the runs' median of each test metric that they have, as a list in words."""
    parts = []
    formats = _FORMATS
    if largest_class_share is not None or metrics.is_measured(metrics.TEST_ACCURACY, runs):
        accuracy = max(0.0, float(np.median(metrics.TEST_ACCURACY.values(runs))))
        parts.append(describe_accuracy(accuracy, largest_class_share))
    if not parts:  # with no test accuracy before it, "AUC" would not say which rows it is on
        formats = _FORMATS | {metrics.AREA_UNDER_ROC: "test AUC {:.3f}"}
    for metric, template in formats.items():
        if metrics.is_measured(metric, runs):
            median = float(np.median(metric.values(runs)))
            if np.isfinite(median):
                parts.append(template.format(median))
    parts += _reported_test_metrics(runs)
    return ", ".join(parts) or "no test accuracy or loss"


def _reported_test_metrics(runs: Sequence[RunResult]) -> list[str]:
    """Return "NAME MEDIAN" for the first few test metrics that are not built in, and that all finished runs have."""
    results = [run.trajectory.last_values() for run in runs if not run.trajectory.is_unsuccessful]
    built_in = {metric.name for metric in (metrics.TEST_ACCURACY, *_FORMATS)}
    names = [name for name in next(iter(results), ()) if is_test_metric(name) and name not in built_in]
    common = [name for name in names if all(name in result for result in results)]
    return [f"{name} {np.median([result[name] for result in results]):.6g}" for name in common[:_MOST_REPORTED_SHOWN]]


def describe_missed_classes(runs: Sequence[RunResult], classes: Sequence[object]) -> str | None:
    """Return the rest of a sentence that names the classes with zero recall in most runs, or None if there are none.

    The caller supplies the subject. `classes` has the labels, by class index.
    """
    counts = Counter(index for run in runs for index in run.trajectory.classes_given_up)
    missed = [classes[index] for index in sorted(counts) if 2 * counts[index] > len(runs)]
    if not missed:
        return None
    noun = "classes" if len(missed) > 1 else "class"
    return f"gets no test row of the {noun} {listed(missed)} right"


def describe_no_learning(runs: Sequence[RunResult], largest_class_share: float | None) -> str:
    """Return the rest of a sentence that says how a classifier learned nothing, such as "predicts one class ...".

    Only the runs that predict a single class, or do not beat the baseline, are described. The caller supplies a
    singular subject.
    """
    trajectories = [run.trajectory for run in runs if metrics.learned_nothing(run, largest_class_share)]
    if 2 * sum(trajectory.one_class for trajectory in trajectories) > len(trajectories):
        problem = "predicts one class for every row"
    else:
        problem = "does no better than always predicting the majority class"
    finals = [trajectory.final("test_accuracy") for trajectory in trajectories]
    accuracies = [accuracy for accuracy in finals if accuracy is not None]
    if not accuracies:
        return problem
    return f"{problem}, with {describe_accuracy(float(np.median(accuracies)), largest_class_share)}"
