"""The loops over rows. Weights are laid out [feature, lane], so each non-zero is one vector operation.

`rows` is (starts, columns, values, labels) of a CSR matrix, and `loss` is (code, smoothing).
"""

import math
from typing import Any

import numpy as np

from pipeline.optim.engine import ADAGRAD_EPSILON
from pipeline.optim.linear.functions import exp_minus, loss_slope, loss_value
from pipeline.optim.simd import (
    any_lane,
    fma,
    inline,
    kernel,
    magnitude,
    prefetch,
    splat,
    sqrt,
    successor,
    vectors,
    where,
)

Array = np.ndarray
Rows = tuple[Array, Array, Array, Array]
Loss = tuple[int, float]
Width = tuple[int, ...]

ALPHA, BETA, L2 = range(3)  # the rows of `settings`
DENSE = (0,) * 8  # the width of dense loops; features are padded to a multiple of it
_FOUR = np.uint64(4)  # entries are unsigned, which spares a test for negative indices
_LONG_ROW = np.uint64(
    40
)  # non-zeros; on shorter rows, a second loop costs more in wrong guesses than it saves
_SUM_BLOCK = 256  # summing in blocks keeps rounding near 1e-15 on millions of rows
_LOOK_AHEAD = 6  # samples between asking for a row and needing it
_RATE_SPAN = 5e-4  # a cubic in u follows (1 + u)^(−β) to 6e-14 this far
_SCALE_RANGE = 1e100
_TAIL_SCALE_RANGE = 1e2  # the lazy tail sum cancels in proportion to how far the scale has moved


@inline
def _dot(rows: Rows, row: int, x: Any) -> Any:
    starts, columns, values, _ = rows
    entry, stop = np.uint64(starts[row]), np.uint64(starts[row + 1])
    total = splat(0.0, x[0])
    if stop - entry > _LONG_ROW:
        # Four partial sums, so that a product need not wait for the one before.
        second = third = fourth = total
        while entry + _FOUR <= stop:
            a, b, c, d = entry, entry + np.uint64(1), entry + np.uint64(2), entry + np.uint64(3)
            total, second = fma(values[a], x[columns[a]], total), fma(values[b], x[columns[b]], second)
            third, fourth = fma(values[c], x[columns[c]], third), fma(values[d], x[columns[d]], fourth)
            entry += _FOUR
        total = (total + second) + (third + fourth)
    while entry < stop:
        total = fma(values[entry], x[columns[entry]], total)
        entry = successor(entry)
    return total


@inline
def _two_dots(rows: Rows, row: int, x: Any, y: Any) -> Any:
    starts, columns, values, _ = rows
    entry, stop = np.uint64(starts[row]), np.uint64(starts[row + 1])
    if stop - entry > _LONG_ROW:
        return _dot(rows, row, x), _dot(rows, row, y)
    with_x = with_y = splat(0.0, x[0])
    while entry < stop:
        with_x = fma(values[entry], x[columns[entry]], with_x)
        with_y = fma(values[entry], y[columns[entry]], with_y)
        entry = successor(entry)
    return with_x, with_y


@inline
def _add_row(rows: Rows, row: int, factor: Any, x: Any) -> None:
    starts, columns, values, _ = rows
    entry, stop = np.uint64(starts[row]), np.uint64(starts[row + 1])
    while entry < stop:
        column = columns[entry]
        x[column] = fma(values[entry], factor, x[column])
        entry = successor(entry)


@inline
def _slope(rows: Rows, row: int, score: Any, loss: Loss) -> Any:
    """The derivative of a row's loss with respect to its score."""
    label = rows[3][row]
    return loss_slope(score * label, loss[0], loss[1]) * label


@inline
def _look_ahead(rows: Rows, samples: Array, position: int, kept: Any, reduced: bool) -> None:
    starts, columns, values, labels = rows
    if position + 2 * _LOOK_AHEAD < len(samples):
        far, near = samples[position + 2 * _LOOK_AHEAD], samples[position + _LOOK_AHEAD]
        prefetch(starts, far)
        prefetch(labels, near)
        first = starts[near]
        # A cache line holds 16 columns or 8 values. Short rows take no turn of the loop, which is hard to predict.
        prefetch(columns, first)
        prefetch(columns, first + 16)
        prefetch(values, first)
        prefetch(values, first + 8)
        prefetch(values, first + 16)
        for entry in range(first + 24, starts[near + 1], 16):
            prefetch(columns, entry + 8)
            prefetch(values, entry)
            prefetch(values, entry + 8)
        if reduced:
            prefetch(kept, near)


@kernel
def mean_loss(rows: Rows, loss: Loss, weights: Array, out: Array, width: Width) -> None:
    x, labels = vectors(weights, width), rows[3]
    total = splat(0.0, x[0])
    for start in range(0, len(labels), _SUM_BLOCK):
        block = splat(0.0, total)
        for row in range(start, min(start + _SUM_BLOCK, len(labels))):
            block += loss_value(_dot(rows, row, x) * labels[row], loss[0], loss[1])
        total += block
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
    x, labels = vectors(weights, width), rows[3]
    zero = correct = splat(0.0, x[0])
    for row in range(len(labels)):
        # A score of exactly 0 predicts the negative class.
        correct += where(_dot(rows, row, x) > 0.0, zero + (labels[row] > 0), labels[row] < 0)
    vectors(out, width)[0] = correct / len(labels)


@kernel
def loss_gradient(
    rows: Rows, loss: Loss, weights: Array, slopes: Array, gradient: Array, width: Width
) -> None:
    """The gradient without λx, and each row's slope."""
    x, kept, total = vectors(weights, width), vectors(slopes, width), vectors(gradient, width)
    count = len(rows[3])
    for feature in range(len(gradient)):
        total[feature] = 0.0
    # Three short loops let the processor overlap rows; one long one would wait on each row's exponential.
    for start in range(0, count, _SUM_BLOCK):
        stop = min(start + _SUM_BLOCK, count)
        for row in range(start, stop):
            kept[row] = _dot(rows, row, x)
        for row in range(start, stop):
            kept[row] = _slope(rows, row, kept[row], loss)
        for row in range(start, stop):
            _add_row(rows, row, kept[row] * (1 / count), total)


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
    passes_per_step, per_sample = batch_size / len(rows[3]), 1 / max(1, batch_size)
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
            row = samples[position]
            if reduced:
                with_v, with_mu = _two_dots(rows, row, v, mu)
                correction = _slope(rows, row, scale * with_v - drift * with_mu, loss) - kept[row]
            else:
                correction = _slope(rows, row, scale * _dot(rows, row, v), loss)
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
            _add_row(rows, samples[position], change, v)
            if averaging:
                _add_row(rows, samples[position], zero - change * tail_scale, u)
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
            row = samples[position]
            correction = _slope(rows, row, _dot(rows, row, x), loss)
            if reduced:
                correction -= kept[row]
            _add_row(rows, row, correction * ((importance[row] if len(importance) else 1.0) / batch_size), g)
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
