"""A step length that falls in a straight line."""

from pipeline.methods.schedules.base import Schedule
from tasks.arithmetic import Values


class Linear(Schedule):
    """Linear decay to 0 (Li, Yumer and Ramanan, 2020).

    η = α(1 − progress)
    """

    name = "linear"

    def factor(self, passes: Values, progress: Values, beta: Values) -> Values:
        return 1 - progress
