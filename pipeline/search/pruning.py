"""Pruning rules as bounds that are fixed before a trial starts.

Optuna's pruners look at whatever has been reported so far, so their answer depends on timing. Bounds taken
from earlier trials let a worker prune on its own, with the same result on any number of workers.
"""

from collections.abc import Sequence

import numpy as np

from pipeline.analysis.outcomes import Run

_LEAST_TRIALS = 5  # to compare with
_REDUCTION = 3  # Hyperband keeps one trial in this many at each rung


def cutoffs(pruner: str, number: int, earlier: Sequence[Run], passes: int) -> dict[int, float]:
    """{pass: bound}. Trial `number` is pruned at a pass if its best objective so far is above the bound."""
    if pruner == "median":
        curves = [t.trajectory.curves["objective"] for t in earlier if t.trajectory.state == "complete"]
        if len(curves) < _LEAST_TRIALS:
            return {}
        medians = np.median(curves, axis=0)
        return {step: float(medians[step]) for step in range(max(1, passes // 10), passes)}
    bounds = {}
    for rung in _rungs(number, passes):
        curves = [t.trajectory.curves["objective"] for t in earlier]
        reached = [curve[: rung + 1].min() for curve in curves if len(curve) > rung]
        if len(reached) >= _LEAST_TRIALS:
            bounds[rung] = float(np.quantile(reached, 1 / _REDUCTION))
    return bounds


def _rungs(number: int, passes: int) -> list[int]:
    """The passes at which a trial is judged. Brackets that start earlier get more trials; one prunes nothing."""
    rungs: list[int] = []
    while (rung := passes // _REDUCTION ** (len(rungs) + 1)) >= 2:
        rungs.append(rung)
    shares = np.array([_REDUCTION**bracket / (bracket + 1) for bracket in range(len(rungs) + 1)])
    bracket = np.random.default_rng(number).choice(len(shares), p=shares / shares.sum())
    return rungs[:bracket]
