"""An optimizer factory that makes parameter groups. examples/optimizer/adamw_on_matrices.yaml names it."""

import torch
from torch import nn


def adamw_on_matrices(model: nn.Module, lr: float, weight_decay: float) -> torch.optim.Optimizer:
    """Return an AdamW that decays only the matrices, as language models are trained: no biases or gains of norms."""
    matrices = [parameter for parameter in model.parameters() if parameter.ndim > 1]
    vectors = [parameter for parameter in model.parameters() if parameter.ndim <= 1]
    groups = [{"params": matrices, "weight_decay": weight_decay}, {"params": vectors, "weight_decay": 0.0}]
    return torch.optim.AdamW(groups, lr, betas=(0.9, 0.99))
