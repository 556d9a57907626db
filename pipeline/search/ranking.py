"""Which trial is better, by each criterion."""

import math
from collections.abc import Sequence

import numpy as np

from pipeline.analysis.criteria import score
from pipeline.analysis.curves import first_reached, mean_height
from pipeline.analysis.outcomes import RunResult
from pipeline.config.specs import SearchSpec
from pipeline.engines.derived import once_per_object
from pipeline.engines.jobs import Trajectory, sign_of


def rank(trials: Sequence[RunResult], search: SearchSpec, resolution: float) -> list[int]:
    """Positions in `trials`, best first: complete trials, then pruned, diverged and failed ones."""
    complete = [trial for trial in trials if trial.trajectory.state == "complete"]
    lowest = min((_summary(trial.trajectory)[0] for trial in complete), default=0.0)
    equal_to_lowest = lowest + resolution * abs(lowest)
    fastest_for_l2: dict[float | None, RunResult] = {}
    if search.criterion == "two_stage":
        for trial in sorted(complete, key=lambda trial: mean_height(trial.trajectory)):
            fastest_for_l2.setdefault(trial.params["l2"], trial)

    def order(position: int) -> tuple[float, ...]:
        trial = trials[position]
        trajectory = trial.trajectory
        points = len(trial.trajectory.curves["objective"])
        if trajectory.has_risen:  # it still tells the search more than one that was stopped
            return (0.5, _summary(trajectory)[0])
        if trajectory.is_lost:
            return (2 + (trajectory.state == "failed"), -points)
        if trajectory.state == "pruned":
            return (1, -points, _tuned(trial, search).min())
        final, least, height = _summary(trajectory)
        if search.uses_accuracy:
            passed_over = fastest_for_l2.get(trial.params.get("l2"), trial) is not trial
            return (0, passed_over, -score(trial, search), height)
        if search.uses_validation:
            return (0, score(trial, search), height)
        if search.tuned_curve != "objective":
            return (0, score(trial, search), _tuned(trial, search)[-1])
        first = () if search.criterion == "objective" else (score(trial, search),)
        arrival = first_reached(trajectory, "objective", equal_to_lowest) if least <= equal_to_lowest else math.inf
        return (0, *first, max(final, equal_to_lowest), arrival, height)

    return sorted(range(len(trials)), key=order)


@once_per_object
def _summary(trajectory: Trajectory) -> tuple[float, float, float]:
    """The last, the least and the mean of its objectives. A study ranks each trial many times."""
    curve = trajectory.known()
    return (float(curve[-1]), float(curve.min()), mean_height(trajectory)) if len(curve) else (0.0, 0.0, 0.0)


def _tuned(trial: RunResult, search: SearchSpec) -> np.ndarray:
    """Lower is better. A stored trial may have only the objective."""
    name = search.tuned_curve if search.tuned_curve in trial.trajectory.curves else "objective"
    return sign_of(name) * trial.trajectory.known(name)
