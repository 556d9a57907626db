"""The forward and backward pass of a fully connected net, on a tile of rows at a time.

A layer's weights are a matrix [input, unit] with the bias as one more row. Units are padded, and the weights from
and to the padding stay 0.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from pipeline.engines.nets.mlp.matrices import ACROSS_SPAN, SPAN, Factors, Matrix, add_product, row_of, transpose
from pipeline.engines.nets.vector_ops import decay, scalars, shifted, softplus
from pipeline.engines.simd import inline, kernel, prefetch, splat, subroutine, total, vectors
from tasks.arithmetic import fma, where

TILE = 32
# The columns of `Net.shapes`: a layer's counts, real and padded, and where its weights start in a point.
INPUTS, UNITS, PADDED_INPUTS, PADDED_UNITS, START = range(5)
_PLACES = np.arange(SPAN, dtype=np.float32)
_CACHE_LINE = 64


class Net(NamedTuple):
    """The weights, and the scratch space of one tile. The last three have a place for each layer."""

    points: np.ndarray
    gradient: np.ndarray
    shapes: np.ndarray  # [layer, count]
    transposed: np.ndarray  # [point, weight], laid out like the part of a point after its first layer
    squares: np.ndarray  # for `transpose`
    tile: np.ndarray  # [row, input], for dense inputs
    first_errors: np.ndarray  # the first layer's, summed over the points
    values: np.ndarray
    slopes: np.ndarray  # of the softplus
    errors: np.ndarray


class Inputs(NamedTuple):
    """Either images, or a CSR matrix."""

    labels: np.ndarray
    pixels: np.ndarray  # uint8 [row, pixel]
    scale: float  # of a pixel
    starts: np.ndarray  # empty for images
    columns: np.ndarray
    values: np.ndarray


@inline
def _weights(net: Net, point: int, layer: int) -> Matrix:
    start = point * net.gradient.size + net.shapes[layer, START]
    return Matrix(shifted(scalars(net.points), start), net.shapes[layer, PADDED_UNITS])


@inline
def _gradient(net: Net, layer: int) -> Matrix:
    return Matrix(shifted(scalars(net.gradient), net.shapes[layer, START]), net.shapes[layer, PADDED_UNITS])


@inline
def _transposed(net: Net, point: int, layer: int) -> Matrix:
    start = point * net.transposed.shape[1] + net.shapes[layer, START] - net.shapes[1, START]
    return Matrix(shifted(scalars(net.transposed), start), net.shapes[layer, PADDED_INPUTS])


@inline
def _of_layer(net: Net, scratch: np.ndarray, layer: int) -> Matrix:
    return Matrix(shifted(scalars(scratch), layer * scratch.shape[1]), net.shapes[layer, PADDED_UNITS])


@inline
def _add_multiple(target: Any, factor: Any, source: Any, columns: int) -> None:
    for span in range(columns // SPAN):
        target[span] = fma(factor, source[span], target[span])


@subroutine
def _load(net: Net, inputs: Inputs, rows: np.ndarray, first: int, count: int) -> None:
    pixels = inputs.pixels.shape[1]
    scale = np.float32(inputs.scale)
    for row in range(count if pixels else 0):
        for pixel in range(0, pixels, _CACHE_LINE):
            prefetch(inputs.pixels, rows[min(first + row + 4, len(rows) - 1)] * pixels + pixel)
        source = shifted(scalars(inputs.pixels), rows[first + row] * pixels)
        target = shifted(scalars(net.tile), row * net.tile.shape[1])
        for pixel in range(pixels):
            target[pixel] = np.float32(source[pixel]) * scale


@subroutine
def _forward(net: Net, inputs: Inputs, rows: np.ndarray, first: int, count: int, point: int) -> None:
    """The last layer's values are the scores."""
    below = Matrix(scalars(net.tile), net.tile.shape[1])
    for layer in range(len(net.shapes)):
        weights = _weights(net, point, layer)
        values = _of_layer(net, net.values, layer)
        bias = row_of(weights, net.shapes[layer, PADDED_INPUTS])
        spans = values.columns // SPAN
        for row in range(count):
            for span in range(spans):
                row_of(values, row)[span] = bias[span]
        if layer == 0 and len(inputs.starts):
            for row in range(count):
                for entry in range(inputs.starts[rows[first + row]], inputs.starts[rows[first + row] + 1]):
                    line = row_of(weights, inputs.columns[entry])
                    _add_multiple(row_of(values, row), inputs.values[entry], line, values.columns)
        else:
            add_product(values, Factors(below.values, below.columns, 1), weights, count, net.shapes[layer, INPUTS])
        if layer < len(net.shapes) - 1:
            flat = row_of(values, 0)
            slopes = row_of(_of_layer(net, net.slopes, layer), 0)
            for span in range(count * spans):
                flat[span], slopes[span] = softplus(flat[span])
        below = values


@inline
def _softmax(net: Net, row: int) -> tuple[Any, Any]:
    """The row's largest score and the sum of the shifted exponentials, which it leaves in the last layer's errors."""
    last = len(net.shapes) - 1
    scores = _of_layer(net, net.values, last)
    errors = _of_layer(net, net.errors, last)
    classes = net.shapes[last, UNITS]
    largest = scores.values[row * scores.columns]
    for label in range(1, classes):
        largest = max(largest, scores.values[row * scores.columns + label])
    places = vectors(_PLACES, ACROSS_SPAN)[0]
    summed = splat(0.0, places)
    for span in range(scores.columns // SPAN):
        exponentials = where(places < classes - span * SPAN, decay(largest - row_of(scores, row)[span]), 0.0)
        row_of(errors, row)[span] = exponentials
        summed += exponentials
    return largest, total(summed)


@inline
def _add_layer_gradient(net: Net, layer: int, errors: Matrix, below: Matrix, inputs: int, count: int) -> None:
    gradient = _gradient(net, layer)
    add_product(gradient, Factors(below.values, 1, below.columns), errors, inputs, count)
    for row in range(count):
        _add_multiple(row_of(gradient, net.shapes[layer, PADDED_INPUTS]), 1.0, row_of(errors, row), errors.columns)


@subroutine
def _backward(net: Net, inputs: Inputs, rows: np.ndarray, first: int, count: int, point: int) -> None:
    """Add the gradients at x, or subtract those at the snapshot. Of the first layer it only adds up the errors."""
    last = len(net.shapes) - 1
    sign = np.float32(1 - 2 * point)
    errors = _of_layer(net, net.errors, last)
    for row in range(count):
        normaliser = sign / _softmax(net, row)[1]
        for span in range(errors.columns // SPAN):
            row_of(errors, row)[span] *= normaliser
        errors.values[row * errors.columns + inputs.labels[rows[first + row]]] -= sign
    for layer in range(last, 0, -1):
        _add_layer_gradient(net, layer, errors, _of_layer(net, net.values, layer - 1), net.shapes[layer, INPUTS], count)
        below = _of_layer(net, net.errors, layer - 1)
        slopes = row_of(_of_layer(net, net.slopes, layer - 1), 0)
        for span in range(count * below.columns // SPAN):
            row_of(below, 0)[span] = 0.0
        above = Factors(errors.values, errors.columns, 1)
        add_product(below, above, _transposed(net, point, layer), count, net.shapes[layer, UNITS])
        for span in range(count * below.columns // SPAN):
            row_of(below, 0)[span] *= slopes[span]
        errors = below
    summed = vectors(net.first_errors, ACROSS_SPAN)
    for span in range(count * errors.columns // SPAN):
        summed[span] = summed[span] + row_of(errors, 0)[span] if point else row_of(errors, 0)[span]


@kernel
def add_gradients(net: Net, inputs: Inputs, rows: np.ndarray, start: int, stop: int, points: int) -> None:
    for point in range(points):
        for layer in range(1, len(net.shapes)):
            transpose(_weights(net, point, layer), _transposed(net, point, layer), scalars(net.squares))
    errors = Matrix(scalars(net.first_errors), net.shapes[0, PADDED_UNITS])
    tile = Matrix(scalars(net.tile), net.tile.shape[1])
    for first in range(start, stop, TILE):
        count = min(TILE, stop - first)
        _load(net, inputs, rows, first, count)
        for point in range(points):
            _forward(net, inputs, rows, first, count, point)
            _backward(net, inputs, rows, first, count, point)
        # Both points have the same inputs, so one product gives the difference of their gradients.
        _add_layer_gradient(net, 0, errors, tile, inputs.pixels.shape[1], count)
        for row in range(count if len(inputs.starts) else 0):
            for entry in range(inputs.starts[rows[first + row]], inputs.starts[rows[first + row] + 1]):
                line = row_of(_gradient(net, 0), inputs.columns[entry])
                _add_multiple(line, inputs.values[entry], row_of(errors, row), errors.columns)


@kernel
def evaluate(net: Net, inputs: Inputs, rows: np.ndarray, classify: bool) -> tuple[float, int]:
    last = len(net.shapes) - 1
    scores = _of_layer(net, net.values, last)
    classes = net.shapes[last, UNITS]
    loss = 0.0
    right = 0
    for first in range(0, len(rows), TILE):
        count = min(TILE, len(rows) - first)
        _load(net, inputs, rows, first, count)
        _forward(net, inputs, rows, first, count, np.int64(0))
        product = 1.0  # of the tile's sums of exponentials, so that one logarithm serves them all
        for row in range(count):
            largest, summed = _softmax(net, row)
            own = shifted(scores.values, row * scores.columns)
            label = inputs.labels[rows[first + row]]
            loss += np.float64(largest) - own[label]
            product *= summed
            if classify:
                predicted = 0
                while predicted < classes and own[predicted] != largest:
                    predicted += 1
                right += predicted == label
        loss += math.log(product)
    return loss, right
