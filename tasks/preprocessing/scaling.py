"""The scaling of columns. Dividing keeps a sparse column's zeros, and centring fills them in."""

import numpy as np
from scipy import sparse

from tasks.csr import csr, to_csr

_MIN_STD = 1e-12  # of a column whose largest magnitude is 1


def largest_magnitudes(rows: sparse.csr_array) -> np.ndarray:
    """Return the largest absolute value in each column, or 1 for a column of zeros."""
    largest = np.zeros(rows.shape[1])
    np.maximum.at(largest, rows.indices, np.abs(rows.data))
    return np.where(largest > 0, largest, 1.0)


def divide_columns(rows: sparse.csr_array, divisors: np.ndarray) -> sparse.csr_array:
    """Return the rows with each column divided by its divisor."""
    return csr(rows.data / divisors[rows.indices], rows.indices, rows.indptr, rows.shape[1])


def mean_and_std(values: np.ndarray, weights: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and standard deviation along the first axis, with a deviation of 1 for a constant column."""
    if not len(values):
        return np.zeros(values.shape[1:]), np.ones(values.shape[1:])
    # Divide each column by a power of two near its largest magnitude. That is exact, and avoids overflow in squares.
    unit = np.ldexp(1.0, np.frexp(np.abs(values).max(axis=0))[1] - 1)
    rescaled = values / unit
    is_constant = values.min(axis=0) == values.max(axis=0)
    centre = np.average(rescaled, axis=0, weights=weights)
    variance = (
        rescaled.var(axis=0) if weights is None else np.average((rescaled - centre) ** 2, axis=0, weights=weights)
    )
    mean = centre * unit
    std = np.sqrt(variance) * unit
    return np.where(is_constant, values[0], mean), np.where(is_constant, 1.0, std)


def scale_columns(
    rows: sparse.csr_array, centre: bool, weights: np.ndarray | None = None
) -> tuple[sparse.csr_array, np.ndarray, np.ndarray]:
    """Scale each column, and return (rows − shift)/divisor, the shift and the divisor.

    A column is divided by its largest magnitude. With `centre`, columns that vary and are mostly non-zero are
    standardised instead; centring the others would make the rows dense. `weights` are the rows' weights in those
    statistics.
    """
    count, width = rows.shape
    columns = rows.indices
    shift = np.zeros(width)
    divisor = largest_magnitudes(rows)
    scaled = divide_columns(rows, divisor)
    # After scaling, a column counts as varying if it stores a value other than ±1. A 0/1 indicator column does not.
    varies = np.bincount(columns, np.abs(scaled.data) < 1, width) > 0
    entry_weights = None if weights is None else np.repeat(weights / weights.mean(), np.diff(rows.indptr))
    dense_columns = np.flatnonzero(varies & (np.bincount(columns, entry_weights, width) > count / 2))
    if centre and len(dense_columns):
        block = scaled[:, dense_columns].toarray()
        mean, std = mean_and_std(block, weights)
        std = np.maximum(std, _MIN_STD)
        shift[dense_columns] = mean * divisor[dense_columns]
        divisor[dense_columns] = std * divisor[dense_columns]
        # Replace the dense columns by their standardised versions.
        scaled.data[np.isin(columns, dense_columns)] = 0
        standard = to_csr((block - mean) / std)
        scaled = scaled + csr(standard.data, dense_columns[standard.indices], standard.indptr, width)
    return csr(scaled.data, scaled.indices, scaled.indptr, width), shift, divisor
