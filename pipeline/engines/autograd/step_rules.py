"""The built-in step rules, applied to torch parameters."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import Optimizer, ParamsT

from pipeline.methods.step_rules import StepRule


def descend(
    rule: StepRule,
    coefficients: tuple[float, ...],
    parameter: Tensor,
    gradient: Tensor,
    state: dict[str, Any],
    lr: float,
) -> None:
    """Take one step of the rule on a parameter, in place.

    `state` is the optimizer's state for this parameter, and holds the rule's memory, such as a momentum buffer.
    """
    if not rule.is_plain:
        memory = tuple(state[name] if name in state else torch.zeros_like(parameter) for name in rule.memory)
        direction, divisor, memory = rule.direction(gradient, parameter, memory, coefficients)
        state.update(zip(rule.memory, memory, strict=True))
        gradient = direction / divisor
    parameter.sub_(gradient, alpha=lr)


class RuleOptimizer(Optimizer):
    """A torch optimizer for a step rule that torch has no class for."""

    def __init__(self, params: ParamsT, lr: float, rule: StepRule, options: Mapping[str, float]) -> None:
        super().__init__(params, {"lr": lr})
        self._rule = rule
        self._coefficients = rule.coefficients(options)

    def state_dict(self) -> dict[str, Any]:
        """Return torch's state, plus the rule's coefficients that all weights share, such as Adam's bias correction."""
        return super().state_dict() | {"coefficients": self._coefficients}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Restore the state that `state_dict` returned."""
        super().load_state_dict(state_dict)
        self._coefficients = tuple(state_dict.get("coefficients", self._coefficients))

    @torch.no_grad()
    def step(self) -> None:  # type: ignore[override]
        """Update each parameter that has a gradient."""
        self._coefficients = self._rule.advance(self._coefficients)
        for group in self.param_groups:
            for x in group["params"]:
                if x.grad is not None:
                    descend(self._rule, self._coefficients, x, x.grad.to_dense(), self.state[x], group["lr"])
