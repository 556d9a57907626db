"""The forward and backward pass of a fully connected net, on a tile of up to 32 rows at a time.

A layer's weights are a matrix [input, unit] with the bias as one more row. Units are padded to whole vectors, called
spans, and the weights from and to the padding stay 0. Point 0 is the current weights x, and point 1 the snapshot.
An error is the loss's derivative by a unit's input.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from pipeline.engines.nets.mlp.matrices import ACROSS_SPAN, SPAN, Matrix, StridedMatrix, add_product, row_of, transpose
from pipeline.engines.nets.vector_ops import exp_negative, scalars, shifted, softplus
from pipeline.engines.simd import inline, kernel, prefetch, splat, subroutine, total, vectors
from tasks.arithmetic import fma, where

TILE = 32
# The columns of `MlpArrays.shapes`: a layer's counts, real and padded, and where its weights start in a point.
INPUTS, UNITS, PADDED_INPUTS, PADDED_UNITS, START = range(5)
_LANE_NUMBERS = np.arange(SPAN, dtype=np.float32)
_CACHE_LINE = 64


class MlpArrays(NamedTuple):
    """The net's weights, and the scratch space for one tile."""

    points: np.ndarray  # [point, line, weight], with the layers one after another
    gradient: np.ndarray  # [line, weight], laid out like one point
    shapes: np.ndarray  # [layer, INPUTS ... START]
    transposed: np.ndarray  # [point, weight]: the transposed weights of all layers but the first, for the backward pass
    squares: np.ndarray  # scratch space for `transpose`
    tile: np.ndarray  # [row, input]: the tile's scaled pixels, if the inputs are images
    first_errors: np.ndarray  # the first layer's errors, summed over the points
    values: np.ndarray  # [layer, row × unit]: the activations, or in the last layer the scores
    slopes: np.ndarray  # [layer, row × unit]: the softplus's derivatives
    errors: np.ndarray  # [layer, row × unit]


class MlpInputs(NamedTuple):
    """A split of the data, as either images or a CSR matrix. The arrays of the other kind are empty."""

    labels: np.ndarray  # each row's class
    pixels: np.ndarray  # uint8 [row, pixel]
    scale: float  # the factor that turns a uint8 pixel into an input
    starts: np.ndarray  # CSR's `indptr`
    columns: np.ndarray  # CSR's `indices`
    values: np.ndarray  # CSR's `data`


@inline
def _weights(net: MlpArrays, point: int, layer: int) -> Matrix:
    """Return a layer's weights as [input, unit]: the current ones for point 0, or the snapshot's for point 1."""
    start = point * net.gradient.size + net.shapes[layer, START]
    return Matrix(shifted(scalars(net.points), start), net.shapes[layer, PADDED_UNITS])


@inline
def _gradient(net: MlpArrays, layer: int) -> Matrix:
    """Return a layer's part of the gradient, as [input, unit]."""
    return Matrix(shifted(scalars(net.gradient), net.shapes[layer, START]), net.shapes[layer, PADDED_UNITS])


@inline
def _transposed(net: MlpArrays, point: int, layer: int) -> Matrix:
    """Return a layer's transposed weights at one point, as [unit, input]. The first layer has none.

    Point 0 is the current weights x, and point 1 is SVRG's snapshot.
    """
    start = point * net.transposed.shape[1] + net.shapes[layer, START] - net.shapes[1, START]
    return Matrix(shifted(scalars(net.transposed), start), net.shapes[layer, PADDED_INPUTS])


@inline
def _layer_scratch(net: MlpArrays, scratch: np.ndarray, layer: int) -> Matrix:
    """Return a layer's part of `net.values`, `net.slopes` or `net.errors`, as [row, unit]."""
    return Matrix(shifted(scalars(scratch), layer * scratch.shape[1]), net.shapes[layer, PADDED_UNITS])


@inline
def _add_multiple(target: Any, factor: Any, source: Any, columns: int) -> None:
    """Add `factor` times the matrix row `source` to the matrix row `target`."""
    for span in range(columns // SPAN):
        target[span] = fma(factor, source[span], target[span])


@subroutine
def _load_pixels(net: MlpArrays, inputs: MlpInputs, rows: np.ndarray, first: int, count: int) -> None:
    """Copy the scaled pixels of `count` of `rows` from `first` into `net.tile`. Sparse inputs need no copy."""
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
def _forward(net: MlpArrays, inputs: MlpInputs, rows: np.ndarray, first: int, count: int, point: int) -> None:
    """Run `count` of `rows`, from index `first`, through the net, filling `net.values` and `net.slopes`.

    Point 0 is the current weights x, and point 1 is SVRG's snapshot. The values are the activations, or in the last
    layer the scores, and the slopes are the softplus's derivatives. Images must already be in `net.tile`, whereas
    sparse rows are read from `inputs`.
    """
    below = Matrix(scalars(net.tile), net.tile.shape[1])
    for layer in range(len(net.shapes)):
        weights = _weights(net, point, layer)
        values = _layer_scratch(net, net.values, layer)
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
            add_product(
                values, StridedMatrix(below.values, below.columns, 1), weights, count, net.shapes[layer, INPUTS]
            )
        if layer < len(net.shapes) - 1:
            flat = row_of(values, 0)
            slopes = row_of(_layer_scratch(net, net.slopes, layer), 0)
            for span in range(count * spans):
                flat[span], slopes[span] = softplus(flat[span])
        below = values


@inline
def _softmax(net: MlpArrays, row: int) -> tuple[Any, Any]:
    """Return a row's largest score, and the sum of exp(score − largest) over its classes.

    The exponentials are left in the last layer's part of `net.errors`, where `_backward` turns them into derivatives.
    """
    last = len(net.shapes) - 1
    scores = _layer_scratch(net, net.values, last)
    errors = _layer_scratch(net, net.errors, last)
    classes = net.shapes[last, UNITS]
    largest = scores.values[row * scores.columns]
    for label in range(1, classes):
        largest = max(largest, scores.values[row * scores.columns + label])
    lane_numbers = vectors(_LANE_NUMBERS, ACROSS_SPAN)[0]
    summed = splat(0.0, lane_numbers)
    for span in range(scores.columns // SPAN):
        exponentials = where(
            lane_numbers < classes - span * SPAN, exp_negative(largest - row_of(scores, row)[span]), 0.0
        )
        row_of(errors, row)[span] = exponentials
        summed += exponentials
    return largest, total(summed)


@inline
def _add_layer_gradient(net: MlpArrays, layer: int, errors: Matrix, below: Matrix, inputs: int, count: int) -> None:
    """Add belowᵀ·errors to a layer's weight gradient, and the errors' sum over `count` rows to its bias gradient.

    `below` holds the layer's inputs, of which the first `inputs` columns are used. `errors` holds the loss's
    derivatives by the inputs of the layer's units.
    """
    gradient = _gradient(net, layer)
    add_product(gradient, StridedMatrix(below.values, 1, below.columns), errors, inputs, count)
    for row in range(count):
        _add_multiple(row_of(gradient, net.shapes[layer, PADDED_INPUTS]), 1.0, row_of(errors, row), errors.columns)


@subroutine
def _backward(net: MlpArrays, inputs: MlpInputs, rows: np.ndarray, first: int, count: int, point: int) -> None:
    """Backpropagate after `_forward`, adding the gradients for point 0 (x) or subtracting them for 1 (the snapshot).

    An error is the loss's derivative by a unit's input. The first layer's gradient is left to the caller, and its
    errors are only summed into `net.first_errors`.
    """
    last = len(net.shapes) - 1
    sign = np.float32(1 - 2 * point)
    errors = _layer_scratch(net, net.errors, last)
    for row in range(count):
        normaliser = sign / _softmax(net, row)[1]
        for span in range(errors.columns // SPAN):
            row_of(errors, row)[span] *= normaliser
        errors.values[row * errors.columns + inputs.labels[rows[first + row]]] -= sign
    for layer in range(last, 0, -1):
        _add_layer_gradient(
            net, layer, errors, _layer_scratch(net, net.values, layer - 1), net.shapes[layer, INPUTS], count
        )
        below = _layer_scratch(net, net.errors, layer - 1)
        slopes = row_of(_layer_scratch(net, net.slopes, layer - 1), 0)
        for span in range(count * below.columns // SPAN):
            row_of(below, 0)[span] = 0.0
        above = StridedMatrix(errors.values, errors.columns, 1)
        add_product(below, above, _transposed(net, point, layer), count, net.shapes[layer, UNITS])
        for span in range(count * below.columns // SPAN):
            row_of(below, 0)[span] *= slopes[span]
        errors = below
    summed = vectors(net.first_errors, ACROSS_SPAN)
    for span in range(count * errors.columns // SPAN):
        summed[span] = summed[span] + row_of(errors, 0)[span] if point else row_of(errors, 0)[span]


@kernel
def add_gradients(net: MlpArrays, inputs: MlpInputs, rows: np.ndarray, start: int, stop: int, points: int) -> None:
    """Add the summed gradients of rows[start:stop] at the current weights to `net.gradient`.

    If `points` is 2, also subtract their gradients at SVRG's snapshot. The rows go through the net TILE at a time.
    """
    for point in range(points):
        for layer in range(1, len(net.shapes)):
            transpose(_weights(net, point, layer), _transposed(net, point, layer), scalars(net.squares))
    errors = Matrix(scalars(net.first_errors), net.shapes[0, PADDED_UNITS])
    tile = Matrix(scalars(net.tile), net.tile.shape[1])
    for first in range(start, stop, TILE):
        count = min(TILE, stop - first)
        _load_pixels(net, inputs, rows, first, count)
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
def evaluate(net: MlpArrays, inputs: MlpInputs, rows: np.ndarray, classify: bool) -> tuple[float, int]:
    """Return the summed cross-entropy of `rows` at x, and if `classify` is set, how many are classified correctly.

    Of classes with equal scores, the first is predicted.
    """
    last = len(net.shapes) - 1
    scores = _layer_scratch(net, net.values, last)
    classes = net.shapes[last, UNITS]
    loss = 0.0
    correct = 0
    for first in range(0, len(rows), TILE):
        count = min(TILE, len(rows) - first)
        _load_pixels(net, inputs, rows, first, count)
        _forward(net, inputs, rows, first, count, np.int64(0))
        product = 1.0  # of the tile's sums of exponentials, so that one logarithm serves them all
        for row in range(count):
            largest, summed = _softmax(net, row)
            row_scores = shifted(scores.values, row * scores.columns)
            label = inputs.labels[rows[first + row]]
            loss += np.float64(largest) - row_scores[label]
            product *= summed
            if classify:
                predicted = 0
                while predicted < classes and row_scores[predicted] != largest:
                    predicted += 1
                correct += predicted == label
        loss += math.log(product)
    return loss, correct
