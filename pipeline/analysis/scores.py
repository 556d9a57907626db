"""The score by which a search ranks its trials, as a metric that has a name and a direction."""

import functools

from pipeline.analysis.metrics import MEAN_OBJECTIVE, Metric, metric_tuned_for, trial_score
from pipeline.config.specs import SearchSpec


def score_metric(search: SearchSpec) -> Metric:
    """Return the metric whose value is a run's `trial_score`."""
    read = functools.partial(trial_score, search=search)
    if search.criterion == "auc":  # the stored name of mean_objective
        return Metric("mean_objective", MEAN_OBJECTIVE.label, read)
    if search.criterion == "passes_to_target":
        return Metric("passes_to_target", "number of passes to the target", read)
    tuned = metric_tuned_for(search)
    return Metric(tuned.name, tuned.label, read, higher_is_better=tuned.higher_is_better)
