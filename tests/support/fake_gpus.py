"""Stand-ins for GPUs, on which the code that chooses, seeds and describes a GPU can be tested without one."""

import os
import types

import torch
from torch import nn


def install(monkeypatch, names=("Model A", "Model B")):
    """Make `torch.cuda` report GPUs with these names, and return their state. No tensor can be put on them."""
    state = types.SimpleNamespace(current=0, seed=None)
    replacements = {
        "is_available": lambda: True,
        "is_initialized": lambda: True,
        "device_count": lambda: len(names),
        "current_device": lambda: state.current,
        "set_device": lambda index: setattr(state, "current", index),
        "manual_seed_all": lambda seed: setattr(state, "seed", seed),
        "get_device_name": lambda index=None: names[state.current if index is None else index],
    }
    for name, function in replacements.items():
        monkeypatch.setattr(torch.cuda, name, function)
    monkeypatch.setattr(torch.backends.cudnn, "version", lambda: 90100)
    monkeypatch.setattr(torch.cuda, "fake_state", state, raising=False)
    return state


def report_gpu_state(run):
    """Report which GPU a bare `.cuda()` would use, and the seed of its generator."""
    run.report(1, objective=torch.cuda.current_device(), gpu_seed=torch.cuda.fake_state.seed)


class Unrepeatable(nn.Linear):
    """A layer whose last bits differ from call to call, as those of some GPU kernels do."""

    def __init__(self, inputs=144, outputs=10):
        super().__init__(inputs, outputs)

    def forward(self, rows):
        return super().forward(rows.flatten(1)) * (1 + 1e-7 * os.urandom(1)[0])
