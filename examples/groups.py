"""A factory that makes parameter groups. examples/optimizer/adamw_on_matrices.yaml names it."""

import torch
from torch import nn


def adamw_on_matrices(model: nn.Module, lr: float, weight_decay: float) -> torch.optim.Optimizer:
    """As language models are trained: the gains of norms and the biases do not decay."""
    matrices = [each for each in model.parameters() if each.ndim > 1]
    vectors = [each for each in model.parameters() if each.ndim <= 1]
    groups = [{"params": matrices, "weight_decay": weight_decay}, {"params": vectors, "weight_decay": 0.0}]
    return torch.optim.AdamW(groups, lr, betas=(0.9, 0.99))
