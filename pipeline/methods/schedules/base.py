"""What a schedule provides."""

from abc import ABC, abstractmethod
from typing import Any

from tasks.arithmetic import Values
from tasks.parts import Part


class Schedule(Part, ABC):
    """η = α·factor. `passes` counts the rows that steps have drawn so far, over n, and `end` is that at the last."""

    @abstractmethod
    def factor(self, passes: Values, end: float, beta: Values) -> Values: ...

    # A kernel that takes a step every few nanoseconds asks through these two, so that a costly factor can be spared.

    def start(self, zero: Values) -> Any:
        """The state that `length` carries from step to step."""
        return 0

    def length(self, state: Any, passes: float, end: float, alpha: Values, beta: Values) -> tuple[Values, Any]:
        return alpha * self.factor(passes, end, beta), state
