"""A method on plain gradients as a torch optimizer, and its schedule."""

from collections.abc import Sequence
from typing import Any

from pipeline.engines.autograd.step_rules import RuleOptimizer
from pipeline.methods.hyperparameters import Hyperparameters
from pipeline.methods.method import Method
from pipeline.methods.torch_source import arguments_for, has_modes, source_of
from tasks.errors import InputError
from tasks.user_code import target_configs


def new_optimizer(method: Method, settings: Hyperparameters, module: Any, parameters: list[Any], steps: int) -> Any:
    rule = method.step_rule
    if not rule.delegates:
        if build := rule.torch_optimizer():
            return build(parameters, **{"lr": settings.alpha, **settings.options})
        return RuleOptimizer(parameters, settings.alpha, rule, settings.options)
    source = source_of(method)
    options = arguments_for(method, settings, steps)
    with target_configs.blamed(f"Cannot build {method.torch_source}", "check the optimizer's space and options"):
        made = source(module if method.torch_factory else parameters, **options)
    for each in (made if isinstance(made, list | tuple) else [made]) if method.torch_factory else ():
        groups = getattr(each, "param_groups", ())
        if not set(parameters) & {parameter for group in groups for parameter in group["params"]}:
            raise InputError(
                f"{method.torch_source} gave a {type(each).__name__} that has none of the model's parameters: "
                "return an optimizer for the model that it is given, or a list of them"
            )
    return _Joined(made) if isinstance(made, list | tuple) else made


def members_of(optimizer: Any) -> Sequence[Any]:
    return optimizer.members if isinstance(optimizer, _Joined) else [optimizer]


class ScheduledLengths:
    """A group may hold a step length of its own making. A schedule multiplies whatever it started with."""

    def __init__(self, optimizer: Any, method: Method) -> None:
        self._optimizer = optimizer
        self._name = method.torch_source or "Something in the loop"
        self._factor = 1.0
        self._first_lengths = [_length(group) for group in optimizer.param_groups]

    def follow(self, factor: float) -> None:
        """While the factor stays, an optimizer that sets its own step is left to it."""
        if factor == self._factor:
            return
        for group, length in zip(self._optimizer.param_groups, self._first_lengths, strict=True):
            if length is None or _length(group) != length * self._factor:
                raise InputError(
                    f"{self._name} sets its own step, which our schedule would overwrite: take beta out "
                    "of its space or set optimizer.beta=0, and leave out optimizer.schedule and optimizer.warmup"
                )
            group["lr"] = length * factor
        self._factor = factor


class _Joined:
    """Several optimizers, each for a part of the model, that step on one gradient."""

    def __init__(self, members: Sequence[Any]) -> None:
        self.members = members
        if with_modes := list(filter(has_modes, members)):
            self.train = lambda: [each.train() for each in with_modes]
            self.eval = lambda: [each.eval() for each in with_modes]

    @property
    def param_groups(self) -> list[dict[str, Any]]:
        return [group for optimizer in self.members for group in optimizer.param_groups]

    def step(self) -> None:
        for optimizer in self.members:
            optimizer.step()

    def zero_grad(self, set_to_none: bool = True) -> None:
        for optimizer in self.members:
            optimizer.zero_grad(set_to_none)


def _length(group: dict[str, Any]) -> float | None:
    return None if group.get("lr") is None else float(group["lr"])
