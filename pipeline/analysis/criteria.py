"""The number by which a search judges a trial."""

import math

from pipeline.analysis import measures
from pipeline.analysis.curves import first_reached, mean_height
from pipeline.analysis.outcomes import RunResult
from pipeline.config.specs import SearchSpec


def tuned_for(search: SearchSpec) -> measures.Measure:
    """The final value that comes nearest to the criterion."""
    return measures.at_end_of("validation_accuracy" if search.uses_accuracy else search.tuned_curve)


def score(trial: RunResult, search: SearchSpec) -> float:
    """The criterion's own number. Lower is better, except for accuracy. A lost trial has the worst."""
    trajectory = trial.trajectory
    if trajectory.is_lost:
        return 0.0 if search.uses_accuracy else math.inf
    if search.uses_accuracy:
        return trajectory.validation_accuracy or 0.0
    if search.uses_validation:
        return math.inf if trajectory.validation_loss is None else trajectory.validation_loss
    if search.criterion == "auc":
        return mean_height(trajectory)
    if search.criterion == "passes_to_target" and search.target is not None:
        return first_reached(trajectory, search.target_measure, search.target)
    return float(trajectory.known()[-1])
