"""Any step rule on torch's parameters."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import Optimizer, ParamsT

from pipeline.methods.step_rules import StepRule


def descend(
    rule: StepRule, coefficients: tuple[float, ...], parameter: Tensor, g: Tensor, state: dict[str, Any], lr: float
) -> None:
    """One step, with the rule's memory in the optimizer's `state` for this parameter."""
    if not rule.is_plain:
        memory = tuple(state[name] if name in state else torch.zeros_like(parameter) for name in rule.memory)
        direction, divisor, memory = rule.direction(g, parameter, memory, coefficients)
        state.update(zip(rule.memory, memory, strict=True))
        g = direction / divisor
    parameter.sub_(g, alpha=lr)


class RuleOptimizer(Optimizer):
    """For a rule that torch has no class for."""

    def __init__(self, params: ParamsT, lr: float, rule: StepRule, settings: Mapping[str, float]) -> None:
        super().__init__(params, {"lr": lr})
        self._rule = rule
        self._coefficients = rule.coefficients(settings)

    @torch.no_grad()
    def step(self) -> None:  # type: ignore[override]
        self._coefficients = self._rule.advance(self._coefficients)
        for group in self.param_groups:
            for x in group["params"]:
                if x.grad is not None:
                    descend(self._rule, self._coefficients, x, x.grad.to_dense(), self.state[x], group["lr"])
