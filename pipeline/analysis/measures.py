"""The former names of what is now in `metrics`, `samples` and `gaps`, until their users import it from there."""

from pipeline.analysis import gaps, metrics
from pipeline.analysis import samples as _samples

Measure = metrics.Metric
Sample = metrics.Sample
Target = metrics.Target
OBJECTIVE = metrics.OBJECTIVE
TEST_ACCURACY = metrics.TEST_ACCURACY
VALIDATION_ACCURACY = metrics.VALIDATION_ACCURACY
VALIDATION_LOSS = metrics.VALIDATION_LOSS
ON_VALIDATION_ROWS = metrics.VALIDATION_METRICS
is_known = metrics.is_measured
samples = _samples.samples_by_optimizer
reruns = _samples.runs_by_optimizer
curves = _samples.sample_curves
has_curve = _samples.has_curve
best_seen = gaps.best_objectives
