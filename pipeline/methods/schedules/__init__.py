"""Schedules: how the step length changes over a run."""

from pipeline.methods.schedules.base import Schedule
from tasks.parts import discover

SCHEDULES = discover(__name__, Schedule)
