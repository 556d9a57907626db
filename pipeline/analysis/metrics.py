"""The numbers that are read off a run: its metrics, its score in a search, and whether it learned anything."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from pipeline.analysis.outcomes import Comparison, RunResult
from pipeline.analysis.statistics import sorted_median
from pipeline.config.specs import SearchSpec
from pipeline.engines.jobs import Trajectory
from pipeline.engines.metric_names import Direction, Goal, is_test_metric, known_direction

# One independent observation of an optimizer: the fresh runs of one tuning, or one run if it was tuned only once.
Sample = tuple[RunResult, ...]
# How a metric's values are shown. An accuracy is in percent, and a difference in a loss is a share of that loss.
Unit = Literal["number", "loss", "accuracy", "passes", "steps", "seconds"]
_MOST_REPORTED_SHOWN = 4


@dataclass(frozen=True)
class Metric:
    """One number per run by which runs can be compared, whether it is built in or a user's loop reports it."""

    name: str  # as in result.json and table.csv
    label: str  # as in sentences
    read: Callable[[RunResult], float | None] = field(compare=False)  # gives None if the run did not measure it
    higher_is_better: bool = False
    source_curve: str | None = None  # the curve that it summarizes, if it is not that curve's value at one point
    unit: Unit = "number"

    @property
    def curve(self) -> str:
        """The name of the curve from which the metric is read."""
        return self.source_curve or self.name

    @property
    def direction(self) -> Direction:
        """The direction in the words of the config and of Optuna."""
        return "maximize" if self.higher_is_better else "minimize"

    @property
    def is_cost_of_target(self) -> bool:
        """Whether the metric is the passes, steps or seconds that a run takes to reach a target."""
        return self.source_curve is not None and self.unit in ("passes", "steps", "seconds")

    @property
    def display_scale(self) -> float:
        """The factor by which figures and tables multiply the values: 100 for an accuracy, otherwise 1."""
        return 100.0 if self.unit == "accuracy" else 1.0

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


def first_reached(trajectory: Trajectory, metric: Metric, bound: float, axis: str = "passes") -> float:
    """Return the passes, steps or seconds (`axis`) after which the metric is first as good as `bound`, or infinity."""
    has_reached = metric.sign * trajectory.curves.get(metric.curve, np.empty(0)) <= metric.sign * bound
    if not has_reached.any():
        return math.inf
    return float(trajectory.positions(axis)[has_reached.argmax()])


def _final_value(name: str, label: str, unit: Unit = "number") -> Metric:
    """Return the metric that is a run's final value of the curve `name`, in that name's known direction."""
    is_maximized = known_direction(name) == "maximize"
    return Metric(name, label, lambda run: run.trajectory.final(name), higher_is_better=is_maximized, unit=unit)


OBJECTIVE = _final_value("objective", "final objective", "loss")
GRAD_NORM_SQ = _final_value("grad_norm_sq", "squared gradient norm", "loss")
SECONDS = _final_value("seconds", "time", "seconds")
TEST_ACCURACY = _final_value("test_accuracy", "test accuracy", "accuracy")
TEST_LOSS = _final_value("test_loss", "test loss", "loss")
TEST_RMSE = _final_value("test_rmse", "test RMSE", "loss")
BALANCED_ACCURACY = _final_value("test_balanced_accuracy", "test balanced accuracy", "accuracy")
AREA_UNDER_ROC = _final_value("test_auc", "test AUC")
VALIDATION_ACCURACY = _final_value("validation_accuracy", "validation accuracy", "accuracy")
VALIDATION_LOSS = _final_value("validation_loss", "validation loss", "loss")
# Results and stored studies call the mean objective "auc". That is not the metric which a loop reports as `auc`.
MEAN_OBJECTIVE = Metric(
    name="auc",
    label="mean objective over the passes",
    read=lambda run: mean_objective(run.trajectory) if len(run.trajectory.measured_values()) else None,
    source_curve="objective",
    unit="loss",
)
TEST_METRICS = (TEST_ACCURACY, TEST_LOSS)
VALIDATION_METRICS = (VALIDATION_ACCURACY, VALIDATION_LOSS)
_BUILT_IN = {
    metric.name: metric
    for metric in (
        OBJECTIVE,
        GRAD_NORM_SQ,
        SECONDS,
        *TEST_METRICS,
        TEST_RMSE,
        BALANCED_ACCURACY,
        AREA_UNDER_ROC,
        *VALIDATION_METRICS,
        _final_value("validation_balanced_accuracy", "validation balanced accuracy", "accuracy"),
        _final_value("validation_auc", "validation AUC"),
    )
}


def named_metric(name: str, goal: Goal, direction: Direction | None = None) -> Metric:
    """Return the metric that is the final value of the curve `name`, in runs that are tuned for `goal`.

    Its direction is `direction`, or else the one that the goal or its name gives it. Failing those, it is the goal's.
    """
    metric = _BUILT_IN.get(name) or _final_value(name, label=name)
    direction = direction or goal.direction_of(name) or goal.direction
    if direction != metric.direction:
        unit = "number" if metric.unit == "loss" else metric.unit
        metric = replace(metric, higher_is_better=direction == "maximize", unit=unit)
    if name == "objective" and goal.reduce == "best":  # it is then not the final one
        metric = replace(metric, label="objective")
    return metric


@dataclass(frozen=True)
class Target:
    """A value that a metric is meant to reach."""

    value: float
    metric: Metric = OBJECTIVE

    @property
    def curve(self) -> str:
        """The name of the curve that must reach the value."""
        return self.metric.curve

    def cost(self, axis: str = "passes") -> Metric:
        """Return the metric that is the passes, steps or seconds (`axis`) that a run takes to reach the target."""
        units: dict[str, Unit] = {"passes": "passes", "steps": "steps", "seconds": "seconds"}
        return Metric(
            name=f"{axis}_to_target",
            label="time to the target" if axis == "seconds" else f"number of {axis} to the target",
            read=lambda run: first_reached(run.trajectory, self.metric, self.value, axis),
            source_curve=self.curve,
            unit=units[axis],
        )


def passes_to_settle(resolution: float) -> Metric:
    """Return a metric of speed: the passes that a run takes to get within rounding of its own final objective.

    `resolution` is the relative difference that counts as rounding.
    """

    def read(run: RunResult) -> float | None:
        final = float(run.trajectory.measured_values()[-1])
        return first_reached(run.trajectory, OBJECTIVE, final + resolution * abs(final))

    return Metric("passes_to_settle", "number of passes to the final objective", read, unit="passes")


def is_measured(metric: Metric, runs: Iterable[RunResult]) -> bool:
    """Return whether some run finished, and every run that finished has the metric."""
    finished = [run for run in runs if not run.trajectory.is_unsuccessful]
    return bool(finished) and all(metric.read(run) is not None for run in finished)


def metric_tuned_for(search: SearchSpec) -> Metric:
    """Return the metric that the search is about. A criterion that summarizes a curve has that curve's final value."""
    return named_metric(search.metric_name, search.goal)


def ranking_metric(search: SearchSpec, axis: str = "passes") -> Metric:
    """Return the metric by which the search ranks its trials. The cost of reaching a target is counted in `axis`."""
    if search.criterion == "auc":
        return mean_objective_metric(search.goal)
    if search.criterion == "passes_to_target" and search.target is not None:
        return Target(search.target, metric_tuned_for(search)).cost(axis)
    return metric_tuned_for(search)


def mean_objective_metric(goal: Goal) -> Metric:
    """Return the mean objective, in the direction that the objective has in runs that are tuned for `goal`."""
    if goal.direction_of("objective") == "minimize":
        return MEAN_OBJECTIVE
    return replace(MEAN_OBJECTIVE, higher_is_better=True, unit="number")


def compared_metric(comparison: Comparison, name: str) -> Metric:
    """Return the metric that is the final value of the curve `name`, with the direction that it has in a comparison."""
    direction = comparison.judge_direction if name == comparison.judge_by else None
    return named_metric(name, comparison.search.goal, direction)


def trial_score(trial: RunResult, search: SearchSpec) -> float:
    """Return the trial's value of `ranking_metric`, whose direction says whether higher or lower is better.

    A trial that diverged or failed gets the worst possible value.
    """
    metric = ranking_metric(search)
    score = float(metric.values([trial])[0])
    return max(score, 0.0) if metric.unit == "accuracy" else score


def summary_metrics(goal: Goal, run: RunResult) -> list[Metric]:
    """Return those of a run's metrics that a summary of it shows, other than its test metrics.

    They are the objective, the validation loss and accuracy, and the metric that it is tuned for. If a user's loop has
    none of these, they are the first few that it reported.
    """
    measured = [name for name in run.trajectory.last_values() if not is_test_metric(name)]
    usual = dict.fromkeys(["objective", "validation_loss", "validation_accuracy", goal.curve])
    names = [name for name in usual if name in measured] or measured[:_MOST_REPORTED_SHOWN]
    return [named_metric(name, goal) for name in names]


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
