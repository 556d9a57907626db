"""The built-in models as torch modules. These are their definitions, which compiled engines must match."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional


class SparseBatch(NamedTuple):
    """A batch in compressed sparse row form."""

    columns: Tensor
    starts: Tensor
    values: Tensor


def _parameter(values: np.ndarray) -> nn.Parameter:
    return nn.Parameter(torch.tensor(values))


def _product(rows: Tensor | SparseBatch, matrix: Tensor) -> Tensor:
    """Return rows @ matrix, for sparse rows or for dense ones, which are flattened first."""
    if isinstance(rows, SparseBatch):
        return functional.embedding_bag(rows.columns, matrix, rows.starts, mode="sum", per_sample_weights=rows.values)
    return rows.reshape(len(rows), -1).to(matrix.dtype) @ matrix


class LinearModel(nn.Module):
    """The linear model, which gives row a the score ⟨a, x⟩. It is in float64, and starts from x = 0."""

    def __init__(self, features: int, scores: int) -> None:
        super().__init__()
        self.weights = _parameter(np.zeros((features, scores)))

    def forward(self, rows: SparseBatch) -> Tensor:
        return _product(rows, self.weights).squeeze(1)


class BlockNet(nn.Module):
    """A net of softplus units that each see one block of the image, followed by linear outputs.

    Args:
        pixels: the pixels of each unit's block, from `nets.block_pixels`.
        layers: the first matrix and bias of each of the two layers.
    """

    pixels: Tensor

    def __init__(self, pixels: np.ndarray, layers: list[tuple[np.ndarray, np.ndarray]]) -> None:
        super().__init__()
        self.register_buffer("pixels", torch.tensor(pixels.ravel()), persistent=False)
        self.block_matrix, self.block_bias = map(_parameter, layers[0])
        self.output_matrix, self.output_bias = map(_parameter, layers[1])

    def forward(self, images: Tensor) -> Tensor:
        flat = images.flatten(1)
        # Collect the pixels that each hidden unit sees, as [row, pixel in the block, unit].
        blocks = flat.gather(1, self.pixels.expand(len(flat), -1)).view(-1, *self.block_matrix.shape)
        hidden = functional.softplus((blocks * self.block_matrix).sum(1) + self.block_bias)
        return functional.linear(hidden, self.output_matrix, self.output_bias)


class Affine(nn.Module):
    """A fully connected layer that starts from the given weights, and takes sparse rows too."""

    def __init__(self, matrix: np.ndarray, bias: np.ndarray) -> None:
        super().__init__()
        self.matrix = _parameter(matrix)
        self.bias = _parameter(bias)

    def forward(self, rows: Tensor | SparseBatch) -> Tensor:
        return _product(rows, self.matrix) + self.bias


def mlp(layers: list[tuple[np.ndarray, np.ndarray]]) -> nn.Module:
    """Return a net of fully connected layers with softplus between them, from each layer's matrix and bias."""
    stages = [stage for layer in layers for stage in (Affine(*layer), nn.Softplus())]
    return nn.Sequential(*stages[:-1])
