"""The base class of step-length schedules, and the warm-up that they share."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from tasks.arithmetic import Values
from tasks.parts import Part


class Timetable(NamedTuple):
    """The division of a run's steps into a warm-up and the rest."""

    warmup_steps: float
    rise_per_step: float  # 1/(the steps of the warm-up)
    progress_per_step: float  # 1/(the steps after it)

    @classmethod
    def for_run(cls, steps: int, warmup: float) -> "Timetable":
        """Return the timetable of a run of `steps` steps, of which the share `warmup` is the warm-up."""
        warmup_steps = float(round(warmup * steps))
        return cls(
            warmup_steps=warmup_steps,
            rise_per_step=1 / max(1, warmup_steps),
            progress_per_step=1 / max(1, steps - warmup_steps),
        )


class Schedule(Part, ABC):
    """A rule for the step length η at each step.

        η = α·factor·rise

    A subclass defines `factor`. `rise` is the linear warm-up, which is the same for all schedules.
    """

    uses_beta = False  # whether `factor` depends on the hyperparameter `beta`

    @abstractmethod
    def factor(self, passes: Values, progress: Values, beta: Values) -> Values:
        """Return the step length as a multiple of the base step length α, without the warm-up.

        Args:
            passes: the rows drawn so far, divided by the number of training rows.
            progress: 0 until the warm-up ends, and then growing evenly towards 1 at the end of the run.
            beta: the hyperparameter β, which sets how fast a polynomial schedule decays.
        """

    def progress(self, timetable: Timetable, step: Values) -> Values:
        """Return how far `step` is through the steps after the warm-up, from 0 towards 1."""
        return np.maximum(step - timetable.warmup_steps, 0.0) * timetable.progress_per_step

    def rise(self, timetable: Timetable, step: Values) -> Values:
        """Return the warm-up's factor, which grows evenly and reaches 1 at the last step of the warm-up."""
        return np.minimum((step + 1) * timetable.rise_per_step, 1.0)

    def at(self, timetable: Timetable, step: Values, passes: Values, beta: float) -> Values:
        """Return the step length as a multiple of its base value, with the warm-up, for one step or an array."""
        return self.factor(passes, self.progress(timetable, step), beta) * self.rise(timetable, step)

    # A kernel that takes a step every few nanoseconds calls these two. Override them to spare it a costly `factor`.

    def start(self, zero: Values) -> Any:
        """Return the initial value of the state that `length` carries from step to step, which is unused by default.

        `zero` is a 0 of the same type as the step length, which in a compiled kernel is a SIMD vector.
        """
        return 0

    def length(self, state: Any, passes: float, progress: float, alpha: Values, beta: Values) -> tuple[Values, Any]:
        """Return this step's length without the warm-up, and the state to pass in at the next step.

        Compiled kernels call this in place of `factor`, so that a subclass can keep a state that saves work.
        """
        return alpha * self.factor(passes, progress, beta), state
