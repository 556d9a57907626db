"""Checks and conversions for features that come as arrays."""

import math
from typing import Any

import numpy as np
from scipy import sparse

from tasks import limits
from tasks.errors import InputError
from tasks.rows import csr, row_starts

_BLOCK_CELLS = 2**19


def check_size(name: str, width: int, nonzeros: int) -> None:
    if width > limits.MAX_FEATURES or nonzeros > limits.MAX_NONZEROS:
        raise InputError(
            f"{name} is above the limit of {limits.MAX_FEATURES:,} features or {limits.MAX_NONZEROS:,} "
            "non-zeros. Use a part of it."
        )


def as_matrix(name: str, raw: Any) -> Any:
    """A float64 copy of the caller's rows: canonical CSR if they are sparse, else a 2-D array."""
    try:
        given: Any = raw if sparse.issparse(raw) else np.asarray(raw)
        if given.dtype.kind not in "biufO":
            raise TypeError(f"its type is {given.dtype}")
        if given.ndim != 2:
            raise TypeError(f"its shape is {given.shape}")
        matrix = given.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not a matrix of numbers ({error}). Give one row per sample.") from None
    if not sparse.issparse(matrix):
        return matrix
    check_size(name, matrix.shape[1], matrix.nnz)
    matrix = matrix.tocsr()
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return csr(matrix.data, matrix.indices, matrix.indptr, matrix.shape[1])


def as_images(name: str, raw: Any) -> np.ndarray:
    """A uint8 copy of images that hold whole pixel values."""
    given = np.asarray(raw)
    if given.dtype.kind in "biuf":
        with np.errstate(invalid="ignore"):
            images = given.astype(np.uint8, order="C")
        if given.dtype == np.uint8 or np.array_equal(images, given):
            return images
    raise InputError(f"{name} must hold raw pixel values: whole numbers from 0 to 255, not scaled ones.")


def incomplete_rows(matrix: Any) -> np.ndarray:
    """The rows that hold a missing or infinite value."""
    if sparse.issparse(matrix):
        entries = np.flatnonzero(~np.isfinite(matrix.data))
        return np.unique(np.searchsorted(matrix.indptr, entries, side="right") - 1)
    return np.flatnonzero(~np.isfinite(matrix).all(axis=1))


def to_csr(dense: np.ndarray, divisor: float = 1.0) -> sparse.csr_array:
    """Flattened rows over `divisor`, made a block at a time so that only the result takes memory."""
    width = math.prod(dense.shape[1:])
    flat = dense.reshape(len(dense), width)
    total = int(np.count_nonzero(flat))
    check_size("The data", width, total)
    values, columns, counts = np.empty(total), np.empty(total, np.int32), np.empty(len(flat), np.int64)
    step = max(1, _BLOCK_CELLS // max(1, width))
    column_of_cell = np.tile(np.arange(width, dtype=np.int32), min(step, len(flat)))
    done = 0
    for row in range(0, len(flat), step):
        block = flat[row : row + step]
        cells = np.flatnonzero(block != 0)
        np.divide(block.ravel()[cells], divisor, out=values[done : done + len(cells)])
        columns[done : done + len(cells)] = column_of_cell[cells]
        counts[row : row + step] = np.diff(np.searchsorted(cells, np.arange(len(block) + 1) * width))
        done += len(cells)
    return csr(values, columns, row_starts(counts), width)


def side_by_side(parts: list[sparse.csr_array]) -> sparse.csr_array:
    check_size("The data", sum(part.shape[1] for part in parts), sum(part.nnz for part in parts))
    joined = sparse.hstack(parts, format="csr")
    return csr(joined.data, joined.indices, joined.indptr, joined.shape[1])
