"""torch's Muon for a whole model. Its algorithm is all torch's."""

import contextlib
import functools
from collections.abc import Iterator
from types import MethodType
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from tasks.errors import InputError

_PRODUCTS = ("matmul", "addmm")


def muon(model: nn.Module, lr: float, weight_decay: float = 0.1, momentum: float = 0.95) -> list[torch.optim.Optimizer]:
    """Muon for the hidden matrices and kernels, and AdamW for embeddings, the head and vectors.

    Muon's steps are scaled to the size of AdamW's (Liu et al., 2025), so that one length and one decay serve both.
    """
    hidden = _hidden_weights(model)
    if not hidden:
        raise InputError("muon trains hidden layers, and this model has none: choose a net, or another optimizer")
    with _as_matrices(hidden):
        optimizer = torch.optim.Muon(hidden, lr, weight_decay, momentum, adjust_lr_fn="match_rms_adamw")
    plain_step = optimizer.step

    @functools.wraps(torch.optim.Muon.step)
    def step(_: Any, closure: Any = None) -> Any:
        loss = closure and closure()
        with _as_matrices(hidden), _ProductsInFloat32():
            plain_step()
        return loss

    optimizer.step = MethodType(step, optimizer)  # type: ignore[method-assign]
    rest = [each for each in model.parameters() if each.requires_grad and each not in set(hidden)]
    return [optimizer, *([torch.optim.AdamW(rest, lr, weight_decay=weight_decay)] if rest else [])]


def _hidden_weights(model: nn.Module) -> list[Tensor]:
    """The head is the last matrix that the model defines."""
    owned = [(module, each) for module in model.modules() for each in module.parameters(False) if each.ndim > 1]
    outer = {each for module, each in owned if isinstance(module, nn.Embedding | nn.EmbeddingBag)}
    outer |= {each for _, each in owned[-1:]}
    return list(dict.fromkeys(each for _, each in owned if each.requires_grad and each not in outer))


class _ProductsInFloat32(TorchFunctionMode):
    """A product of bfloat16 matrices is summed in float32 and rounded once, here as on any device.

    torch's own routine for it is many times slower on a processor without that type.
    """

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if function.__name__ in _PRODUCTS and args[0].dtype == torch.bfloat16 and args[0].is_cpu:
            return function(*(each.float() for each in args), **(kwargs or {})).bfloat16()
        return function(*args, **(kwargs or {}))


@contextlib.contextmanager
def _as_matrices(weights: list[Tensor]) -> Iterator[None]:
    """torch's Muon takes only matrices, so a kernel is one for as long as Muon looks at it."""
    shapes = [each.shape for each in weights]
    _reshape(weights, [torch.Size((shape[0], shape[1:].numel())) for shape in shapes])
    try:
        yield
    finally:
        _reshape(weights, shapes)


def _reshape(weights: list[Tensor], shapes: list[torch.Size]) -> None:
    for weight, shape in zip(weights, shapes, strict=True):
        if weight.shape != shape:
            gradient = weight.grad
            weight.grad = None
            weight.data = weight.data.reshape(shape)
            weight.grad = None if gradient is None else gradient.reshape(shape)
