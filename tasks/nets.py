"""The built-in nets without torch: their shapes, their first weights and their predictions.

Flat weights are, layer by layer, a matrix and then a bias. The block layer's matrix is [pixel, unit]; the
block net's output matrix is [class, unit]; an MLP's matrices are [input, output].
"""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from tasks.errors import InputError
from tasks.recipes import require_torch
from tasks.spec import TaskSpec

GRID = 8
UNITS = GRID * GRID

_PREDICTION_ROWS = 1024
_WEIGHT_STREAM = 0x6E6574  # keeps the first weights independent of the samples drawn from the same seed


class Layer(NamedTuple):
    matrix: tuple[int, int]
    inputs: int  # of one unit
    outputs: int


def block_pixels(row_shape: tuple[int, ...], block_size: int) -> np.ndarray:
    """[pixel, unit]: where in a flattened image each unit finds each pixel of its block."""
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
    if classes < 2:
        raise InputError(f"task.model={spec.model} needs two or more classes: else use task.model=custom")
    if spec.model == "blocks":
        pixels = len(block_pixels(row_shape, spec.block_size))
        return [Layer((pixels, UNITS), pixels, UNITS), Layer((classes, UNITS), UNITS, classes)]
    sizes = [math.prod(row_shape), *[spec.width] * spec.depth, classes]
    return [Layer((inputs, outputs), inputs, outputs) for inputs, outputs in itertools.pairwise(sizes)]


def initial_weights(net: list[Layer], seed: int) -> np.ndarray:
    """Uniform within ±1/√inputs, the rule of torch.nn.Linear."""
    rng = np.random.default_rng([seed, _WEIGHT_STREAM])
    parts = [rng.uniform(-1, 1, math.prod(matrix) + outputs) / inputs**0.5 for matrix, inputs, outputs in net]
    return np.concatenate(parts).astype(np.float32)


def unflatten(net: list[Layer], weights: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each layer's matrix and bias, as views."""
    ends = np.cumsum([math.prod(layer.matrix) + layer.outputs for layer in net])
    return [
        (part[: -layer.outputs].reshape(layer.matrix), part[-layer.outputs :])
        for layer, part in zip(net, np.split(weights, ends[:-1]), strict=True)
    ]


def is_images(features: Any) -> bool:
    return features.dtype == np.uint8 and features.ndim == 4


def predict_scores(
    spec: TaskSpec, features: Any, weights: np.ndarray, classes: int, pixel_max: float | None = None
) -> np.ndarray:
    """Scores [row, class] of a net with these flat weights. Only a user's own module needs torch.

    `pixel_max` is the data set's; left out, it is that of the task's own images.
    """
    if pixel_max is None:
        pixel_max = 16.0 if spec.data == "digits" else 255.0
    if spec.model == "custom":
        require_torch()
        from tasks.torch_model import predict

        return predict(spec, features, weights, classes, pixel_max)

    *hidden, (output_matrix, output_bias) = unflatten(layers(spec, features.shape[1:], classes), weights)
    scores = np.empty((features.shape[0], classes))
    for start in range(0, len(scores), _PREDICTION_ROWS):
        rows = features[start : start + _PREDICTION_ROWS]
        values = rows / pixel_max if is_images(rows) else rows
        if values.ndim != 2:
            values = values.reshape(len(values), -1)
        if spec.model == "blocks":
            blocks = values[:, block_pixels(features.shape[1:], spec.block_size)]
            matrix, bias = hidden[0]
            values = np.logaddexp(0, np.einsum("rpu,pu->ru", blocks, matrix) + bias) @ output_matrix.T
        else:
            for matrix, bias in hidden:
                values = np.logaddexp(0, values @ matrix + bias)
            values = values @ output_matrix
        scores[start : start + _PREDICTION_ROWS] = values + output_bias
    return scores
