"""A step length that falls along half a cosine wave."""

import numpy as np

from pipeline.methods.schedules.base import Schedule
from tasks.arithmetic import Values


class Cosine(Schedule):
    """Cosine decay to 0 (Loshchilov and Hutter, 2017, without restarts).

    η = α(1 + cos(π·progress))/2
    """

    name = "cosine"

    def factor(self, passes: Values, progress: Values, beta: Values) -> Values:
        return (1 + np.cos(np.pi * progress)) / 2
