"""The forward and backward pass of the block net on a tile, which is a group of up to 16 rows.

Vectors run across the 64 hidden units, except in the softmax, where they run across the tile's rows.
Weights are stored in lines of 64, in this order: a line for each pixel of a block, the hidden bias, a line for each
class, and the output bias. An error is the loss's derivative by a score or by a unit's input.

A pass is made at one point, the weights x, or at two, x and the snapshot. Two points share each pixel that is read,
and one outer product gives the difference of their first-layer gradients.
"""

from typing import Any, NamedTuple

import numpy as np

from pipeline.engines.nets.vector_ops import exp_negative, pair_sums, scalars, softplus, to_float
from pipeline.engines.simd import aligned_zeros, inline, prefetch, splat, total, vectors, width_of
from tasks.arithmetic import fma, where
from tasks.models.nets import UNITS

TILE = 16
ACROSS_UNITS = width_of(UNITS)
_ACROSS_ROWS = width_of(TILE)
_ROW_NUMBERS = np.arange(TILE, dtype=np.float32)
_GROUP = 4  # the number of rows whose first-layer errors fit into registers together


class BlockArrays(NamedTuple):
    """The block net's weights, and the scratch space for one tile. A slot is point * TILE + row."""

    points: np.ndarray  # [point, line, unit]
    gradient: np.ndarray  # [line, unit]
    hidden: np.ndarray  # [slot, unit]: the units' inputs, and then their activations
    slopes: np.ndarray  # [slot, unit]: the softplus's derivatives
    unit_errors: np.ndarray  # [row, unit]: those at x, less those at the snapshot
    scores: np.ndarray  # [class, row]
    errors: np.ndarray  # [class, row]: the shifted exponentials, and then the scores' errors
    softmax: np.ndarray  # [largest score or sum of exponentials, row]
    starts: np.ndarray  # the index in `Images.blocks` of each row's first line, for this tile and then for the next
    labels: np.ndarray  # [row]


class Images(NamedTuple):
    """A split's images, rearranged so that one vector holds the same pixel of all 64 blocks."""

    blocks: np.ndarray  # uint8 [row, pixel, unit]
    labels: np.ndarray  # each row's class
    scale: float  # the factor that turns a uint8 pixel into an input


class Tile(NamedTuple):
    """The arrays of `BlockArrays` and `Images` as bare pointers, since Numba counts references to a passed array.

    Some arrays have several views: as vectors, as `_quarters` (vectors of 16, four to a line), and as single `_values`.
    """

    pixels: int  # in one block
    classes: int
    lines: int  # of weights in one point
    scale: float
    blocks: Any
    all_labels: Any  # of the whole split; `labels` has those of the tile
    weights: Any
    weight_quarters: Any
    weight_values: Any
    gradient: Any
    gradient_values: Any
    hidden: Any
    hidden_quarters: Any
    slopes: Any
    unit_errors: Any
    scores: Any
    errors: Any
    error_values: Any
    softmax: Any
    row_numbers: Any  # the vector 0, 1, ..., 15
    starts: Any
    labels: Any


def new_net(pixels: int, classes: int) -> BlockArrays:
    """Return the block net's arrays filled with zeros, for image blocks of this many pixels.

    Weights are stored in lines of UNITS numbers: one for each pixel, one for the hidden bias, one for each class, and
    then the output bias. `points` holds two sets of weights, the current ones and SVRG's snapshot.
    """
    output_bias_lines = -(-classes // UNITS)
    lines = pixels + 1 + classes + output_bias_lines

    def zeros(*shape: int) -> np.ndarray:
        return aligned_zeros(shape, np.float32)

    return BlockArrays(
        points=zeros(2, lines, UNITS),
        gradient=zeros(lines, UNITS),
        hidden=zeros(2 * TILE, UNITS),
        slopes=zeros(2 * TILE, UNITS),
        unit_errors=zeros(TILE, UNITS),
        scores=zeros(classes, TILE),
        errors=zeros(classes, TILE),
        softmax=zeros(2, TILE),
        starts=np.zeros(2 * TILE, np.int64),
        labels=np.zeros(TILE, np.int64),
    )


@inline
def make_tile(net: BlockArrays, images: Images) -> Tile:
    """Return the pointers to a net's arrays and to the images, in the order of `Tile`'s fields.

    Numba counts references to an array that is passed to a function, so the inner functions take bare pointers.
    """
    return Tile(
        images.blocks.shape[1],
        len(net.scores),
        len(net.gradient),
        images.scale,
        vectors(images.blocks, ACROSS_UNITS),
        scalars(images.labels),
        vectors(net.points, ACROSS_UNITS),
        vectors(net.points, _ACROSS_ROWS),
        scalars(net.points),
        vectors(net.gradient, ACROSS_UNITS),
        scalars(net.gradient),
        vectors(net.hidden, ACROSS_UNITS),
        vectors(net.hidden, _ACROSS_ROWS),
        vectors(net.slopes, ACROSS_UNITS),
        vectors(net.unit_errors, ACROSS_UNITS),
        vectors(net.scores, _ACROSS_ROWS),
        vectors(net.errors, _ACROSS_ROWS),
        scalars(net.errors),
        vectors(net.softmax, _ACROSS_ROWS),
        vectors(_ROW_NUMBERS, _ACROSS_ROWS)[0],
        scalars(net.starts),
        scalars(net.labels),
    )


@inline
def load_rows(tile: Tile, rows: Any, first: int, count: int, last: int) -> int:
    """Make `count` of `rows`, from index `first`, the tile: the group of rows that go through the net together.

    The rows after those are noted for prefetching. `last` is the last valid index of `rows`. The result is `count`
    rounded up to a multiple of _GROUP, which the layers take as their argument `filled`.
    """
    for row in range(TILE):
        data_row = rows[min(first + row, last)]
        tile.starts[row] = data_row * tile.pixels
        tile.labels[row] = tile.all_labels[data_row]
        tile.starts[TILE + row] = rows[min(first + count + row, last)] * tile.pixels
    return (count + _GROUP - 1) // _GROUP * _GROUP


@inline
def first_layer(tile: Tile, filled: int, points: int, sweep: bool) -> None:
    """Compute the hidden units' inputs for the tile's first `filled` rows, and leave them in `tile.hidden`.

    They are computed at the current weights, and if `points` is 2 also at SVRG's snapshot. In training, half of the
    next tile of rows is prefetched here, and half in `first_layer_back`. In a forward-only `sweep` over consecutive
    rows, all of it is prefetched here.
    """
    pixels = tile.pixels
    blocks = tile.blocks
    weights = tile.weights
    bias = weights[pixels]
    snapshot_bias = weights[tile.lines + pixels]
    for row in range(0, filled, 2):
        one = tile.starts[row]
        other = tile.starts[row + 1]
        coming = tile.starts[TILE + row]
        a = b = snapshot_a = snapshot_b = splat(0.0, bias)
        for pixel in range(pixels):
            if sweep:
                prefetch(blocks, coming + 2 * pixel)
                prefetch(blocks, coming + 2 * pixel + 1)
            else:
                prefetch(blocks, coming + pixel)
            from_one = to_float(blocks[one + pixel])
            from_other = to_float(blocks[other + pixel])
            weight = weights[pixel]
            a = fma(from_one, weight, a)
            b = fma(from_other, weight, b)
            if points == 2:
                weight = weights[tile.lines + pixel]
                snapshot_a = fma(from_one, weight, snapshot_a)
                snapshot_b = fma(from_other, weight, snapshot_b)
        tile.hidden[row] = fma(a, tile.scale, bias)
        tile.hidden[row + 1] = fma(b, tile.scale, bias)
        if points == 2:
            tile.hidden[TILE + row] = fma(snapshot_a, tile.scale, snapshot_bias)
            tile.hidden[TILE + row + 1] = fma(snapshot_b, tile.scale, snapshot_bias)


@inline
def _products(tile: Tile, line: int, slot: int) -> Any:
    """Return a vector of 16 numbers that add up to the dot product of a line of weights with a slot's activations.

    A line is one class's 64 weights, and a slot is one row's 64 hidden activations. Both are read in four quarters.
    """
    products = tile.weight_quarters[4 * line] * tile.hidden_quarters[4 * slot]
    for quarter in range(1, 4):
        weight = tile.weight_quarters[4 * line + quarter]
        hidden = tile.hidden_quarters[4 * slot + quarter]
        products = fma(weight, hidden, products)
    return products


@inline
def _products_of_four(tile: Tile, line: int, slot: int) -> Any:
    """Return the dot products of a line with four slots from `slot`, each as four adjacent partial sums.

    A line is one class's 64 weights, and a slot is one row's 64 hidden activations.
    """
    return pair_sums(
        pair_sums(_products(tile, line, slot), _products(tile, line, slot + 1)),
        pair_sums(_products(tile, line, slot + 2), _products(tile, line, slot + 3)),
    )


@inline
def second_layer(tile: Tile, filled: int, point: int) -> None:
    """Apply the softplus and the output layer at one point.

    This fills `scores`, puts exp(score − largest score) into `errors`, and puts each row's largest score and the sum of
    those exponentials into `softmax`.

    Point 0 is the current weights x, and point 1 is SVRG's snapshot. `filled` is the number of rows in the tile, with
    padding.
    """
    slot = point * TILE
    line = point * tile.lines + tile.pixels + 1
    for row in range(slot, slot + filled):
        tile.hidden[row], tile.slopes[row] = softplus(tile.hidden[row])

    largest = splat(-np.inf, tile.scores[0])
    for label in range(tile.classes):
        low = _products_of_four(tile, line + label, slot)
        # Rows are handled in groups of four, so a tile with only one group skips the other products.
        if filled > _GROUP:
            low = pair_sums(low, _products_of_four(tile, line + label, slot + 4))
            high = _products_of_four(tile, line + label, slot + 8)
            high = pair_sums(high, _products_of_four(tile, line + label, slot + 12))
        else:
            low = high = pair_sums(low, low)
        score = pair_sums(low, high) + tile.weight_values[(line + tile.classes) * UNITS + label]
        tile.scores[label] = score
        largest = where(score > largest, score, largest)

    summed = splat(0.0, largest)
    for label in range(tile.classes):
        tile.errors[label] = exp_negative(largest - tile.scores[label])
        summed += tile.errors[label]
    tile.softmax[0] = largest
    tile.softmax[1] = summed


@inline
def second_layer_back(tile: Tile, count: int, filled: int, point: int) -> None:
    """Backpropagate through the softmax and the output layer, after `second_layer` at the same point.

    At x (point 0), this adds the output layer's gradient and sets `unit_errors`. At the snapshot (point 1), it
    subtracts from both. Rows from `count` on are padding, and get no error.

    An error is the loss's derivative by a score or by a hidden unit's input.
    """
    sign = 1.0 - 2.0 * point
    slot = point * TILE
    line = tile.pixels + 1
    errors = tile.error_values
    classes = tile.classes
    normaliser = sign / tile.softmax[1]
    in_use = tile.row_numbers < count
    for label in range(classes):
        tile.errors[label] = where(in_use, tile.errors[label] * normaliser, 0.0)
    for row in range(count):
        errors[tile.labels[row] * TILE + row] -= np.float32(sign)

    zero = splat(0.0, tile.hidden[0])
    for label in range(classes):
        even = odd = zero
        for row in range(0, filled, 2):
            one = errors[label * TILE + row]
            other = errors[label * TILE + row + 1]
            even = fma(one, tile.hidden[slot + row], even)
            odd = fma(other, tile.hidden[slot + row + 1], odd)
        tile.gradient[line + label] += even + odd
        tile.gradient_values[(line + classes) * UNITS + label] += total(tile.errors[label])

    for row in range(0, filled, 2):
        a = b = zero
        for label in range(classes):
            weight = tile.weights[point * tile.lines + line + label]
            a = fma(errors[label * TILE + row], weight, a)
            b = fma(errors[label * TILE + row + 1], weight, b)
        a = a * tile.slopes[slot + row]
        b = b * tile.slopes[slot + row + 1]
        if point:
            a = a + tile.unit_errors[row]
            b = b + tile.unit_errors[row + 1]
        tile.unit_errors[row] = a
        tile.unit_errors[row + 1] = b


@inline
def first_layer_back(tile: Tile, filled: int) -> None:
    """Add the first layer's gradient, which is the outer product of pixels and `unit_errors`, four rows at a time.

    `unit_errors` are the loss's derivatives by the hidden units' inputs, and `filled` is the number of rows in the
    tile, with padding. Half of the next tile of rows is prefetched meanwhile.
    """
    blocks = tile.blocks
    errors = tile.unit_errors
    starts = tile.starts
    for row in range(0, filled, _GROUP):
        a = errors[row]
        b = errors[row + 1]
        c = errors[row + 2]
        d = errors[row + 3]
        tile.gradient[tile.pixels] += (a + b) + (c + d)
        a = a * tile.scale
        b = b * tile.scale
        c = c * tile.scale
        d = d * tile.scale
        at_a = starts[row]
        at_b = starts[row + 1]
        at_c = starts[row + 2]
        at_d = starts[row + 3]
        coming = starts[TILE + row + 1]
        also_coming = starts[TILE + row + 3]
        for pixel in range(tile.pixels):
            prefetch(blocks, coming + pixel)
            prefetch(blocks, also_coming + pixel)
            summed = fma(to_float(blocks[at_a + pixel]), a, tile.gradient[pixel])
            summed = fma(to_float(blocks[at_b + pixel]), b, summed)
            summed = fma(to_float(blocks[at_c + pixel]), c, summed)
            tile.gradient[pixel] = fma(to_float(blocks[at_d + pixel]), d, summed)
