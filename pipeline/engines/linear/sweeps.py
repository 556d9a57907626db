"""The linear engine's kernels that evaluate losses and gradients, mostly by a sweep over all rows.

Weights are laid out [feature, lane], so each non-zero is one vector operation. Kernels cannot allocate, so they write
their results, one value for each lane, into arrays that they are given. `parameter` is that of the loss.
"""

from typing import Any

import numpy as np

from pipeline.engines.linear.sparse_rows import SUM_BLOCK, SparseRows, add_block, add_row, dot, prefetch_row, weighted
from pipeline.engines.simd import inline, kernel, splat, vectors
from tasks.arithmetic import fma
from tasks.losses import Loss

Array = np.ndarray
Width = tuple[int, ...]  # its length is the number of lanes; see `simd.width_of`

DENSE = (0,) * 8  # the width of dense loops; features are padded to a multiple of it


@inline
def _block_sum(rows: SparseRows, start: int, count: int, losses: Any) -> Any:
    """Return the weighted sum of the losses of `count` rows from `start`. `losses[0]` belongs to row `start`."""
    total = splat(0.0, losses[0])
    for index in range(count):
        total += weighted(rows.weights, start + index, losses[index])
    return total


@kernel
def mean_loss(
    rows: SparseRows, loss: Loss, parameter: float, weights: Array, block: Array, out: Array, width: Width
) -> None:
    """Write each lane's mean loss over all rows to `out`.

    `block` is scratch space for SUM_BLOCK rows. The loss function is applied to it as a flat array, so that even a
    single trial fills whole vectors.

    A lane is one position of a SIMD vector, and holds one trial, or one class of a multiclass trial. `parameter` is the
    loss's own, such as its smoothing.
    """
    x = vectors(weights, width)
    labels = rows.labels
    order = rows.order
    by_row = vectors(block, width)
    flat = vectors(block, DENSE)
    total = splat(0.0, x[0])
    for start in range(0, len(labels), SUM_BLOCK):
        count = min(SUM_BLOCK, len(labels) - start)
        for index in range(count):
            row = order[np.uint32(start + index)]
            by_row[row - start] = loss.argument(dot(rows, row, x), labels[row], parameter)
        for index in range(-(-count * len(width) // len(DENSE))):
            flat[index] = loss.value(flat[index], parameter)
        total += _block_sum(rows, start, count, by_row)
    vectors(out, width)[0] = total / len(labels)


@kernel
def squared_norm(weights: Array, out: Array, width: Width) -> None:
    """Write each lane's squared norm of `weights` to `out`."""
    x = vectors(weights, width)
    total = splat(0.0, x[0])
    for feature in range(len(weights)):
        total = fma(x[feature], x[feature], total)
    vectors(out, width)[0] = total


@kernel
def score(
    rows: SparseRows, loss: Loss, parameter: float, weights: Array, mean: Array, accuracy: Array, width: Width
) -> None:
    """Write each lane's mean loss over all rows to `mean`, and its share of correct predictions to `accuracy`.

    A lane is one position of a SIMD vector, and holds one trial, or one class of a multiclass trial. `parameter` is the
    loss's own, such as its smoothing.
    """
    x = vectors(weights, width)
    labels = rows.labels
    correct = total = splat(0.0, x[0])
    for row in range(len(labels)):
        product = dot(rows, row, x)
        total += weighted(rows.weights, row, loss.value(loss.argument(product, labels[row], parameter), parameter))
        correct += loss.is_right(product, labels[row], parameter)
    vectors(mean, width)[0] = total / len(labels)
    vectors(accuracy, width)[0] = correct / len(labels)


@kernel
def loss_gradient(
    rows: SparseRows,
    loss: Loss,
    parameter: float,
    weights: Array,
    slopes: Array,
    gradient: Array,
    block: Array,
    mean: Array,
    width: Width,
) -> None:
    """Write the mean loss's gradient, without λx, to `gradient`, and each row's slope to `slopes`.

    `slopes` is [row, lane], padded like the features, and `block` is scratch space for SUM_BLOCK rows. Unless `mean` is
    empty, it receives the mean loss, which takes little more work.

    A row's slope is the derivative of its loss by its score, so the row's gradient is the slope times the row.
    `loss.argument` turns a score and a label into the one number on which the loss depends, such as the margin.
    """
    x = vectors(weights, width)
    row_slopes = vectors(slopes, width)
    total = vectors(gradient, width)
    labels = rows.labels
    order = rows.order
    flat = vectors(slopes, DENSE)
    losses = vectors(block, width)
    flat_losses = vectors(block, DENSE)
    summed = splat(0.0, x[0])
    for feature in range(len(gradient)):
        total[feature] = 0.0
    # Three short loops let the processor overlap rows; one long one would wait on each row's exponential.
    for start in range(0, len(labels), SUM_BLOCK):
        stop = min(start + SUM_BLOCK, len(labels))
        for position in range(np.uint32(start), np.uint32(stop)):
            row = order[position]
            row_slopes[row] = loss.argument(dot(rows, row, x), labels[row], parameter)
        first = start * len(width) // len(DENSE)
        for index in range(first, -(-stop * len(width) // len(DENSE))):
            argument = flat[index]
            flat[index] = loss.slope(argument, parameter)
            if len(mean):
                flat_losses[index - first] = loss.value(argument, parameter)
        if len(mean):
            summed += _block_sum(rows, start, stop - start, losses)
        for row in range(np.uint32(start), np.uint32(stop)):
            row_slopes[row] = weighted(rows.weights, row, loss.by_score(row_slopes[row], labels[row]))
        if len(width) == 1 and len(rows.owners):
            add_block(rows, start, stop, row_slopes, 1 / len(labels), total)
            continue
        for row in range(np.uint32(start), np.uint32(stop)):
            if row + SUM_BLOCK < len(labels):
                prefetch_row(rows, row + SUM_BLOCK)  # load the next block while this one is in the cache
            add_row(rows, row, row_slopes[row] * (1 / len(labels)), total)
    if len(mean):
        vectors(mean, width)[0] = summed / len(labels)


@kernel
def batch_loss(
    rows: SparseRows, loss: Loss, parameter: float, weights: Array, batch: Array, out: Array, width: Width
) -> None:
    """Write each lane's mean loss over the rows in `batch` to `out`.

    A lane is one position of a SIMD vector, and holds one trial, or one class of a multiclass trial. `parameter` is the
    loss's own, such as its smoothing.
    """
    x = vectors(weights, width)
    total = splat(0.0, x[0])
    for row in batch:
        argument = loss.argument(dot(rows, row, x), rows.labels[row], parameter)
        total += weighted(rows.weights, row, loss.value(argument, parameter))
    vectors(out, width)[0] = total / len(batch)


@kernel
def add_batch_gradient(
    rows: SparseRows, loss: Loss, parameter: float, weights: Array, batch: Array, gradient: Array, width: Width
) -> None:
    """Add the gradient of the mean loss over the rows in `batch`, without λx, to `gradient`."""
    x = vectors(weights, width)
    total = vectors(gradient, width)
    for row in batch:
        label = rows.labels[row]
        slope = loss.by_score(loss.slope(loss.argument(dot(rows, row, x), label, parameter), parameter), label)
        add_row(rows, row, weighted(rows.weights, row, slope) * (1 / len(batch)), total)
