"""A small convolutional net for grey 28×28 images, which it shifts and flips at random in training."""

import torch
from torch import Tensor, nn
from torch.nn import functional

_SIDE = 28
_LAST_SIDE = 5
_CLASSES = 10


class ConvNet(nn.Module):
    """Two convolutions that each halve the image, and a hidden layer."""

    def __init__(self, channels: int, width: int, shift: int, flips: bool) -> None:
        super().__init__()
        self.shift = shift
        self.flips = flips
        self.layers = nn.Sequential(
            nn.Conv2d(1, channels, 5, stride=2),
            nn.ReLU(),
            nn.Conv2d(channels, 2 * channels, 3, stride=2),
            nn.ReLU(),
            nn.Flatten(),
            nn.Linear(2 * channels * _LAST_SIDE**2, width),
            nn.ReLU(),
            nn.Linear(width, _CLASSES),
        )

    def forward(self, images: Tensor) -> Tensor:
        return self.layers((self.augmented(images) if self.training else images) - 0.5)

    def augmented(self, images: Tensor) -> Tensor:
        """Each image moves by up to `shift` pixels along each axis, and with `flips` every other one is mirrored."""
        count = len(images)
        device = images.device
        views = functional.pad(images[:, 0], (self.shift,) * 4).unfold(1, _SIDE, 1).unfold(2, _SIDE, 1)
        down, right = torch.randint(2 * self.shift + 1, (2, count), device=device)
        moved = views[torch.arange(count, device=device), down, right][:, None]
        is_mirrored = torch.rand(count, 1, 1, 1, device=device) < 0.5 * self.flips
        return torch.where(is_mirrored, moved.flip(3), moved)
