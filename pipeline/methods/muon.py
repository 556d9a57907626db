"""torch's Muon for a whole model. Only which weights it gets is decided here."""

from typing import Any

import torch
from torch import Tensor, nn

from tasks.errors import InputError


def muon(model: nn.Module, lr: float, weight_decay: float = 0.1, momentum: float = 0.95) -> list[torch.optim.Optimizer]:
    """Muon for the hidden matrices and kernels, and AdamW for embeddings, the head and vectors.

    Muon's steps are scaled to the size of AdamW's (Liu et al., 2025), so that one length and one decay serve both.
    """
    hidden = _hidden_weights(model)
    if not hidden:
        raise InputError("muon trains hidden layers, and this model has none: choose a net, or another optimizer")
    shapes = [each.shape for each in hidden]
    matrices = [torch.Size((shape[0], shape[1:].numel())) for shape in shapes]

    def view_as(wanted: list[torch.Size]) -> Any:
        """torch's Muon takes only matrices, so a kernel is one for as long as Muon looks at it."""
        return lambda *_: _reshape(hidden, wanted)

    view_as(matrices)()
    optimizer = torch.optim.Muon(hidden, lr, weight_decay, momentum, adjust_lr_fn="match_rms_adamw")
    view_as(shapes)()
    optimizer.register_step_pre_hook(view_as(matrices))
    optimizer.register_step_post_hook(view_as(shapes))
    rest = [each for each in model.parameters() if each.requires_grad and each not in set(hidden)]
    return [optimizer, *([torch.optim.AdamW(rest, lr, weight_decay=weight_decay)] if rest else [])]


def _hidden_weights(model: nn.Module) -> list[Tensor]:
    """The head is the last matrix that the model defines."""
    owned = [(module, each) for module in model.modules() for each in module.parameters(False) if each.ndim > 1]
    outer = {each for module, each in owned if isinstance(module, nn.Embedding | nn.EmbeddingBag)}
    outer |= {each for _, each in owned[-1:]}
    return list(dict.fromkeys(each for _, each in owned if each.requires_grad and each not in outer))


def _reshape(weights: list[Tensor], shapes: list[torch.Size]) -> None:
    for weight, shape in zip(weights, shapes, strict=True):
        if weight.shape != shape:
            gradient, weight.grad = weight.grad, None
            weight.data = weight.data.reshape(shape)
            weight.grad = None if gradient is None else gradient.reshape(shape)
