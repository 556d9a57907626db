"""Pruning rules, as bounds that are fixed before a trial starts.

Optuna's pruners look at whatever has been reported so far, so their answer depends on timing. Bounds taken
from earlier trials let a worker prune by itself, with the same result on any number of workers.
"""

from collections.abc import Sequence

import numpy as np

from pipeline.analysis.outcomes import RunResult
from pipeline.engines.jobs import Trajectory, metric_sign

_LEAST_TRIALS = 5  # with fewer earlier trials to compare with, nothing is pruned
_REDUCTION = 3  # Hyperband keeps one trial in this many at each rung


def pruning_bounds(
    pruner: str, number: int, earlier: Sequence[RunResult], last_point: int, metric: str = "objective"
) -> dict[int, float]:
    """Return a trial's bounds by evaluation point. It is pruned at a point if its best value so far is above the bound.

    Args:
        pruner: "median" or "hyperband".
        number: the trial's number, from which Hyperband draws its bracket.
        earlier: the finished trials to compare with.
        last_point: the index of a run's last evaluation point, or 0 for a user's loop, which has as many as it reports.
        metric: the curve to prune by. One where higher is better is negated, and so are its bounds.
    """
    trajectories = [trial.trajectory for trial in earlier if len(trial.trajectory.measured_values(metric))]
    curves = [metric_sign(metric) * _forward_filled(trajectory, metric) for trajectory in trajectories]
    whole_curves = [
        curve
        for trajectory, curve in zip(trajectories, curves, strict=True)
        if trajectory.state == "complete" or trajectory.has_risen
    ]
    last_point = last_point or min(map(len, whole_curves), default=1) - 1
    if pruner == "median":
        return _median_bounds(whole_curves, last_point)
    return _hyperband_bounds(curves, number, last_point)


def _median_bounds(whole_curves: list[np.ndarray], last_point: int) -> dict[int, float]:
    """Return the median of the curves at each point, from a tenth of the run up to the point before its last."""
    if len(whole_curves) < _LEAST_TRIALS:
        return {}
    medians = np.median([curve[: last_point + 1] for curve in whole_curves], axis=0)
    return {point: float(medians[point]) for point in range(max(1, last_point // 10), last_point)}


def _hyperband_bounds(curves: list[np.ndarray], number: int, last_point: int) -> dict[int, float]:
    """Return, for each rung of trial `number`, the value that the best third of the curves had reached by then."""
    bounds = {}
    for rung in _rungs(number, last_point):
        best_so_far = [curve[: rung + 1].min() for curve in curves if len(curve) > rung]
        if len(best_so_far) >= _LEAST_TRIALS:
            bounds[rung] = float(np.quantile(best_so_far, 1 / _REDUCTION))
    return bounds


def _forward_filled(trajectory: Trajectory, metric: str) -> np.ndarray:
    """Return a curve with its latest value wherever a user's loop reported none, and the worst before the first."""
    values = trajectory.values_at(metric, trajectory.positions())
    return np.where(np.isnan(values), metric_sign(metric) * np.inf, values)


def _rungs(number: int, last_point: int) -> list[int]:
    """Draw the Hyperband bracket of trial `number`, and return the evaluation points at which it can be pruned.

    Brackets that start to prune earlier get more trials. One bracket prunes nothing.
    """
    rungs = []
    rung = last_point // _REDUCTION
    while rung >= 2:
        rungs.append(rung)
        rung //= _REDUCTION
    weights = np.array([_REDUCTION**bracket / (bracket + 1) for bracket in range(len(rungs) + 1)])
    bracket = np.random.default_rng(number).choice(len(weights), p=weights / weights.sum())
    return rungs[:bracket]
