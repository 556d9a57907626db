"""The constant schedule."""

from pipeline.methods.schedules.base import Schedule
from tasks.arithmetic import Values


class Constant(Schedule):
    """A constant step length: η = α."""

    name = "constant"

    def factor(self, passes: Values, progress: Values, beta: Values) -> Values:
        return 1.0
