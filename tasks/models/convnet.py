"""A small convolutional net for grey 28×28 images, which it shifts and flips at random in training."""

import torch
from torch import Tensor, nn
from torch.nn import functional

_SIDE = 28  # of an image, in pixels
_LAST_SIDE = 5  # of a feature map after both convolutions
_CLASSES = 10


class ConvNet(nn.Module):
    """A net of two convolutions that each halve the image, and a hidden layer.

    Args:
        channels: the channels of the first convolution. The second has twice as many.
        width: the units of the hidden layer.
        shift: in training, the most pixels by which an image is moved along each axis.
        flips: whether, in training, an image is mirrored with probability 1/2.
    """

    def __init__(self, channels: int, width: int, shift: int, flips: bool) -> None:
        super().__init__()
        self.shift = shift
        self.flips = flips
        # _LAST_SIDE is the side of a feature map after both convolutions.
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
        """Return the class scores of images [row, 1, y, x] whose pixels are from 0 to 1."""
        if self.training:
            images = self.augmented(images)
        return self.layers(images - 0.5)

    def augmented(self, images: Tensor) -> Tensor:
        """Return the images, each randomly shifted by up to `shift` pixels and, with `flips`, randomly mirrored."""
        count = len(images)
        device = images.device
        padded = functional.pad(images[:, 0], (self.shift,) * 4)
        views = padded.unfold(1, _SIDE, 1).unfold(2, _SIDE, 1)  # every crop, as [row, down, right, y, x]
        down, right = torch.randint(2 * self.shift + 1, (2, count), device=device)
        moved = views[torch.arange(count, device=device), down, right][:, None]
        is_mirrored = torch.rand(count, 1, 1, 1, device=device) < 0.5 * self.flips
        return torch.where(is_mirrored, moved.flip(3), moved)
