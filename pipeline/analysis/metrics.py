"""The numbers that are read off a run: its metrics, its score in a search, and whether it learned anything."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from pipeline.analysis.outcomes import RunResult
from pipeline.analysis.statistics import sorted_median
from pipeline.config.specs import SearchSpec
from pipeline.engines.jobs import Trajectory, metric_sign

# One independent observation of an optimizer: the fresh runs of one tuning, or one run if it was tuned only once.
Sample = tuple[RunResult, ...]


@dataclass(frozen=True)
class Metric:
    """One number per run, such as the final objective, by which optimizers can be compared."""

    name: str  # as in result.json and table.csv
    label: str  # as in sentences
    read: Callable[[RunResult], float | None]  # gives None if the run did not measure it
    higher_is_better: bool = False
    source_curve: str | None = None  # the curve that it is computed from, if that has another name than the metric

    @property
    def short_label(self) -> str:
        """The label without a leading "final"."""
        return self.label.removeprefix("final ")

    @property
    def sign(self) -> float:
        """The factor that makes lower better."""
        return -1.0 if self.higher_is_better else 1.0

    @property
    def worst(self) -> float:
        """The infinite value that stands for a missing result."""
        return self.sign * math.inf

    def values(self, runs: Sequence[RunResult]) -> np.ndarray:
        """Return each run's value, or `worst` for one that diverged, failed or lacks the metric."""
        values = []
        for run in runs:
            value = None if run.trajectory.is_unsuccessful else self.read(run)
            values.append(self.worst if value is None else value)
        return np.array(values)

    def sample_medians(self, samples: Sequence[Sample]) -> np.ndarray:
        """Return the median over each sample's runs, or `worst` for a tuning that selected nothing and so has none."""
        return np.array([sorted_median(np.sort(self.values(runs))) if runs else self.worst for runs in samples])


def mean_objective(trajectory: Trajectory) -> float:
    """Return the area under the objective's curve (trapezoidal rule), divided by the passes that it spans."""
    is_known = ~np.isnan(trajectory.curves["objective"])
    curve = trajectory.curves["objective"][is_known]
    positions = trajectory.positions()[is_known]
    if len(curve) < 2:
        return float(curve.sum())
    trapezoids = (curve[1:] + curve[:-1]) / 2 * np.diff(positions)
    return float(trapezoids.sum()) / float(positions[-1] - positions[0])


def first_reached(trajectory: Trajectory, curve: str, bound: float, axis: str = "passes") -> float:
    """Return the passes, steps or seconds (`axis`) after which `curve` is first as good as `bound`, or infinity."""
    sign = metric_sign(curve)
    has_reached = sign * trajectory.curves.get(curve, np.empty(0)) <= sign * bound
    if not has_reached.any():
        return math.inf
    return float(trajectory.positions(axis)[has_reached.argmax()])


def final_value(curve: str, label: str) -> Metric:
    """Return the metric that is a run's last value of `curve`."""
    return Metric(curve, label, lambda run: run.trajectory.final(curve), higher_is_better=metric_sign(curve) < 0)


OBJECTIVE = final_value("objective", "final objective")
SECONDS = final_value("seconds", "time")
TEST_ACCURACY = final_value("test_accuracy", "test accuracy")
TEST_LOSS = final_value("test_loss", "test loss")
TEST_RMSE = final_value("test_rmse", "test RMSE")
BALANCED_ACCURACY = final_value("test_balanced_accuracy", "balanced accuracy")
AREA_UNDER_ROC = Metric("test_auc", "AUC", lambda run: run.trajectory.final("test_auc"), higher_is_better=True)
VALIDATION_ACCURACY = Metric(
    "validation_accuracy", "validation accuracy", lambda run: run.trajectory.validation_accuracy, higher_is_better=True
)
VALIDATION_LOSS = Metric("validation_loss", "validation loss", lambda run: run.trajectory.validation_loss)
MEAN_OBJECTIVE = Metric(
    "auc", "mean objective over the passes", lambda run: mean_objective(run.trajectory), source_curve="objective"
)
TEST_METRICS = (TEST_ACCURACY, TEST_LOSS)
VALIDATION_METRICS = (VALIDATION_ACCURACY, VALIDATION_LOSS)
TEST_COUNTERPARTS = {VALIDATION_ACCURACY: TEST_ACCURACY, VALIDATION_LOSS: TEST_LOSS}


@dataclass(frozen=True)
class Target:
    """A value that a curve is meant to reach."""

    value: float
    curve: str = "objective"

    def cost(self, axis: str = "passes") -> Metric:
        """Return the metric that is the passes, steps or seconds (`axis`) that a run takes to reach the target."""
        label = "time to the target" if axis == "seconds" else f"number of {axis} to the target"
        return Metric(
            name=f"{axis}_to_target",
            label=label,
            read=lambda run: first_reached(run.trajectory, self.curve, self.value, axis),
            source_curve=self.curve,
        )


def passes_to_settle(resolution: float) -> Metric:
    """Return a metric of speed: the passes that a run takes to get within rounding of its own final objective.

    `resolution` is the relative difference that counts as rounding.
    """

    def read(run: RunResult) -> float | None:
        final = float(run.trajectory.measured_values()[-1])
        return first_reached(run.trajectory, "objective", final + resolution * abs(final))

    return Metric("passes_to_settle", "number of passes to the final objective", read)


def is_measured(metric: Metric, runs: Iterable[RunResult]) -> bool:
    """Return whether some run finished, and every run that finished has the metric."""
    finished = [run for run in runs if not run.trajectory.is_unsuccessful]
    return bool(finished) and all(metric.read(run) is not None for run in finished)


def validation_metric(name: str) -> Metric | None:
    """Return the validation metric with this name, or None if the name is not that of a validation metric."""
    return next((metric for metric in VALIDATION_METRICS if metric.name == name), None)


def metric_tuned_for(search: SearchSpec) -> Metric:
    """Return the final metric that best matches what the search optimizes: a validation metric, or the objective."""
    curve = "validation_accuracy" if search.uses_accuracy else search.tuned_curve
    return validation_metric(curve) or OBJECTIVE


def trial_score(trial: RunResult, search: SearchSpec) -> float:
    """Return the trial's value of the search's criterion.

    Lower is better, except for accuracy. A trial that diverged or failed gets the worst possible value.
    """
    trajectory = trial.trajectory
    if trajectory.is_unsuccessful:
        return 0.0 if search.uses_accuracy else math.inf
    if search.uses_accuracy:
        return trajectory.validation_accuracy or 0.0
    if search.uses_validation:
        return math.inf if trajectory.validation_loss is None else trajectory.validation_loss
    if search.criterion == "auc":  # the stored name of mean_objective
        return mean_objective(trajectory)
    if search.criterion == "passes_to_target" and search.target is not None:
        return first_reached(trajectory, search.target_measure, search.target)
    return float(trajectory.measured_values()[-1])


def learned_nothing(run: RunResult, largest_class_share: float | None) -> bool:
    """Return whether a classifier predicts a single class, or does not beat the majority-class baseline.

    `largest_class_share` is that baseline: the test accuracy of always predicting the most common class. A task with
    class weights aims at balanced accuracy instead, and only its runs have `beats_chance` set.
    """
    trajectory = run.trajectory
    if trajectory.beats_chance is not None:
        return trajectory.one_class or not trajectory.beats_chance
    accuracy = trajectory.final("test_accuracy")
    if accuracy is None or largest_class_share is None:
        return trajectory.one_class
    return trajectory.one_class or accuracy <= largest_class_share


def mostly_learned_nothing(runs: Sequence[RunResult], largest_class_share: float | None) -> bool:
    """Return whether there are runs, and at least half of them do no better than always predicting one class."""
    count = sum(learned_nothing(run, largest_class_share) for run in runs)
    return bool(runs) and 2 * count >= len(runs)


def count_unsuccessful(runs: Sequence[RunResult], largest_class_share: float | None) -> int:
    """Return how many of the runs diverged, failed or learned nothing."""
    return sum(run.trajectory.is_unsuccessful or learned_nothing(run, largest_class_share) for run in runs)
