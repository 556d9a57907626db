"""The order of trials from best to worst, by the metric that a search is tuned on."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pipeline.analysis.metrics import OBJECTIVE, Metric, first_reached, mean_objective, named_metric, ranking_metric
from pipeline.analysis.outcomes import RunResult
from pipeline.config.specs import SearchSpec
from pipeline.engines.derived import once_per_object
from pipeline.engines.jobs import Trajectory

# The first element of a trial's sort key. A trial that has risen ran to its end but ended above its start. That counts
# as diverged, but it still tells the search more than a trial that was stopped.
_COMPLETE, _RISEN, _PRUNED, _DIVERGED, _FAILED = range(5)


def rank(trials: Sequence[RunResult], search: SearchSpec, resolution: float) -> list[int]:
    """Return the indices of `trials`, best first: complete trials, then pruned, diverged and failed ones.

    A trial that `has_risen` ran to its end, but finished above its starting objective, and comes right after the
    complete ones. Objectives within the relative distance `resolution` of the lowest differ only by rounding, and count
    as equal. Among such trials, the one that reached that value earliest in its run wins.
    """
    metric = ranking_metric(search)
    tuned_curve = named_metric(search.tuned_curve, search.goal)
    objective = named_metric("objective", search.goal)
    complete = [trial for trial in trials if trial.trajectory.state == "complete"]
    lowest = min((_summarize_objective(trial.trajectory).last for trial in complete), default=0.0)
    equal_to_lowest = lowest + resolution * abs(lowest)
    # The criterion two_stage takes the trial that trains fastest for each λ, and compares those by their accuracy.
    fastest_by_l2: dict[float | None, RunResult] = {}
    if search.criterion == "two_stage":
        for trial in sorted(complete, key=lambda trial: mean_objective(trial.trajectory)):
            fastest_by_l2.setdefault(trial.params["l2"], trial)

    def sort_key(index: int) -> tuple[float, ...]:
        """Return what orders a trial: how it ended, then its score, then what breaks ties. Lower is better."""
        trial = trials[index]
        trajectory = trial.trajectory
        point_count = len(trajectory.curves["objective"])
        if trajectory.has_risen:
            return (_RISEN, _summarize_objective(trajectory).last)
        if trajectory.is_unsuccessful:
            return (_FAILED if trajectory.state == "failed" else _DIVERGED, -point_count)
        if trajectory.state == "pruned":
            return (_PRUNED, -point_count, _signed_curve(trial, tuned_curve).min())

        last, least, mean = _summarize_objective(trajectory)
        score = metric.sign * float(metric.values([trial])[0])
        if metric.curve == "objective" and objective is OBJECTIVE:
            arrival = first_reached(trajectory, OBJECTIVE, equal_to_lowest) if least <= equal_to_lowest else math.inf
            by_objective = (max(last, equal_to_lowest), arrival, mean)
            return (_COMPLETE, *by_objective) if metric is OBJECTIVE else (_COMPLETE, score, *by_objective)
        if metric.source_curve:  # it summarizes a curve, whose last value breaks ties
            return (_COMPLETE, score, _signed_curve(trial, tuned_curve)[-1])
        has_faster_rival = fastest_by_l2.get(trial.params.get("l2"), trial) is not trial
        return (_COMPLETE, has_faster_rival, score, objective.sign * mean)

    return sorted(range(len(trials)), key=sort_key)


class _ObjectiveSummary(NamedTuple):
    """The last, the least and the mean value of a run's objective."""

    last: float
    least: float
    mean: float


@once_per_object
def _summarize_objective(trajectory: Trajectory) -> _ObjectiveSummary:
    """Summarize a run's objective, with zeros if it has none. This is cached, as a study ranks each trial often."""
    curve = trajectory.measured_values()
    if not len(curve):
        return _ObjectiveSummary(0.0, 0.0, 0.0)
    return _ObjectiveSummary(float(curve[-1]), float(curve.min()), mean_objective(trajectory))


def _signed_curve(trial: RunResult, metric: Metric) -> np.ndarray:
    """Return a metric's curve, signed so that lower is better.

    A stored trial may have only the objective, which is then used instead.
    """
    if metric.curve not in trial.trajectory.curves:
        return trial.trajectory.measured_values("objective")
    return metric.sign * trial.trajectory.measured_values(metric.curve)
