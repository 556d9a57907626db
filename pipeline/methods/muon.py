"""A factory that applies torch's Muon to a whole model. The algorithm itself is all torch's."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from pipeline.methods.hidden_weights import hidden_weights
from tasks.errors import InputError

_PRODUCTS = ("matmul", "addmm")


def muon(model: nn.Module, lr: float, weight_decay: float = 0.1, momentum: float = 0.95) -> list[torch.optim.Optimizer]:
    """Return Muon for the hidden matrices and kernels, and AdamW for the embeddings, the heads and the vectors.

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
    hidden = hidden_weights(model)
    if not hidden:
        raise InputError("muon trains hidden layers, and this model has none: choose a net, or another optimizer")
    with _as_matrices(hidden):
        optimizer = _MuonForKernels(hidden, lr, weight_decay, momentum, adjust_lr_fn="match_rms_adamw")
    others = [weight for weight in model.parameters() if weight.requires_grad and weight not in set(hidden)]
    if not others:
        return [optimizer]
    return [optimizer, torch.optim.AdamW(others, lr, weight_decay=weight_decay)]


class _MuonForKernels(torch.optim.Muon):
    """torch's Muon, which here takes convolution kernels too."""

    # With torch's module name, the autograd engine knows that a step uses one gradient, and need not meter it.
    @functools.wraps(torch.optim.Muon.step, assigned=["__module__"], updated=[])
    def step(self, closure: Any = None) -> Any:
        """Take one step on the weights as matrices, and return the closure's loss."""
        # The closure runs the model, so it needs the weights in their real shapes.
        with torch.enable_grad():
            loss = closure() if closure else None
        weights = [weight for group in self.param_groups for weight in group["params"]]
        with _as_matrices(weights), _ProductsInFloat32():
            super().step()
        return loss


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
