"""The building of the torch optimizer for a method that uses plain gradients."""

from collections.abc import Sequence
from typing import Any

from pipeline.engines.autograd.combined_optimizer import CombinedOptimizer
from pipeline.engines.autograd.step_rules import RuleOptimizer
from pipeline.methods.hyperparameters import Hyperparameters
from pipeline.methods.method import Method
from pipeline.methods.torch_source import build_torch_arguments, import_torch_source
from tasks.errors import InputError
from tasks.user_code import target_configs


def new_optimizer(
    method: Method, hyperparameters: Hyperparameters, module: Any, parameters: list[Any], steps: int
) -> Any:
    """Return a torch optimizer for the method.

    A built-in step rule uses torch's class for it, if there is one. Otherwise the config names an optimizer class,
    which gets `parameters`, or a factory, which gets `module` and may return several optimizers.
    `steps` is the run's length, for an optimizer that takes it as an argument.
    """
    rule = method.step_rule
    if not rule.delegates:
        if build := rule.torch_optimizer():
            return build(parameters, **{"lr": hyperparameters.alpha, **hyperparameters.options})
        return RuleOptimizer(parameters, hyperparameters.alpha, rule, hyperparameters.options)
    source = import_torch_source(method)
    options = build_torch_arguments(method, hyperparameters, steps)
    with target_configs.blame_user_code(
        f"Cannot build {method.torch_source}",
        "check the optimizer's space and options; a range for the model or the loop goes in task.space",
    ):
        built = source(module if method.torch_factory else parameters, **options)
    is_several = isinstance(built, list | tuple)
    if method.torch_factory:
        for optimizer in built if is_several else [built]:
            _check_holds_parameters(optimizer, parameters, method)
    return CombinedOptimizer(built) if is_several else built


def _check_holds_parameters(optimizer: Any, parameters: list[Any], method: Method) -> None:
    """Raise an InputError if what a factory returned optimizes none of the model's parameters."""
    groups = getattr(optimizer, "param_groups", ())
    optimized = {parameter for group in groups for parameter in group["params"]}
    if not set(parameters) & optimized:
        raise InputError(
            f"{method.torch_source} gave a {type(optimizer).__name__} that has none of the model's parameters: "
            "return an optimizer for the model that it is given, or a list of them"
        )


def members_of(optimizer: Any) -> Sequence[Any]:
    """Return the optimizers that a `CombinedOptimizer` combines, or for any other optimizer a list of just itself."""
    return optimizer.members if isinstance(optimizer, CombinedOptimizer) else [optimizer]
