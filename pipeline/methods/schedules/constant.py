"""A step length that stays."""

from pipeline.methods.schedules.base import Schedule
from tasks.arithmetic import Values


class Constant(Schedule):
    """η = α."""

    name = "constant"

    def factor(self, passes: Values, progress: Values, beta: Values) -> Values:
        return 1.0
