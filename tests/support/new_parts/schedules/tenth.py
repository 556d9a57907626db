"""An example of a new schedule."""

from pipeline.methods.schedules.base import Schedule


class Tenth(Schedule):
    """Exponential decay to a tenth: η = α·0.1^progress."""

    name = "tenth"

    def factor(self, passes, progress, beta):
        return 0.1**progress
