"""What a user might write."""

import random

import numpy as np
import torch
from torch import nn


class Noisy(nn.Module):
    def __init__(self, inputs=144, outputs=10):
        super().__init__()
        self.frozen = nn.Linear(inputs, 16).requires_grad_(False)
        self.rest = nn.Sequential(nn.BatchNorm1d(16), nn.Dropout(0.3), nn.Linear(16, outputs))
        self.unused = nn.Parameter(torch.ones(2))

    def forward(self, rows):
        return self.rest(self.frozen(rows.flatten(1)))


class Items:
    """Draws from all three global generators, as augmentations do."""

    def __init__(self, rows=60, kind="classes"):
        self.rows, self.kind = rows, kind

    def __len__(self):
        return self.rows

    def __getitem__(self, row):
        inputs = torch.tensor([row % 3, random.random(), np.random.rand(), torch.rand(())])
        return {
            "classes": (inputs, row % 3),
            "regression": (inputs, 2 * inputs[0] + 1),
            "ragged": (inputs[: 1 + row % 2], 0),
            "nan": (inputs * float("nan"), 0),
            "unlabelled": inputs,
        }[self.kind]


class Descent(torch.optim.Optimizer):
    """Plain SGD, in each of the ways that optimizers treat a closure."""

    def __init__(self, params, lr, style):
        super().__init__(params, {"lr": lr})
        self.style = style

    def step(self, closure=None):
        parameters = self.param_groups[0]["params"]
        if self.style == "clears":
            self.zero_grad(set_to_none=False)
        if self.style == "probes":
            kept = [parameter.detach().clone() for parameter in parameters]
            for parameter in parameters:
                parameter.data += parameter.grad
            closure()
            for parameter, values in zip(parameters, kept, strict=True):
                parameter.data.copy_(values)
        if self.style != "ignores":
            closure()
        for parameter in parameters:
            parameter.data.add_(parameter.grad, alpha=-self.param_groups[0]["lr"])


class Difference(nn.Module):
    def __init__(self, plus, minus):
        super().__init__()
        self.plus, self.minus = plus, minus

    def forward(self, rows):
        return self.plus(rows.flatten(1)) - self.minus(rows.flatten(1))
