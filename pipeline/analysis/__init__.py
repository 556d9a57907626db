"""Metrics, statistical tests and the verdict of a comparison, as numbers. `pipeline.report` puts them into words."""
