"""The gradient step."""

from collections.abc import Callable
from typing import Any

from pipeline.methods.step_rules.base import Several, StepRule
from tasks.arithmetic import Values


class Plain(StepRule):
    """The plain gradient step: x ← x − η·g."""

    name = "polynomial"  # after its usual schedule; stored studies have this name
    plain_name = "plain"
    is_plain = True

    def direction(self, g: Values, x: Values, memory: Several, coefficients: Several) -> tuple[Values, Values, Several]:
        # Return the gradient g itself as the step's direction, with a divisor of 1 and no change of state.
        return g, 1.0, memory

    def torch_optimizer(self) -> Callable[..., Any]:
        from torch.optim import SGD

        return SGD
