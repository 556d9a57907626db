"""The order of trials from best to worst, by each search criterion."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pipeline.analysis.metrics import first_reached, mean_objective, trial_score
from pipeline.analysis.outcomes import RunResult
from pipeline.config.specs import SearchSpec
from pipeline.engines.derived import once_per_object
from pipeline.engines.jobs import Trajectory, metric_sign

# The first element of a trial's sort key. A trial that has risen ran to its end but ended above its start. That counts
# as diverged, but it still tells the search more than a trial that was stopped.
_COMPLETE, _RISEN, _PRUNED, _DIVERGED, _FAILED = range(5)


def rank(trials: Sequence[RunResult], search: SearchSpec, resolution: float) -> list[int]:
    """Return the indices of `trials`, best first: complete trials, then pruned, diverged and failed ones.

    A trial that `has_risen` ran to its end, but finished above its starting objective, and comes right after the
    complete ones. Objectives within the relative distance `resolution` of the lowest differ only by rounding, and count
    as equal. Among such trials, the one that reached that value earliest in its run wins.
    """
    complete = [trial for trial in trials if trial.trajectory.state == "complete"]
    lowest = min((_summarize_objective(trial.trajectory).last for trial in complete), default=0.0)
    equal_to_lowest = lowest + resolution * abs(lowest)
    # The criterion two_stage takes the trial that trains fastest for each λ, and compares those by their accuracy.
    fastest_by_l2: dict[float | None, RunResult] = {}
    if search.criterion == "two_stage":
        for trial in sorted(complete, key=lambda trial: mean_objective(trial.trajectory)):
            fastest_by_l2.setdefault(trial.params["l2"], trial)

    def sort_key(index: int) -> tuple[float, ...]:
        """Return what orders a trial: how it ended, then the criterion, then what breaks ties. Lower is better."""
        trial = trials[index]
        trajectory = trial.trajectory
        point_count = len(trajectory.curves["objective"])
        if trajectory.has_risen:
            return (_RISEN, _summarize_objective(trajectory).last)
        if trajectory.is_unsuccessful:
            return (_FAILED if trajectory.state == "failed" else _DIVERGED, -point_count)
        if trajectory.state == "pruned":
            return (_PRUNED, -point_count, _signed_tuned_curve(trial, search).min())

        last, least, mean = _summarize_objective(trajectory)
        if search.uses_accuracy:
            has_faster_rival = fastest_by_l2.get(trial.params.get("l2"), trial) is not trial
            return (_COMPLETE, has_faster_rival, -trial_score(trial, search), mean)
        if search.uses_validation:
            return (_COMPLETE, trial_score(trial, search), mean)
        if search.tuned_curve != "objective":
            return (_COMPLETE, trial_score(trial, search), _signed_tuned_curve(trial, search)[-1])
        arrival = first_reached(trajectory, "objective", equal_to_lowest) if least <= equal_to_lowest else math.inf
        by_objective = (max(last, equal_to_lowest), arrival, mean)
        if search.criterion == "objective":
            return (_COMPLETE, *by_objective)
        return (_COMPLETE, trial_score(trial, search), *by_objective)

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


def _signed_tuned_curve(trial: RunResult, search: SearchSpec) -> np.ndarray:
    """Return the curve that the criterion reads, signed so that lower is better.

    A stored trial may have only the objective, which is then used instead.
    """
    metric = search.tuned_curve if search.tuned_curve in trial.trajectory.curves else "objective"
    return metric_sign(metric) * trial.trajectory.measured_values(metric)
