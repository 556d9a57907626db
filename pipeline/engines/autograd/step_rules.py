"""The built-in step rules, applied to torch parameters."""

from collections.abc import Callable, Mapping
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
    """A torch optimizer for a step rule that torch has no class for.

    As in torch's optimizers, each parameter group has its own hyperparameters, which may be changed between steps. They
    have the rule's names, except that `beta1` and `beta2` are the pair `betas`.
    """

    def __init__(self, params: ParamsT, lr: float, rule: StepRule, options: Mapping[str, float]) -> None:
        defaults: dict[str, Any] = {name: options.get(name, option.default) for name, option in rule.settings.items()}
        if "beta1" in defaults and "beta2" in defaults:
            defaults["betas"] = (defaults.pop("beta1"), defaults.pop("beta2"))
        super().__init__(params, {"lr": lr, **defaults})
        self._rule = rule

    def __getstate__(self) -> dict[str, Any]:
        """Return the state to pickle, with the rule, which torch's optimizer would leave out."""
        return {**super().__getstate__(), "_rule": self._rule}

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Update each parameter that has a gradient, and return the loss that `closure` returns, if there is one."""
        with torch.enable_grad():
            loss = closure() if closure else None
        for group in self.param_groups:
            coefficients = self._advance(group)
            for x in group["params"]:
                if x.grad is not None:
                    descend(self._rule, coefficients, x, x.grad.to_dense(), self.state[x], group["lr"])
        return loss

    def _advance(self, group: dict[str, Any]) -> tuple[float, ...]:
        """Return the rule's coefficients for a group's next step, and keep them in the group for `state_dict` to save.

        Coefficients that the steps have moved, such as Adam's bias corrections, go on from where they are. The others
        follow the group's present hyperparameters.
        """
        hyperparameters = self.defaults | group
        if "betas" in hyperparameters:
            hyperparameters = dict(zip(("beta1", "beta2"), hyperparameters["betas"], strict=True)) | hyperparameters
        initial = self._rule.coefficients(hyperparameters)
        moved = group.get("moved_coefficients", {})
        coefficients = self._rule.advance(tuple(moved.get(index, value) for index, value in enumerate(initial)))
        group["moved_coefficients"] = {
            index: value for index, value in enumerate(coefficients) if value != initial[index]
        }
        return coefficients
