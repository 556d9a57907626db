"""Bringing columns to one scale. Dividing keeps a column's zeros, and centring fills them."""

import numpy as np
from scipy import sparse

from tasks.csr import csr, to_csr

_LEAST_SPREAD = 1e-12  # of a column whose largest size is 1


def largest_sizes(rows: sparse.csr_array) -> np.ndarray:
    """Of each column; 1 for an empty one."""
    largest = np.zeros(rows.shape[1])
    np.maximum.at(largest, rows.indices, np.abs(rows.data))
    return np.where(largest > 0, largest, 1.0)


def divided(rows: sparse.csr_array, divisors: np.ndarray) -> sparse.csr_array:
    return csr(rows.data / divisors[rows.indices], rows.indices, rows.indptr, rows.shape[1])


def mean_and_spread(values: np.ndarray, weights: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Along the first axis. What is constant has the spread 1."""
    if not len(values):
        return np.zeros(values.shape[1:]), np.ones(values.shape[1:])
    # A power of two divides exactly, and keeps the squares from overflowing.
    unit = np.ldexp(1.0, np.frexp(np.abs(values).max(axis=0))[1] - 1)
    small = values / unit
    is_constant = values.min(axis=0) == values.max(axis=0)
    centre = np.average(small, axis=0, weights=weights)
    variance = small.var(axis=0) if weights is None else np.average((small - centre) ** 2, axis=0, weights=weights)
    mean = centre * unit
    spread = np.sqrt(variance) * unit
    return np.where(is_constant, values[0], mean), np.where(is_constant, 1.0, spread)


def scaled_by_column(
    rows: sparse.csr_array, centre: bool, weights: np.ndarray | None = None
) -> tuple[sparse.csr_array, np.ndarray, np.ndarray]:
    """(rows − shift)/divisor, with the two. Only columns that are mostly non-zero are centred."""
    (count, width) = rows.shape
    columns = rows.indices
    shift = np.zeros(width)
    divisor = largest_sizes(rows)
    scaled = divided(rows, divisor)
    varies = np.bincount(columns, np.abs(scaled.data) < 1, width) > 0
    of_entries = None if weights is None else np.repeat(weights / weights.mean(), np.diff(rows.indptr))
    full = np.flatnonzero(varies & (np.bincount(columns, of_entries, width) > count / 2))
    if centre and len(full):
        block = scaled[:, full].toarray()
        mean, spread = mean_and_spread(block, weights)
        spread = np.maximum(spread, _LEAST_SPREAD)
        shift[full] = mean * divisor[full]
        divisor[full] = spread * divisor[full]
        scaled.data[np.isin(columns, full)] = 0
        standard = to_csr((block - mean) / spread)
        scaled = scaled + csr(standard.data, full[standard.indices], standard.indptr, width)
    return csr(scaled.data, scaled.indices, scaled.indptr, width), shift, divisor
