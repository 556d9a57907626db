"""A default step that survives a few large rows.

The usual one follows the rows' mean smoothness. Under a loss whose slope has no bound, one row far above that mean can
throw a run off. Whether it does is found by trying, so that a run that was sound keeps its step.
"""

import math

from pipeline.config.optimizer import Params
from pipeline.config.specs import RunSpec
from pipeline.engines import sampling, trajectories
from tasks.problem import Problem

_SKEWED = 5  # times the mean smoothness, in one row
_SHORTER = 4
_MOST_TIMES = 10
_FAR_OFF = 1.25  # times the objective that a shorter step reaches


def default_step(problem: Problem, run: RunSpec, defaults: Params) -> float:
    step = defaults["alpha"]
    if not (problem.spec.is_linear and run.is_compiled) or problem.loss.has_bounded_slope:
        return step
    smoothness = sampling.row_smoothness(problem)
    if smoothness.max() <= _SKEWED * smoothness.mean():
        return step

    def final(alpha: float) -> float:
        (trajectory,) = trajectories.run(problem, run.job([defaults | {"alpha": alpha}]))
        return math.inf if (value := trajectory.judged().final()) is None else value

    reached = final(step)
    for _ in range(_MOST_TIMES):
        shorter = float(f"{step / _SHORTER:.4g}")
        if (then := final(shorter)) * _FAR_OFF >= reached and math.isfinite(reached):
            break
        step = shorter
        reached = then
    return step
