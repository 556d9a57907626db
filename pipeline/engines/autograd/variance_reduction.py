"""The variants of the `SVRG` optimizer that the autograd engine uses."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from pipeline.engines.autograd.svrg import SVRG
from pipeline.methods.step_rules import StepRule


class RuleSVRG(SVRG):
    """SVRG with any step rule. Before its first snapshot, it steps on plain gradients."""

    def __init__(self, *arguments: Any, rule: StepRule, rule_options: Mapping[str, float], **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        self._rule = rule
        self._coefficients = rule.coefficients(rule_options)

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None, *, tail_weight: float | None = None) -> Any:
        """Take one step, and return the closure's result at the current weights.

        Before the first snapshot, `steps_taken` is None and the step uses the batch's plain gradient. After it, this is
        `SVRG.step`.
        """
        self._coefficients = self._rule.advance(self._coefficients)
        if closure is None or self._epoch["steps_taken"] is not None:
            return super().step(closure, tail_weight=tail_weight)
        loss = self._backpropagate(closure)
        self._update_all(self._gradients(), {}, 0.0)
        return loss

    def _step_rule(self, group: dict[str, Any]) -> tuple[StepRule, tuple[float, ...]]:
        return self._rule, self._coefficients


class RecursiveSVRG(RuleSVRG):
    """The recursive estimator of SARAH and PAGE.

    Each step's point becomes the next step's snapshot, and its gradient estimate takes the place of the full gradient.
    """

    def _estimate(self, parameter: Tensor, at_x: Tensor | None, at_snapshot: Tensor | None) -> Tensor | None:
        """Return SVRG's gradient estimate, and make it and the current weights the next step's reference."""
        state = self.state[parameter]
        estimate = super()._estimate(parameter, at_x, at_snapshot)
        if estimate is not None and "full_gradient" in state:
            state["snapshot"].copy_(parameter)
            state["full_gradient"].copy_(estimate)
        return estimate
