"""A factory that applies torch's Muon to a whole model. The algorithm itself is all torch's."""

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
    """Return Muon for the hidden matrices and kernels, and AdamW for the embeddings, the head and the vectors.

    Muon moves a matrix W of r rows and c columns along its orthogonalized Nesterov momentum:

        M ← momentum·M + g,    W ← W − lr·(0.2·√max(r, c)·orthogonalize(g + momentum·M) + weight_decay·W).

    The factor 0.2·√max(r, c) scales Muon's steps to the size of AdamW's (Liu et al., 2025), so that both optimizers can
    share one `lr` and one weight decay.

    Args:
        model: the module to train.
        lr: the step length of both optimizers.
        weight_decay: the decoupled weight decay of both.
        momentum: the decay rate of Muon's momentum M.
    """
    hidden = _hidden_weights(model)
    if not hidden:
        raise InputError("muon trains hidden layers, and this model has none: choose a net, or another optimizer")
    with _as_matrices(hidden):
        optimizer = torch.optim.Muon(hidden, lr, weight_decay, momentum, adjust_lr_fn="match_rms_adamw")
    plain_step = optimizer.step

    @functools.wraps(torch.optim.Muon.step)
    def step(_: Any, closure: Any = None) -> Any:
        # The closure runs the model, so it needs the weights in their real shapes.
        loss = closure() if closure else None
        with _as_matrices(hidden), _ProductsInFloat32():
            plain_step()
        return loss

    optimizer.step = MethodType(step, optimizer)  # type: ignore[method-assign]
    others = [weight for weight in model.parameters() if weight.requires_grad and weight not in set(hidden)]
    if not others:
        return [optimizer]
    return [optimizer, torch.optim.AdamW(others, lr, weight_decay=weight_decay)]


def _hidden_weights(model: nn.Module) -> list[Tensor]:
    """Return the trainable matrices and kernels, without the embeddings and the head.

    The head is taken to be the last matrix that the model defines.
    """
    matrices = []
    excluded = set()
    for module in model.modules():
        for weight in module.parameters(recurse=False):
            if weight.ndim > 1:
                matrices.append(weight)
                if isinstance(module, nn.Embedding | nn.EmbeddingBag):
                    excluded.add(weight)
    excluded.update(matrices[-1:])
    hidden = [weight for weight in matrices if weight.requires_grad and weight not in excluded]
    return list(dict.fromkeys(hidden))  # modules may share a weight


class _ProductsInFloat32(TorchFunctionMode):
    """A mode in which products of bfloat16 matrices on the CPU are computed in float32.

    They are summed in float32 and rounded once, as on any device. torch's own routine for them is many times slower on
    a processor without bfloat16.
    """

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        # Call a torch function, computing in float32 if it is a product of bfloat16 matrices on the CPU.
        if function.__name__ in _PRODUCTS and args[0].dtype == torch.bfloat16 and args[0].is_cpu:
            return function(*(matrix.float() for matrix in args), **(kwargs or {})).bfloat16()
        return function(*args, **(kwargs or {}))


@contextlib.contextmanager
def _as_matrices(weights: list[Tensor]) -> Iterator[None]:
    """Flatten convolution kernels to matrices for the duration, since torch's Muon takes only matrices."""
    shapes = [weight.shape for weight in weights]
    _reshape(weights, [torch.Size((shape[0], shape[1:].numel())) for shape in shapes])
    try:
        yield
    finally:
        _reshape(weights, shapes)


def _reshape(weights: list[Tensor], shapes: list[torch.Size]) -> None:
    """Give each weight and its gradient a new shape, in place."""
    for weight, shape in zip(weights, shapes, strict=True):
        if weight.shape != shape:
            gradient = weight.grad
            weight.grad = None
            weight.data = weight.data.reshape(shape)
            weight.grad = None if gradient is None else gradient.reshape(shape)
