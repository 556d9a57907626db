"""The former names of what is now in `metrics`, until their users import it from there."""

from pipeline.analysis import metrics

learned_nothing = metrics.learned_nothing
mostly_learned_nothing = metrics.mostly_learned_nothing
count_failures = metrics.count_unsuccessful
