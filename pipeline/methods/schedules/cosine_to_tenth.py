"""A step length that falls along half a cosine wave to a tenth, as language models are trained."""

import numpy as np

from pipeline.methods.schedules.base import Schedule
from tasks.arithmetic import Values


class CosineToTenth(Schedule):
    """Cosine decay from α to α/10.

    η = α(0.1 + 0.9(1 + cos(π·progress))/2)
    """

    name = "cosine_to_tenth"

    def factor(self, passes: Values, progress: Values, beta: Values) -> Values:
        return 0.55 + 0.45 * np.cos(np.pi * progress)
