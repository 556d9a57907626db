"""The former names of what is now in `metrics`, until their users import it from there."""

from pipeline.analysis import metrics

first_reached = metrics.first_reached
mean_height = metrics.mean_objective
