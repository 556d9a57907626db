"""Pruning rules as bounds that are fixed before a trial starts.

Optuna's pruners look at whatever has been reported so far, so their answer depends on timing. Bounds taken
from earlier trials let a worker prune on its own, with the same result on any number of workers.
"""

from collections.abc import Sequence

import numpy as np

from pipeline.analysis.outcomes import RunResult
from pipeline.engines.jobs import Trajectory, sign_of

_LEAST_TRIALS = 5  # to compare with
_REDUCTION = 3  # Hyperband keeps one trial in this many at each rung


def cutoffs(
    pruner: str, number: int, earlier: Sequence[RunResult], points: int, curve: str = "objective"
) -> dict[int, float]:
    """{point: bound}. Trial `number` is pruned there if the best of its curve so far is worse than the bound."""
    trajectories = [trial.trajectory for trial in earlier if len(trial.trajectory.known(curve))]
    signed = {each: sign_of(curve) * _carried_on(each, curve) for each in trajectories}
    complete = [signed[each] for each in trajectories if each.state == "complete" or each.has_risen]
    points = points or min(map(len, complete), default=1) - 1  # a loop has as many as it reports
    if pruner == "median":
        if len(complete) < _LEAST_TRIALS:
            return {}
        medians = np.median([each[: points + 1] for each in complete], axis=0)
        return {point: float(medians[point]) for point in range(max(1, points // 10), points)}
    bounds = {}
    curves = [signed[each] for each in trajectories]
    for rung in _rungs(number, points):
        reached = [each[: rung + 1].min() for each in curves if len(each) > rung]
        if len(reached) >= _LEAST_TRIALS:
            bounds[rung] = float(np.quantile(reached, 1 / _REDUCTION))
    return bounds


def _carried_on(trajectory: Trajectory, curve: str) -> np.ndarray:
    """Over the points at which a loop did not report it. Before its first value it is the worst."""
    values = trajectory.at(curve, trajectory.positions())
    return np.where(np.isnan(values), sign_of(curve) * np.inf, values)


def _rungs(number: int, points: int) -> list[int]:
    """The points at which a trial is judged. Brackets that start earlier get more trials; one prunes nothing."""
    rungs: list[int] = []
    while (rung := points // _REDUCTION ** (len(rungs) + 1)) >= 2:
        rungs.append(rung)
    shares = np.array([_REDUCTION**bracket / (bracket + 1) for bracket in range(len(rungs) + 1)])
    bracket = np.random.default_rng(number).choice(len(shares), p=shares / shares.sum())
    return rungs[:bracket]
