"""A net's loss, with its arguments in the shapes that pair each output with its own target."""

import contextlib
import functools
import inspect
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from tasks.errors import InputError
from tasks.problem import Wiring
from tasks.spec import TaskSpec
from tasks.user_code import target_configs

Criterion = Callable[[Any, Any], Tensor]  # from (outputs, targets) to a mean loss, or to one loss for each row
_ELEMENTWISE = ("mse_loss", "l1_loss", "smooth_l1_loss", "huber_loss")  # these only warn when they broadcast


def net_loss(spec: TaskSpec, device: torch.device) -> Criterion:
    """Return a net's loss function: the one that `task.loss_module` gives, or else cross-entropy."""
    if spec.loss_module is None:
        return functools.partial(functional.cross_entropy, reduction="none" if spec.class_weight else "mean")
    arguments = {key: value for key, value in spec.loss_module.items() if key != "_target_"}
    target = target_configs.resolve(spec.loss_module["_target_"])
    if _is_the_loss_itself(target, arguments):
        return functools.partial(target, **target_configs.build(arguments))
    loss = target_configs.build(spec.loss_module)
    if not callable(loss):
        raise InputError("task.loss_module must map (outputs, targets) to a mean loss, or to one loss a row")
    return loss.to(device) if isinstance(loss, torch.nn.Module) else loss


def _is_the_loss_itself(target: Any, arguments: dict[str, Any]) -> bool:
    """Return whether `target` is a loss function, and not a class or factory that makes one.

    A function counts as the loss if, apart from the configured `arguments`, it has exactly two required parameters: one
    for the outputs and one for the targets.
    """
    if not inspect.isfunction(target) or "_args_" in arguments:
        return False
    open_parameters = 0
    for parameter in inspect.signature(target).parameters.values():
        is_variadic = parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
        if not is_variadic and parameter.default is parameter.empty and parameter.name not in arguments:
            open_parameters += 1
    return open_parameters == 2


def apply_wiring(loss: Criterion, wiring: Wiring) -> Criterion:
    """Return a function that squeezes and casts outputs and targets as `wiring` says, and then calls `loss`."""

    def criterion(outputs: Any, targets: Any) -> Tensor:
        if wiring.squeezes_outputs:
            outputs = outputs.squeeze(-1)
        if wiring.squeezes_targets:
            targets = targets.squeeze(-1)
        if wiring.casts_targets:
            targets = targets.to(outputs.dtype)
        return loss(outputs, targets)

    return criterion


def infer_threshold(criterion: Criterion, output: Tensor, first_class: Tensor) -> float:
    """Return the output above which a model with one output predicts the second class.

    The threshold is 0 if the loss expects raw scores, and 0.5 if it expects probabilities. To tell which, the loss is
    evaluated for targets of the first class. A loss on scores is lower at an output of −1 than at 0, whereas −1 is not
    a valid probability.

    Args:
        criterion: the loss.
        output: a batch of outputs, of which only the shape and type matter.
        first_class: targets for that batch that all name the first class.
    """
    with contextlib.suppress(RuntimeError, ValueError, AssertionError), torch.no_grad():
        at_minus_one = float(criterion(torch.full_like(output, -1), first_class).mean())
        at_zero = float(criterion(torch.full_like(output, 0), first_class).mean())
        if 0 <= at_minus_one < at_zero < math.inf:
            return 0.0
    return 0.5


class ShapeCheck(TorchFunctionMode):
    """A mode that raises ValueError for mismatched shapes that torch's losses would let pass.

    Unlike a filter that turns warnings into errors, it affects only its own thread.
    """

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        """Intercept a torch call, and raise ValueError if it is a loss whose arguments have unsuitable shapes."""
        name = getattr(function, "__name__", "")
        # For an elementwise loss such as mse_loss, torch would only warn, and broadcast the shapes.
        if name in _ELEMENTWISE and args[0].shape != args[1].shape:
            shapes = f"outputs {tuple(args[0].shape)} against targets {tuple(args[1].shape)}"
            raise ValueError(f"{name} would broadcast {shapes}")
        # Axis 1 of the outputs holds the classes, so it must exist and be longer than 1.
        if name in ("cross_entropy", "nll_loss") and args[0].shape[1:2] in ((), (1,)):
            raise ValueError("cross-entropy needs one output for each class")
        return function(*args, **(kwargs or {}))
