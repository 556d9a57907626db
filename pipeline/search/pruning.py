"""Pruning rules, as bounds that are fixed before a trial starts.

Optuna's pruners look at whatever has been reported so far, so their answer depends on timing. Bounds taken
from earlier trials let a worker prune by itself, with the same result on any number of workers.
"""

import math
from collections.abc import Sequence

import numpy as np

from pipeline.analysis.metrics import Metric, named_metric
from pipeline.analysis.outcomes import RunResult
from pipeline.config.specs import SearchSpec
from pipeline.engines.jobs import Trajectory

LEAST_TRIALS = 5  # with fewer earlier trials to compare with, nothing is pruned
_REDUCTION = 3  # Hyperband keeps one trial in this many at each rung


def pruning_bounds(search: SearchSpec, number: int, earlier: Sequence[RunResult], last_point: int) -> dict[int, float]:
    """Return the bounds at which a trial is pruned, by the index of the evaluation point.

    The trial is pruned at a point if its best value so far is above that point's bound. The median pruner's bounds are
    a quantile of the earlier trials that ran to their end.

    Args:
        search: names the pruner and the metric. A metric for which higher is better is negated, as are its bounds.
        number: the trial's number, from which Hyperband draws its bracket.
        earlier: the finished trials to compare with.
        last_point: the index of a run's last evaluation point, or 0 for a user's loop, which has as many as it reports.
    """
    metric = named_metric(search.tuned_curve, search.goal)
    trajectories = [trial.trajectory for trial in earlier if len(trial.trajectory.measured_values(metric.curve))]
    curves = [metric.sign * _forward_filled(trajectory, metric) for trajectory in trajectories]
    if search.reduce == "best":  # a trial's value at any point is then its best so far
        curves = [np.minimum.accumulate(curve) for curve in curves]
    full_length = [index for index, run in enumerate(trajectories) if run.state == "complete" or run.has_risen]
    last_point = last_point or min((len(curves[index]) for index in full_length), default=1) - 1
    if search.pruner == "hyperband":
        return _hyperband_bounds(curves, number, last_point)
    if len(full_length) < LEAST_TRIALS:
        return {}
    quantiles = _quantile([curves[index][: last_point + 1] for index in full_length], search.prune_share)
    first_point = _first_point_to_prune(trajectories[full_length[0]].positions()[: last_point + 1], search.prune_after)
    return {point: float(quantiles[point]) for point in range(first_point, last_point)}


def _quantile(curves: list[np.ndarray], share: float) -> np.ndarray:
    """Return a quantile of the curves at each point, interpolated linearly.

    `np.quantile` would turn infinite values into NaN, and differs from `np.median` in the last bit.
    """
    ordered = np.sort(curves, axis=0)
    weight, below = math.modf(share * (len(curves) - 1))
    if not weight:
        return ordered[int(below)]
    return (1 - weight) * ordered[int(below)] + weight * ordered[int(below) + 1]


def _first_point_to_prune(positions: np.ndarray, share: float) -> int:
    """Return the index of the first evaluation point, other than the start, by which `share` of a run is done.

    `positions` says how far into the run each evaluation point lies.
    """
    # The default share is taken as a tenth of the points, rounded down, so that stored studies prune as they did.
    if share == SearchSpec().prune_after:
        return max(1, (len(positions) - 1) // 10)
    earliest = share * positions[-1]
    return int(np.argmax((positions > 0) & ((positions >= earliest) | np.isclose(positions, earliest))))


def _hyperband_bounds(curves: list[np.ndarray], number: int, last_point: int) -> dict[int, float]:
    """Return, for each rung of trial `number`, the value that the best third of the curves had reached by then.

    A rung is an evaluation point at which Hyperband may prune the trial. One that too few curves reach gets no bound.
    """
    bounds = {}
    for rung in _rungs(number, last_point):
        best_so_far = [curve[: rung + 1].min() for curve in curves if len(curve) > rung]
        if len(best_so_far) >= LEAST_TRIALS:
            bounds[rung] = float(np.quantile(best_so_far, 1 / _REDUCTION))
    return bounds


def _forward_filled(trajectory: Trajectory, metric: Metric) -> np.ndarray:
    """Return a metric's curve with the gaps that a user's loop left filled by the latest reported value.

    Before the first report, the curve has the worst possible value, which is infinite.
    """
    values = trajectory.values_at(metric.curve, trajectory.positions())
    return np.where(np.isnan(values), metric.worst, values)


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
