"""A step length that falls in a straight line."""

from pipeline.methods.schedules.base import Schedule
from tasks.arithmetic import Values


class Linear(Schedule):
    """η = α(1 − progress) (Li, Yumer and Ramanan, 2020)."""

    name = "linear"

    def factor(self, passes: Values, progress: Values, beta: Values) -> Values:
        return 1 - progress
