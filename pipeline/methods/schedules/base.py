"""What a schedule provides."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from tasks.arithmetic import Values
from tasks.parts import Part


class Timetable(NamedTuple):
    """A run's steps, as a warm-up and the rest."""

    warmup_steps: float
    rise_per_step: float
    progress_per_step: float

    @classmethod
    def of(cls, steps: int, warmup: float) -> "Timetable":
        rising = float(round(warmup * steps))
        return cls(rising, 1 / max(1, rising), 1 / max(1, steps - rising))


class Schedule(Part, ABC):
    """η = α·factor·rise.

    At step k, `passes` is kb/n. `progress` is 0 until the warm-up ends, and then grows evenly towards 1 at the end.
    """

    uses_beta = False

    @abstractmethod
    def factor(self, passes: Values, progress: Values, beta: Values) -> Values: ...

    def progress(self, timetable: Timetable, step: Values) -> Values:
        return np.maximum(step - timetable.warmup_steps, 0.0) * timetable.progress_per_step

    def rise(self, timetable: Timetable, step: Values) -> Values:
        """It grows evenly to 1, which it reaches at the last step of the warm-up."""
        return np.minimum((step + 1) * timetable.rise_per_step, 1.0)

    def at(self, timetable: Timetable, step: Values, passes: Values, beta: float) -> Values:
        """η/α, for one step or an array of them."""
        return self.factor(passes, self.progress(timetable, step), beta) * self.rise(timetable, step)

    # A kernel that takes a step every few nanoseconds asks through these two, so that a costly factor can be spared.

    def start(self, zero: Values) -> Any:
        """The state that `length` carries from step to step."""
        return 0

    def length(self, state: Any, passes: float, progress: float, alpha: Values, beta: Values) -> tuple[Values, Any]:
        return alpha * self.factor(passes, progress, beta), state
