"""The built-in nets without torch: their shapes and their first weights.

Flat weights are, layer by layer, a matrix and then a bias. The block layer's matrix is [pixel, unit]; the
block net's output matrix is [class, unit]; an MLP's matrices are [input, output].
"""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from tasks.errors import InputError
from tasks.problem import Problem
from tasks.spec import TaskSpec

# The block net has one hidden unit for each block of the image, and its blocks lie on a GRID × GRID lattice.
GRID = 8
UNITS = GRID * GRID

_WEIGHT_STREAM = 0x6E6574  # keeps the first weights independent of the samples drawn from the same seed


class Layer(NamedTuple):
    """The shape of one layer of a built-in net."""

    matrix: tuple[int, int]  # the shape of its weight matrix
    inputs: int  # the fan-in of one unit
    outputs: int  # its units, each with a bias

    @property
    def size(self) -> int:
        """The number of the layer's weights, biases included."""
        return math.prod(self.matrix) + self.outputs


def block_pixels(row_shape: tuple[int, ...], block_size: int) -> np.ndarray:
    """Return which pixels each hidden unit of the block net sees, as indices into the flattened image.

    Each unit sees one square block of the image, and the blocks are spread evenly on a GRID × GRID lattice. The result
    has a column for each unit.
    """
    if len(row_shape) != 3:
        raise InputError("task.model=blocks needs images [channel, y, x]: for other data set task.model=mlp")
    _, height, width = row_shape
    if block_size > min(height, width):
        raise InputError(f"task.block_size={block_size} does not fit {height}×{width} images: lower it")
    tops, lefts = (np.linspace(0, side - block_size, GRID).round().astype(int) for side in (height, width))
    positions = np.arange(math.prod(row_shape)).reshape(row_shape)
    blocks = [positions[:, y : y + block_size, x : x + block_size].ravel() for y in tops for x in lefts]
    return np.stack(blocks, axis=1)


def layers(spec: TaskSpec, row_shape: tuple[int, ...], classes: int) -> list[Layer]:
    """Return the layers of the task's block net or MLP, for rows of this shape and this number of classes.

    The block net (`task.model=blocks`) has one hidden layer, in which each unit sees one square block of the image.
    """
    if not row_shape and spec.dataset:
        raise InputError(f"task.model={spec.model} needs items with one array of inputs: else use task.model=custom")
    if classes < 2:
        raise InputError(f"task.model={spec.model} needs two or more classes: else use task.model=custom")
    if spec.model == "blocks":
        pixels = len(block_pixels(row_shape, spec.block_size))
        return [
            Layer(matrix=(pixels, UNITS), inputs=pixels, outputs=UNITS),
            Layer(matrix=(classes, UNITS), inputs=UNITS, outputs=classes),
        ]
    sizes = [math.prod(row_shape), *[spec.width] * spec.depth, classes]
    return [Layer((inputs, outputs), inputs, outputs) for inputs, outputs in itertools.pairwise(sizes)]


def problem_layers(problem: Problem) -> list[Layer]:
    """Return the layers of the problem's block net or MLP."""
    return layers(problem.spec, problem.data.train.features.shape[1:], len(problem.data.classes))


def initial_weights(net: list[Layer], seed: int) -> np.ndarray:
    """Return flat float32 weights drawn uniformly within ±1/√inputs, as torch.nn.Linear does."""
    # The second number keeps the weights independent of the batches that are drawn from the same seed.
    rng = np.random.default_rng([seed, _WEIGHT_STREAM])
    parts = [rng.uniform(-1, 1, math.prod(matrix) + outputs) / inputs**0.5 for matrix, inputs, outputs in net]
    return np.concatenate(parts).astype(np.float32)


def unflatten(net: list[Layer], weights: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return each layer's matrix and bias, as views of the flat weights."""
    ends = np.cumsum([layer.size for layer in net])
    return [
        (part[: -layer.outputs].reshape(layer.matrix), part[-layer.outputs :])
        for layer, part in zip(net, np.split(weights, ends[:-1]), strict=True)
    ]


def is_images(features: Any) -> bool:
    """Return whether the features are raw images: bytes in the shape [row, channel, y, x]."""
    return features.dtype == np.uint8 and features.ndim == 4
