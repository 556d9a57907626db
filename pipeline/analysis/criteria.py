"""The former names of what is now in `metrics`, until their users import it from there."""

from pipeline.analysis import metrics

score = metrics.trial_score
tuned_for = metrics.metric_tuned_for
