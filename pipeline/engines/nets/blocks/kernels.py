"""Gradients and measurements of the block net, tile by tile."""

import math

import numpy as np

from pipeline.engines.nets.blocks.tile import (
    TILE,
    Images,
    Net,
    first_layer,
    first_layer_back,
    load,
    second_layer,
    second_layer_back,
    tile_of,
)
from pipeline.engines.nets.vector_ops import scalars
from pipeline.engines.simd import kernel


@kernel
def add_gradients(net: Net, images: Images, rows: np.ndarray, start: int, stop: int, points: int) -> None:
    tile = tile_of(net, images)
    for first in range(start, stop, TILE):
        count = min(TILE, stop - first)
        filled = load(tile, scalars(rows), first, count, len(rows) - 1)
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
def evaluate(net: Net, images: Images, rows: np.ndarray, classify: bool) -> tuple[float, int]:
    tile = tile_of(net, images)
    scores = scalars(net.scores)
    softmax = scalars(net.softmax)
    loss = 0.0
    right = 0
    for first in range(0, len(rows), TILE):
        count = min(TILE, len(rows) - first)
        filled = load(tile, scalars(rows), first, count, len(rows) - 1)
        first_layer(tile, filled, 1, True)
        second_layer(tile, filled, 0)
        product = 1.0  # of the tile's sums of exponentials, so that one logarithm serves them all
        for row in range(count):
            loss += np.float64(softmax[row]) - scores[tile.labels[row] * TILE + row]
            product *= softmax[TILE + row]
            if classify:
                label = 0
                while label < tile.classes and scores[label * TILE + row] != softmax[row]:
                    label += 1
                right += label == tile.labels[row]
        loss += math.log(product)
    return loss, right
