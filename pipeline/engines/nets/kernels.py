"""Steps, full gradients and measurements of the block net."""

import math
from typing import NamedTuple

import numpy as np

from pipeline.engines.nets.tile import (
    ACROSS_UNITS,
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
from pipeline.engines.simd import kernel, load_each, store_each, vectors
from pipeline.methods.step_rules import StepRule
from tasks.arithmetic import fma, magnitude, where

# A full gradient is summed in float32 over this many rows at a time, and in float64 beyond.
_ROWS_PER_SUM = 512
# λ shrinks the weights on blank pixels for ever. Below this they become 0, not slow subnormal numbers.
_NEGLIGIBLE = 1e-25


class Memory(NamedTuple):
    """What a method carries from step to step, each as [line, unit]."""

    full_gradient: np.ndarray  # of the data term at the snapshot; 0 without one
    tail: np.ndarray  # float64
    of_rule: tuple[np.ndarray, ...]


@kernel
def _add_gradients(net: Net, images: Images, rows: np.ndarray, start: int, stop: int, points: int) -> None:
    """Add to `net.gradient` those of rows[start:stop] at x; with two points, less those at the snapshot."""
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
def take_steps(
    net: Net,
    images: Images,
    memory: Memory,
    rows: np.ndarray,
    lengths: np.ndarray,
    tail_weights: np.ndarray,
    points: int,
    l2: float,
    rule: StepRule,
    coefficients: tuple[float, ...],
) -> tuple[float, ...]:
    """One step for each entry of `lengths`, on equal shares of `rows`. Returns the rule's new coefficients.

    `tail_weights` may be empty.
    """
    x, gradient = vectors(net.points, ACROSS_UNITS), vectors(net.gradient, ACROSS_UNITS)
    full_gradient = vectors(memory.full_gradient, ACROSS_UNITS)
    tail, x_values = scalars(memory.tail), scalars(net.points)
    batch = len(rows) // len(lengths)
    for step in range(len(lengths)):
        _add_gradients(net, images, rows, step * batch, (step + 1) * batch, points)
        share, descent = 1 / max(batch, 1), -lengths[step]
        coefficients = rule.advance(coefficients)
        for line in range(len(net.gradient)):
            estimate = fma(gradient[line], share, fma(x[line], l2, full_gradient[line]))
            gradient[line] = 0.0
            kept = load_each(memory.of_rule, line, ACROSS_UNITS)
            direction, divisor, kept = rule.direction(estimate, x[line], kept, coefficients)
            store_each(memory.of_rule, line, kept)
            moved = fma(direction / divisor, descent, x[line])
            x[line] = where(magnitude(moved) < _NEGLIGIBLE, 0.0, moved)
        if len(tail_weights):
            weight = tail_weights[step]
            for index in range(net.gradient.size):
                tail[index] += weight * x_values[index]
    return coefficients


@kernel
def sum_gradients(net: Net, images: Images, rows: np.ndarray, summed: np.ndarray) -> None:
    """Add the gradients of all of `rows` at x to the float64 array `summed`."""
    gradient, into = scalars(net.gradient), scalars(summed)
    for start in range(0, len(rows), _ROWS_PER_SUM):
        _add_gradients(net, images, rows, start, min(start + _ROWS_PER_SUM, len(rows)), np.int64(1))
        for index in range(summed.size):
            into[index] += gradient[index]
            gradient[index] = 0


@kernel
def evaluate(net: Net, images: Images, rows: np.ndarray, classify: bool) -> tuple[float, int]:
    """The summed loss of `rows` at x and, with `classify`, how many of them get the right class."""
    tile, scores, softmax = tile_of(net, images), scalars(net.scores), scalars(net.softmax)
    loss, right = 0.0, 0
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
