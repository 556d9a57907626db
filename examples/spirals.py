"""A data set, a model and an optimizer that the pipeline knows only through the YAML files beside this one.

python -m pipeline.compare --config-dir examples task=spirals optimizers=[signum,svrg3] passes=10
"""

import math

import torch
from torch import nn
from torch.optim.optimizer import ParamsT
from torch.utils.data import TensorDataset


def points(rows: int, arms: int, seed: int) -> TensorDataset:
    """Generated points on noisy spiral arms, with the arm as the class."""
    generator = torch.Generator().manual_seed(seed)
    arm = torch.arange(rows) % arms
    radius = torch.rand(rows, generator=generator)
    angle = 2 * math.pi * arm / arms + 4 * radius + 0.2 * torch.randn(rows, generator=generator)
    return TensorDataset(torch.stack([radius * angle.cos(), radius * angle.sin()], dim=1), arm)


def net(width: int, arms: int) -> nn.Module:
    return nn.Sequential(nn.Linear(2, width), nn.LayerNorm(width), nn.GELU(), nn.Linear(width, arms))


class Signum(torch.optim.Optimizer):
    """Step along the sign of a running mean of the gradients."""

    def __init__(self, params: ParamsT, lr: float, momentum: float) -> None:
        super().__init__(params, {"lr": lr, "momentum": momentum})

    @torch.no_grad()
    def step(self, closure: None = None) -> None:  # type: ignore[override]
        for group in self.param_groups:
            for parameter in group["params"]:
                if parameter.grad is not None:
                    mean = self.state[parameter].setdefault("mean", torch.zeros_like(parameter))
                    mean.lerp_(parameter.grad, 1 - group["momentum"])
                    parameter.sub_(mean.sign(), alpha=group["lr"])
