"""Compiled operations on one row of a CSR matrix, for weights that are laid out [feature, lane].

`x` and `y` are such weights, seen as one vector for each feature. An entry is the index of a non-zero in the
matrix. Indices are unsigned throughout, which spares Numba's test for negative ones.
"""

from typing import Any, NamedTuple

import numpy as np

from pipeline.engines.derived import once_per_object
from pipeline.engines.simd import inline, prefetch, splat, successor
from tasks.arithmetic import fma
from tasks.problem import Split

SUM_BLOCK = 256  # rows; summing in blocks keeps rounding near 1e-15 on millions of them
_ONE, _TWO, _THREE, _FOUR = np.arange(1, 5, dtype=np.uint64)
_LONG_ROW = np.uint64(40)  # non-zeros; on shorter rows, a second loop costs more in branch misses than it saves


class SparseRows(NamedTuple):
    """A split's CSR matrix and labels, as the kernels read them.

    On short rows, most of a sweep's time goes to mispredicting where a row ends. `order` and `owners` avoid that.
    """

    starts: np.ndarray  # each row's first entry, and the end of the last row (CSR's `indptr`)
    columns: np.ndarray  # each entry's feature
    values: Any  # each entry's value; None if all are 1, and the kernels then only add
    labels: np.ndarray  # each row's label or target
    weights: Any  # each row's weight in the loss; None if all are 1
    order: np.ndarray  # the rows of each block of SUM_BLOCK, sorted by length if rows are short
    owners: np.ndarray  # each entry's row within its block; empty unless rows are short


@once_per_object
def rows_of(split: Split) -> SparseRows:
    """Return a split in the form that the kernels read.

    The arrays are read-only views, so that the kernels see one type whether or not the caller's arrays are writable.
    """
    matrix = split.features
    starts, columns = (indices.view(f"u{indices.itemsize}") for indices in (matrix.indptr, matrix.indices))
    if matrix.shape[1] <= 2**16:
        columns = columns.astype(np.uint16)  # long rows are limited by memory bandwidth
    values = matrix.data.view()
    labels = split.labels.view()
    for array in (starts, columns, values, labels):
        array.flags.writeable = False
    is_binary = (values[:100] == 1).all() and (values == 1).all()  # the first test is a quick way out
    order = np.arange(len(labels))
    owners = np.empty(0, np.uint8)
    if matrix.nnz < _LONG_ROW * len(labels):
        # On short rows, the processor mispredicts where each row ends. Sorting each block's rows by length (`order`)
        # avoids that, and so does one loop over a block's entries, which needs each entry's row (`owners`).
        lengths = np.diff(matrix.indptr)
        owners = np.repeat((order % SUM_BLOCK).astype(np.uint8), lengths)
        order = np.argsort(order // SUM_BLOCK * SUM_BLOCK + np.minimum(lengths, SUM_BLOCK - 1), kind="stable")
    return SparseRows(
        starts=starts,
        columns=columns,
        values=None if is_binary else values,
        labels=labels,
        weights=split.weights,
        order=order.astype(np.uint32),
        owners=owners,
    )


@inline
def _value(values: Any, entry: int) -> float:
    """Return an entry's value, which is 1 if the matrix stores no values."""
    if values is None:
        return 1.0
    return values[entry]


@inline
def weighted(weights: Any, row: int, term: Any) -> Any:
    """Return `term` times the row's weight, if rows have weights."""
    if weights is None:
        return term
    return term * weights[row]


@inline
def _add_product(total: Any, rows: SparseRows, entry: Any, x: Any) -> Any:
    """Return `total` plus the matrix's non-zero at index `entry` times the weights x of its feature."""
    return fma(_value(rows.values, entry), x[rows.columns[entry]], total)


@inline
def _entry_range(rows: SparseRows, row: int) -> Any:
    """Return the start and the end of a row's non-zeros in the CSR arrays."""
    return np.uint64(rows.starts[row]), np.uint64(rows.starts[row + 1])


@inline
def dot(rows: SparseRows, row: int, x: Any) -> Any:
    """Return the row's dot product with x, in each lane.

    `x[feature]` is a SIMD vector, with one trial's or one class's weight in each lane. An entry is a non-zero of the
    row.
    """
    entry, stop = _entry_range(rows, row)
    total = splat(0.0, x[0])
    if stop - entry > _LONG_ROW:
        # Four partial sums, so that a product need not wait for the one before.
        second = third = fourth = total
        while entry + _FOUR <= stop:
            total = _add_product(total, rows, entry, x)
            second = _add_product(second, rows, entry + _ONE, x)
            third = _add_product(third, rows, entry + _TWO, x)
            fourth = _add_product(fourth, rows, entry + _THREE, x)
            entry += _FOUR
        total = (total + second) + (third + fourth)
    while entry < stop:
        total = _add_product(total, rows, entry, x)
        entry = successor(entry)
    return total


@inline
def two_dots(rows: SparseRows, row: int, x: Any, y: Any) -> Any:
    """Return the row's dot products with x and with y, reading the row once."""
    entry, stop = _entry_range(rows, row)
    with_x = with_y = splat(0.0, x[0])
    # A long row is unrolled, with two partial sums each. On a short row, that costs more than it saves.
    if stop - entry > _LONG_ROW:
        odd_x = odd_y = with_x
        while entry + _FOUR <= stop:
            for even in (entry, entry + _TWO):
                with_x = _add_product(with_x, rows, even, x)
                with_y = _add_product(with_y, rows, even, y)
                odd_x = _add_product(odd_x, rows, even + _ONE, x)
                odd_y = _add_product(odd_y, rows, even + _ONE, y)
            entry += _FOUR
        with_x = with_x + odd_x
        with_y = with_y + odd_y
    while entry < stop:
        with_x = _add_product(with_x, rows, entry, x)
        with_y = _add_product(with_y, rows, entry, y)
        entry = successor(entry)
    return with_x, with_y


@inline
def add_row(rows: SparseRows, row: int, factor: Any, x: Any) -> None:
    """Add `factor` times the row to x, in place. `factor` has a value for each lane."""
    columns = rows.columns
    values = rows.values
    entry, stop = _entry_range(rows, row)
    # A long row is unrolled by four. On a short row, the extra branches cost more than that saves.
    if stop - entry > _LONG_ROW:
        while entry + _FOUR <= stop:
            for unrolled in (entry, entry + _ONE, entry + _TWO, entry + _THREE):
                column = columns[unrolled]
                x[column] = fma(_value(values, unrolled), factor, x[column])
            entry += _FOUR
    while entry < stop:
        column = columns[entry]
        x[column] = fma(_value(values, entry), factor, x[column])
        entry = successor(entry)


@inline
def add_row_to_two(rows: SparseRows, row: int, factor: Any, x: Any, other_factor: Any, y: Any) -> None:
    """Add `factor` times the row to x, and `other_factor` times the row to y, reading the row once."""
    entry, stop = _entry_range(rows, row)
    while entry < stop:
        column = rows.columns[entry]
        value = _value(rows.values, entry)
        x[column] = fma(value, factor, x[column])
        y[column] = fma(value, other_factor, y[column])
        entry = successor(entry)


@inline
def add_block(rows: SparseRows, start: int, stop: int, factors: Any, share: float, x: Any) -> None:
    """Add `factors[row] * share` times each row from `start` to `stop` to x, in one loop over their entries.

    The rows must be one block of SUM_BLOCK rows, because `rows.owners` gives each entry's row within its block.
    """
    for entry in range(np.uint64(rows.starts[start]), np.uint64(rows.starts[stop])):
        column = rows.columns[entry]
        x[column] = fma(_value(rows.values, entry), factors[start + rows.owners[entry]] * share, x[column])


@inline
def _prefetch_values(values: Any, first: int, count: int) -> None:
    """Start loading `count` values from entry `first` into the cache, if the matrix stores values."""
    if values is not None:
        for offset in range(0, count, 8):
            prefetch(values, first + offset)


@inline
def prefetch_row(rows: SparseRows, row: int) -> None:
    """Start loading a row's columns and values into the cache.

    A cache line holds 8 values, and 16 columns or more. Short rows skip the loop, whose end is hard to predict.
    """
    starts = rows.starts
    columns = rows.columns
    values = rows.values
    first = starts[row]
    prefetch(columns, first)
    prefetch(columns, first + 16)
    _prefetch_values(values, first, 24)
    for entry in range(first + 24, starts[row + 1], 16):
        prefetch(columns, entry + 8)
        _prefetch_values(values, entry, 16)
