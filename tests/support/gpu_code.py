"""What a user with a GPU might write."""

import torch
from torch import nn


class OnlyOnGpu(nn.Linear):
    def __init__(self):
        super().__init__(64, 10)

    def forward(self, rows):
        assert rows.is_cuda
        return super().forward(rows.flatten(1).float())


def draw_on_gpu(run):
    """Report a random number from the GPU that a bare `.cuda()` means, and that GPU's index."""
    drawn = torch.zeros(1).cuda().uniform_()
    run.report(1, objective=drawn, index=drawn.device.index)


def spoil_gpu(run):
    """Trip a CUDA assert, or ask for too much memory, if `x` is large."""
    x = run.settings["x"]
    if x > 0.75:
        torch.zeros(2, device="cuda")[torch.tensor([5], device="cuda")].item()
    if x > 0.5:
        torch.zeros(2**42, device="cuda")
    run.report(1, objective=torch.full((1,), x, device="cuda"))
