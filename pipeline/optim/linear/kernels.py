"""The loops over rows. Weights are laid out [feature, lane], so each non-zero is one vector operation.

`loss` is (code, smoothing).
"""

import math
from typing import Any

import numpy as np

from pipeline.optim.engine import ADAGRAD_EPSILON
from pipeline.optim.linear.functions import exp_minus, loss_slope, loss_value
from pipeline.optim.linear.rows import SUM_BLOCK, Rows, add_block, add_row, dot, prefetch_row, two_dots
from pipeline.optim.simd import (
    any_lane,
    fma,
    inline,
    kernel,
    magnitude,
    prefetch,
    splat,
    sqrt,
    vectors,
    where,
)

Array = np.ndarray
Loss = tuple[int, float]
Width = tuple[int, ...]

ALPHA, BETA, L2 = range(3)  # the rows of `settings`
DENSE = (0,) * 8  # the width of dense loops; features are padded to a multiple of it
_LOOK_AHEAD = 6  # samples between asking for a row and needing it
_RATE_SPAN = 5e-4  # a cubic in u follows (1 + u)^(−β) to 6e-14 this far
_SCALE_RANGE = 1e100
_TAIL_SCALE_RANGE = 1e2  # the lazy tail sum cancels in proportion to how far the scale has moved


@inline
def _slope(rows: Rows, row: int, score: Any, loss: Loss) -> Any:
    """The derivative of a row's loss with respect to its score."""
    label = rows.labels[row]
    return loss_slope(score * label, loss[0], loss[1]) * label


@inline
def _at(samples: Array, position: int) -> Any:
    return np.uint32(samples[np.uint32(position)])


@inline
def _look_ahead(rows: Rows, samples: Array, position: int, kept: Any, reduced: bool) -> None:
    starts, labels = rows.starts, rows.labels
    if position + 2 * _LOOK_AHEAD < len(samples):
        far, near = _at(samples, position + 2 * _LOOK_AHEAD), _at(samples, position + _LOOK_AHEAD)
        prefetch(starts, far)
        prefetch(labels, near)
        prefetch_row(rows, near)
        if reduced:
            prefetch(kept, near)


@kernel
def mean_loss(rows: Rows, loss: Loss, weights: Array, block: Array, out: Array, width: Width) -> None:
    """`block` is scratch space for SUM_BLOCK rows. Seen as flat, it fills the vectors for one trial too."""
    x, labels, order = vectors(weights, width), rows.labels, rows.order
    by_row, flat = vectors(block, width), vectors(block, DENSE)
    total = splat(0.0, x[0])
    for start in range(0, len(labels), SUM_BLOCK):
        count = min(SUM_BLOCK, len(labels) - start)
        for index in range(count):
            row = order[np.uint32(start + index)]
            by_row[row - start] = dot(rows, row, x) * labels[row]
        for index in range(-(-count * len(width) // len(DENSE))):
            flat[index] = loss_value(flat[index], loss[0], loss[1])
        partial = splat(0.0, total)
        for index in range(count):
            partial += by_row[index]
        total += partial
    vectors(out, width)[0] = total / len(labels)


@kernel
def squared_norm(weights: Array, out: Array, width: Width) -> None:
    x = vectors(weights, width)
    total = splat(0.0, x[0])
    for feature in range(len(weights)):
        total = fma(x[feature], x[feature], total)
    vectors(out, width)[0] = total


@kernel
def accuracy(rows: Rows, weights: Array, out: Array, width: Width) -> None:
    x, labels = vectors(weights, width), rows.labels
    zero = correct = splat(0.0, x[0])
    for row in range(len(labels)):
        # A score of exactly 0 predicts the negative class.
        correct += where(dot(rows, row, x) > 0.0, zero + (labels[row] > 0), labels[row] < 0)
    vectors(out, width)[0] = correct / len(labels)


@kernel
def loss_gradient(rows: Rows, loss: Loss, weights: Array, slopes: Array, gradient: Array, width: Width) -> None:
    """The gradient without λx, and each row's slope. `slopes` is padded like the features."""
    x, kept, total = vectors(weights, width), vectors(slopes, width), vectors(gradient, width)
    labels, order, flat = rows.labels, rows.order, vectors(slopes, DENSE)
    for feature in range(len(gradient)):
        total[feature] = 0.0
    # Three short loops let the processor overlap rows; one long one would wait on each row's exponential.
    for start in range(0, len(labels), SUM_BLOCK):
        stop = min(start + SUM_BLOCK, len(labels))
        for position in range(np.uint32(start), np.uint32(stop)):
            row = order[position]
            kept[row] = dot(rows, row, x) * labels[row]
        for index in range(start * len(width) // len(DENSE), -(-stop * len(width) // len(DENSE))):
            flat[index] = loss_slope(flat[index], loss[0], loss[1])
        for row in range(np.uint32(start), np.uint32(stop)):
            kept[row] *= labels[row]
        if len(width) == 1 and len(rows.owners):
            add_block(rows, start, stop, kept, 1 / len(labels), total)
            continue
        for row in range(np.uint32(start), np.uint32(stop)):
            if row + SUM_BLOCK < len(labels):
                prefetch_row(rows, row + SUM_BLOCK)  # this block is in the cache, so memory would idle
            add_row(rows, row, kept[row] * (1 / len(labels)), total)


@kernel
def polynomial_steps(
    rows: Rows,
    loss: Loss,
    importance: Array,
    samples: Array,
    steps: tuple[int, int],
    settings: Array,
    weights: Array,
    slopes: Array,
    full_gradient: Array,
    tail: Array,
    tail_sum: Array,
    scratch: Array,
    width: Width,
) -> None:
    """Steps that cost the non-zeros of their rows.

    The shrinking by λ and the drift along the snapshot's gradient μ are dense, so they are only counted:
    x = scale·v − drift·μ, and the tail's sum is u + tail_scale·v − tail_drift·μ.
    """
    v, mu, u = vectors(weights, width), vectors(full_gradient, width), vectors(tail_sum, width)
    kept, corrections, given = vectors(slopes, width), vectors(scratch, width), vectors(settings, width)
    reduced, averaging = len(slopes) > 0, len(tail) > 0
    first_step, count = steps
    batch_size = len(samples) // count
    passes_per_step, per_sample = batch_size / len(rows.labels), 1 / max(1, batch_size)
    scale_range = _TAIL_SCALE_RANGE if averaging else _SCALE_RANGE
    zero = drift = tail_scale = tail_drift = linear = square = cube = anchor_rate = splat(0.0, given[ALPHA])
    scale, anchor = zero + 1.0, 0.0
    for step in range(count):
        # α(1 + passes)^(−β), by a short series around the last exact value.
        time = 1 + (first_step + step) * passes_per_step
        if time > anchor * (1 + _RATE_SPAN):
            anchor, beta = time, given[BETA]
            anchor_rate = given[ALPHA] * exp_minus(beta * math.log(time))
            linear = anchor_rate * beta * (-1 / anchor)
            square = linear * (beta + 1.0) * (-1 / (2 * anchor))
            cube = square * (beta + 2.0) * (-1 / (3 * anchor))
        since = time - anchor
        rate = fma(fma(fma(cube, since, square), since, linear), since, anchor_rate)

        first = step * batch_size
        for position in range(first, first + batch_size):
            _look_ahead(rows, samples, position, kept, reduced)
            row = _at(samples, position)
            if reduced:
                with_v, with_mu = two_dots(rows, row, v, mu)
                correction = _slope(rows, row, scale * with_v - drift * with_mu, loss) - kept[row]
            else:
                correction = _slope(rows, row, scale * dot(rows, row, v), loss)
            corrections[position - first] = correction * importance[row] if len(importance) else correction

        shrink = fma(rate, zero - given[L2], 1.0)
        scale, drift = scale * shrink, fma(drift, shrink, rate)
        size = magnitude(scale)
        out_of_range = where(size < 1 / scale_range, scale_range * 2, size) > scale_range
        if any_lane(out_of_range):
            _settle(v, mu, u, len(weights), out_of_range, scale, drift, tail_scale, tail_drift, averaging)
            scale, drift = where(out_of_range, 1.0, scale), where(out_of_range, 0.0, drift)
            tail_scale, tail_drift = (
                where(out_of_range, 0.0, tail_scale),
                where(out_of_range, 0.0, tail_drift),
            )

        factor = rate * -per_sample / scale
        for position in range(first, first + batch_size):
            change = corrections[position - first] * factor
            add_row(rows, _at(samples, position), change, v)
            if averaging:
                add_row(rows, _at(samples, position), zero - change * tail_scale, u)
        if averaging:
            tail_scale, tail_drift = fma(scale, tail[step], tail_scale), fma(drift, tail[step], tail_drift)
    _settle(v, mu, u, len(weights), zero < 1.0, scale, drift, tail_scale, tail_drift, averaging)


@inline
def _settle(
    v: Any,
    mu: Any,
    u: Any,
    features: int,
    lanes: Any,
    scale: Any,
    drift: Any,
    tail_scale: Any,
    tail_drift: Any,
    averaging: bool,
) -> None:
    """In the chosen lanes, apply what was only counted: v becomes x, and u the tail's sum."""
    for j in range(features):
        if averaging:
            u[j] = where(lanes, u[j] + (tail_scale * v[j] - tail_drift * mu[j]), u[j])
        v[j] = where(lanes, scale * v[j] - drift * mu[j], v[j])


@kernel
def adagrad_steps(
    rows: Rows,
    loss: Loss,
    importance: Array,
    samples: Array,
    count: int,
    settings: Array,
    weights: Array,
    slopes: Array,
    full_gradient: Array,
    tail: Array,
    tail_sum: Array,
    squares: Array,
    estimate: Array,
    width: Width,
) -> None:
    """Steps that cost all features: with λx or μ in it, each coordinate's sum of squares changes every time."""
    x, g, kept = vectors(weights, width), vectors(estimate, width), vectors(slopes, width)
    batch_size, reduced = len(samples) // count, len(slopes) > 0
    # The dense part sees the arrays as flat, so that a single trial fills the vectors too.
    flat_x, flat_g, flat_mu = vectors(weights, DENSE), vectors(estimate, DENSE), vectors(full_gradient, DENSE)
    flat_squares, flat_tail, given = (
        vectors(squares, DENSE),
        vectors(tail_sum, DENSE),
        vectors(settings, DENSE),
    )
    groups = settings.shape[1] // len(DENSE)
    for step in range(count):
        for position in range(step * batch_size, (step + 1) * batch_size):
            _look_ahead(rows, samples, position, kept, reduced)
            row = _at(samples, position)
            correction = _slope(rows, row, dot(rows, row, x), loss)
            if reduced:
                correction -= kept[row]
            add_row(rows, row, correction * ((importance[row] if len(importance) else 1.0) / batch_size), g)
        for j in range(weights.size // len(DENSE)):
            group = j & (groups - 1)
            gradient = fma(given[L2 * groups + group], flat_x[j], flat_g[j] + flat_mu[j])
            flat_g[j] = 0.0
            total = fma(gradient, gradient, flat_squares[j])
            flat_squares[j] = total
            moved = flat_x[j] - given[ALPHA * groups + group] * gradient / (sqrt(total) + ADAGRAD_EPSILON)
            flat_x[j] = moved
            if len(tail):
                flat_tail[j] = fma(moved, tail[step], flat_tail[j])
