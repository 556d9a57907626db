"""The step of any torch optimizer."""

from collections.abc import Callable
from typing import Any

from pipeline.methods.step_rules.base import StepRule
from tasks.errors import InputError
from tasks.user_code import recipes


class TorchClass(StepRule):
    """η is the `lr` of the class that `torch_class` names, and further settings are its arguments."""

    name = "torch"
    delegates = True

    def torch_optimizer(self, torch_class: str | None) -> Callable[..., Any]:
        from torch.optim import Optimizer

        chosen = recipes.resolve(torch_class) if torch_class else None
        if not (isinstance(chosen, type) and issubclass(chosen, Optimizer)):
            raise InputError(f"method.torch_class={torch_class} must name a torch.optim.Optimizer class")

        def build(*arguments: Any, **options: Any) -> Optimizer:
            with recipes.blamed(f"Cannot build {torch_class}", "check the optimizer's space and options"):
                return chosen(*arguments, **options)

        return build
