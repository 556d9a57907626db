"""Gradient estimators: where a step's gradient comes from, and what that costs."""

from pipeline.methods.estimators.base import Estimator
from tasks.parts import discover

ESTIMATORS = discover(__name__, Estimator)
