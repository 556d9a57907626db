"""Sparse rows in the form that the engines take."""

import math

import numpy as np
from scipy import sparse

from tasks import limits
from tasks.errors import InputError

_BLOCK_CELLS = 2**19  # of a dense array, converted at a time


def csr(values: np.ndarray, columns: np.ndarray, starts: np.ndarray, width: int) -> sparse.csr_array:
    """Return a CSR array with the types that the engines expect, sharing memory with the arguments where it can.

    `values`, `columns` and `starts` are SciPy's `data`, `indices` and `indptr`. The engines, which run the training,
    expect float64 values and int32 indices.
    """
    parts = (
        values.astype(np.float64, copy=False),
        columns.astype(np.int32, copy=False),
        starts.astype(np.int32, copy=False),
    )
    return sparse.csr_array(parts, shape=(len(starts) - 1, width))


def row_starts(counts: np.ndarray) -> np.ndarray:
    """Return a CSR array's `indptr`, from the number of entries in each row."""
    return np.concatenate([[0], np.cumsum(counts, dtype=np.int64)])


def check_size(name: str, width: int, nonzeros: int) -> None:
    """Raise InputError if the data called `name` has more features or non-zeros than the limits allow."""
    if width > limits.MAX_FEATURES or nonzeros > limits.MAX_NONZEROS:
        raise InputError(
            f"{name} is above the limit of {limits.MAX_FEATURES:,} features or {limits.MAX_NONZEROS:,} "
            "non-zeros. Use a part of it."
        )


def to_csr(dense: np.ndarray, divisor: float = 1.0) -> sparse.csr_array:
    """Return the rows of a dense array, flattened and divided by `divisor`, as a CSR array.

    Only one block of rows is converted at a time, so little memory is needed beyond that of the result.
    """
    width = math.prod(dense.shape[1:])
    flat = dense.reshape(len(dense), width)
    nonzeros = int(np.count_nonzero(flat))
    check_size("The data", width, nonzeros)
    values = np.empty(nonzeros)
    columns = np.empty(nonzeros, np.int32)
    counts = np.empty(len(flat), np.int64)
    block_rows = max(1, _BLOCK_CELLS // max(1, width))
    column_of_cell = np.tile(np.arange(width, dtype=np.int32), min(block_rows, len(flat)))
    filled = 0
    for start in range(0, len(flat), block_rows):
        block = flat[start : start + block_rows]
        cells = np.flatnonzero(block != 0)
        np.divide(block.ravel()[cells], divisor, out=values[filled : filled + len(cells)])
        columns[filled : filled + len(cells)] = column_of_cell[cells]
        # `cells` are sorted positions in the flattened block, in which a new row begins at each multiple of `width`.
        counts[start : start + block_rows] = np.diff(np.searchsorted(cells, np.arange(len(block) + 1) * width))
        filled += len(cells)
    return csr(values, columns, row_starts(counts), width)


def with_intercept(rows: sparse.csr_array) -> sparse.csr_array:
    """Return the rows with a last column of ones."""
    return side_by_side([rows, to_csr(np.ones((rows.shape[0], 1)))])


def side_by_side(parts: list[sparse.csr_array]) -> sparse.csr_array:
    """Join CSR arrays that have the same rows into one with the columns of all."""
    check_size("The data", sum(part.shape[1] for part in parts), sum(part.nnz for part in parts))
    joined = sparse.hstack(parts, format="csr")
    return csr(joined.data, joined.indices, joined.indptr, joined.shape[1])
