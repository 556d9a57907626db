"""Data sets that change their items at random, and a model that notes what it is given."""

import os
import random

import numpy as np
import torch
from torch import nn

ROWS = 48
SHARED = np.random.default_rng()
seen = []


class Noisy:
    """An item is its own number, noise, and the class."""

    def __init__(self, source="torch"):
        self.source, self.own = source, torch.Generator()

    def __len__(self):
        return ROWS

    def __getitem__(self, item):
        if self.source == "a seed for each item":
            torch.manual_seed(item)
        noise = {
            "numpy": np.random.rand,
            "python": random.random,
            "its own generator": lambda: torch.rand((), generator=self.own),
            "the system": lambda: os.urandom(1)[0] / 256,
            "nothing": lambda: 0.5,
        }.get(self.source, lambda: torch.rand(()))()
        noise = SHARED.random() if self.source == "its module's generator" else noise
        return torch.tensor([item / ROWS, float(noise)]), item % 2


class Watched(nn.Linear):
    def __init__(self):
        super().__init__(2, 2)

    def forward(self, rows):
        if self.training:
            seen.append(rows.numpy().copy())
        return super().forward(rows)
