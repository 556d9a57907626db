"""A default step length that stays stable when a few rows have a very large norm.

The usual default is derived from the rows' mean smoothness. Under a loss whose slope is unbounded, one row far above
that mean can destabilize a run. Test runs show whether it does, so that a run that was stable keeps its step length.
"""

import math

from pipeline.config.optimizer import Params
from pipeline.config.specs import RunSpec
from pipeline.engines import sampling, trajectories
from tasks.preprocessing.large_rows import LARGE_ROW
from tasks.problem import Problem

_SHORTENING_FACTOR = 4
_MOST_SHORTENINGS = 10
_THROWN_OFF = 1.25  # a run was thrown off if it ends above this many times the objective of a shorter step


def default_step(problem: Problem, run: RunSpec, defaults: Params) -> float:
    """Return the step length in `defaults`, shortened for as long as that clearly lowers the final objective.

    This takes a training run for each length, so it is done only where it is cheap and may help: for a compiled run on
    a linear task, with a loss of unbounded slope and some row whose norm is far above the mean.
    """
    step = defaults["alpha"]
    if not (problem.spec.is_linear and run.is_compiled) or problem.loss.has_bounded_slope:
        return step
    smoothness = sampling.row_smoothness(problem)
    if smoothness.max() <= LARGE_ROW * smoothness.mean():
        return step

    objective = _final_objective(problem, run, defaults)
    for _ in range(_MOST_SHORTENINGS):
        shorter_step = float(f"{step / _SHORTENING_FACTOR:.4g}")
        shorter_objective = _final_objective(problem, run, defaults | {"alpha": shorter_step})
        # Keep the longer step, unless it diverged or ended well above the shorter step's objective.
        if shorter_objective * _THROWN_OFF >= objective and math.isfinite(objective):
            break
        step = shorter_step
        objective = shorter_objective
    return step


def shortened_step_note(problem: Problem, run: RunSpec, usual_step: float, step: float) -> str:
    """Return the message that the default step length was shortened, with the row to blame and what else helps."""
    sentences = [f"The default step is shortened from {usual_step:g} to {step:g}, as a few large rows throw that off."]
    if location := problem.data.largest_row_location:
        smoothness = sampling.row_smoothness(problem)
        ratio = smoothness.max() / smoothness.mean()
        sentences.append(f"Check the largest: {location}, whose squared norm is {ratio:,.0f} times the mean.")
    method = run.optimizer.method
    if method.draws_rows and not method.way_of_sampling.follows_smoothness:
        sentences.append("If the data is right, try optimizer.sampling=smoothness, which allows for such rows.")
    return " ".join(sentences)


def _final_objective(problem: Problem, run: RunSpec, params: Params) -> float:
    """Train once in this thread and return the final objective, which is infinite if the run diverged."""
    (trajectory,) = trajectories.run(problem, run.job([params]))
    objective = trajectory.checked_for_divergence().final()
    return math.inf if objective is None else objective
