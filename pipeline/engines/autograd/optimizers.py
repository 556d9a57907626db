"""The building and scheduling of the torch optimizer for a method that uses plain gradients."""

from collections.abc import Sequence
from typing import Any

from pipeline.engines.autograd.step_rules import RuleOptimizer
from pipeline.methods.hyperparameters import Hyperparameters
from pipeline.methods.method import Method
from pipeline.methods.torch_source import build_torch_arguments, has_train_and_eval, import_torch_source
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
        f"Cannot build {method.torch_source}", "check the optimizer's space and options"
    ):
        built = source(module if method.torch_factory else parameters, **options)
    is_several = isinstance(built, list | tuple)
    if method.torch_factory:
        for optimizer in built if is_several else [built]:
            _check_holds_parameters(optimizer, parameters, method)
    return _JoinedOptimizer(built) if is_several else built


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
    """Return the optimizers that a `_JoinedOptimizer` combines, or for any other optimizer a list of just itself."""
    return optimizer.members if isinstance(optimizer, _JoinedOptimizer) else [optimizer]


class StepLengthScheduler:
    """A scheduler that sets each parameter group's `lr` to a multiple of its initial value.

    The initial values are read from the groups, since an optimizer may give each group a different one.
    """

    def __init__(self, optimizer: Any, method: Method) -> None:
        self._optimizer = optimizer
        self._name = method.torch_source or "Something in the loop"
        self._factor = 1.0
        self._initial_lengths = [_step_length(group) for group in optimizer.param_groups]

    def set_factor(self, factor: float) -> None:
        """Set every group's step length to `factor` times its initial value.

        An optimizer that changes its own step length is left alone while the factor stays the same. If the factor
        changes too, the two conflict, and an InputError is raised.
        """
        if factor == self._factor:
            return
        for group, length in zip(self._optimizer.param_groups, self._initial_lengths, strict=True):
            if length is None or _step_length(group) != length * self._factor:
                raise InputError(
                    f"{self._name} sets its own step, which our schedule would overwrite: take beta out "
                    "of its space or set optimizer.beta=0, and leave out optimizer.schedule and optimizer.warmup"
                )
            group["lr"] = length * factor
        self._factor = factor

    def resume_at(self, factor: float) -> None:
        """Record the schedule's factor that is already in the groups' `lr`, after they are loaded from a checkpoint."""
        self._factor = factor


class _JoinedOptimizer:
    """Several optimizers, each for a part of the model, that act as one and step on the same gradient."""

    def __init__(self, members: Sequence[Any]) -> None:
        self.members = members
        # `train` and `eval` exist only if a member has them, because `has_train_and_eval` looks for them.
        if with_modes := list(filter(has_train_and_eval, members)):
            self.train = lambda: [optimizer.train() for optimizer in with_modes]
            self.eval = lambda: [optimizer.eval() for optimizer in with_modes]

    @property
    def param_groups(self) -> list[dict[str, Any]]:
        return [group for optimizer in self.members for group in optimizer.param_groups]

    def step(self) -> None:
        for optimizer in self.members:
            optimizer.step()

    def zero_grad(self, set_to_none: bool = True) -> None:
        for optimizer in self.members:
            optimizer.zero_grad(set_to_none)

    def state_dict(self) -> dict[str, Any]:
        return {"members": [optimizer.state_dict() for optimizer in self.members]}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        for optimizer, state in zip(self.members, state_dict["members"], strict=True):
            optimizer.load_state_dict(state)


def _step_length(group: dict[str, Any]) -> float | None:
    """Return a parameter group's `lr`, or None if it has none."""
    return None if group.get("lr") is None else float(group["lr"])
