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

Criterion = Callable[[Any, Any], Tensor]
_ELEMENTWISE = ("mse_loss", "l1_loss", "smooth_l1_loss", "huber_loss")  # these only warn when they broadcast


def net_loss(spec: TaskSpec, device: torch.device) -> Criterion:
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
    """A function that still lacks two arguments does not make a loss, but is one."""
    if not inspect.isfunction(target) or "_args_" in arguments:
        return False
    wanted = inspect.signature(target).parameters.values()
    named = [each for each in wanted if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)]
    return sum(each.default is each.empty and each.name not in arguments for each in named) == 2


def wired(loss: Criterion, wiring: Wiring) -> Criterion:
    def criterion(outputs: Any, targets: Any) -> Tensor:
        outputs = outputs.squeeze(-1) if wiring.squeezes_outputs else outputs
        targets = targets.squeeze(-1) if wiring.squeezes_targets else targets
        return loss(outputs, targets.to(outputs.dtype) if wiring.casts_targets else targets)

    return criterion


def threshold_of(criterion: Criterion, output: Tensor, first_class: Tensor) -> float:
    """0 for a score, which the first class wants as low as it goes, and 0.5 for a probability.

    `output` and `first_class` are a batch's lone outputs, and targets in their form that all name that class.
    """
    with contextlib.suppress(RuntimeError, ValueError, AssertionError), torch.no_grad():
        below, at_zero = (float(criterion(torch.full_like(output, at), first_class).mean()) for at in (-1, 0))
        if 0 <= below < at_zero < math.inf:
            return 0.0
    return 0.5


class ShapeCheck(TorchFunctionMode):
    """Turns what torch's losses would let pass into an error. Unlike a filter for warnings, it stays in its thread."""

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(function, "__name__", "")
        if name in _ELEMENTWISE and args[0].shape != args[1].shape:
            shapes = f"outputs {tuple(args[0].shape)} against targets {tuple(args[1].shape)}"
            raise ValueError(f"{name} would broadcast {shapes}")
        if name in ("cross_entropy", "nll_loss") and args[0].shape[1:2] in ((), (1,)):
            raise ValueError("cross-entropy needs one output for each class")
        return function(*args, **(kwargs or {}))
