"""The block net's gradient and evaluation kernels, which work through the rows one tile at a time."""

import math

import numpy as np

from pipeline.engines.nets.blocks.tile import (
    TILE,
    BlockArrays,
    Images,
    first_layer,
    first_layer_back,
    load_rows,
    make_tile,
    second_layer,
    second_layer_back,
)
from pipeline.engines.nets.vector_ops import scalars
from pipeline.engines.simd import kernel


@kernel
def add_gradients(net: BlockArrays, images: Images, rows: np.ndarray, start: int, stop: int, points: int) -> None:
    """Add the summed gradients of rows[start:stop] at the current weights to `net.gradient`.

    If `points` is 2, also subtract their gradients at SVRG's snapshot. The rows go through the net TILE at a time.
    """
    tile = make_tile(net, images)
    for first in range(start, stop, TILE):
        count = min(TILE, stop - first)
        filled = load_rows(tile, scalars(rows), first, count, len(rows) - 1)
        # Two calls, so that each is compiled for its number of points.
        if points == 2:
            first_layer(tile, filled, 2, False)
        else:
            first_layer(tile, filled, 1, False)
        for point in range(points):
            second_layer(tile, filled, point)
            second_layer_back(tile, count, filled, point)
        first_layer_back(tile, filled)


@kernel
def evaluate(net: BlockArrays, images: Images, rows: np.ndarray, classify: bool) -> tuple[float, int]:
    """Return the summed cross-entropy of `rows` at x, and if `classify` is set, how many are classified correctly.

    A row's loss is its largest score, less its label's score, plus the log of its sum of shifted exponentials.
    Of classes with equal scores, the first is predicted.
    """
    tile = make_tile(net, images)
    scores = scalars(net.scores)
    softmax = scalars(net.softmax)
    loss = 0.0
    correct = 0
    for first in range(0, len(rows), TILE):
        count = min(TILE, len(rows) - first)
        filled = load_rows(tile, scalars(rows), first, count, len(rows) - 1)
        first_layer(tile, filled, 1, True)
        second_layer(tile, filled, 0)
        product = 1.0  # of the tile's sums of exponentials, so that one logarithm serves them all
        for row in range(count):
            loss += np.float64(softmax[row]) - scores[tile.labels[row] * TILE + row]
            product *= softmax[TILE + row]
            if classify:
                predicted = 0
                while predicted < tile.classes and scores[predicted * TILE + row] != softmax[row]:
                    predicted += 1
                correct += predicted == tile.labels[row]
        loss += math.log(product)
    return loss, correct
