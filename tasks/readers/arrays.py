"""Rows from arrays, whether they come from Python or from an npz file."""

import math
from typing import Any

import numpy as np
from scipy import sparse

from tasks.csr import check_size, csr
from tasks.errors import InputError
from tasks.options.data import DataOptions
from tasks.readers.raw_data import RawSplit, sort_out_missing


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
    if _has_pixels(given):
        return given.astype(np.uint8, order="C")
    raise InputError(f"{name} must hold raw pixel values: whole numbers from 0 to 255, not scaled ones.")


def incomplete_rows(matrix: Any) -> np.ndarray:
    """The rows that hold a missing or infinite value."""
    if sparse.issparse(matrix):
        entries = np.flatnonzero(~np.isfinite(matrix.data))
        return np.unique(np.searchsorted(matrix.indptr, entries, side="right") - 1)
    return np.flatnonzero(~np.isfinite(matrix).all(axis=1))


def as_labels(name: str, raw: Any, rows: int) -> np.ndarray:
    labels = np.asarray(raw)
    if labels.shape not in ((rows,), (rows, 1)):
        raise InputError(f"{name} has {rows:,} rows, but labels of shape {labels.shape}. Give one label per row.")
    return np.char.decode(labels.ravel(), errors="replace") if labels.dtype.kind == "S" else labels.ravel()


def _has_pixels(given: np.ndarray) -> bool:
    with np.errstate(invalid="ignore"):
        return given.dtype == np.uint8 or (given.dtype.kind in "biuf" and np.array_equal(given.astype(np.uint8), given))


def array_rows(name: str, raw: Any, raw_labels: Any, options: DataOptions) -> RawSplit:
    """Rows of several axes that are not raw pixels reach a user's own module as they are, and any other model flat."""
    notes = []
    missing = options.missing
    has_axes = getattr(raw, "ndim", 2) > 2 and not sparse.issparse(raw)
    raw = np.asarray(raw) if has_axes else raw
    if has_axes and raw.dtype.kind in "biuf" and not (raw.ndim <= 4 and _has_pixels(raw)):
        if getattr(options, "model", None) != "custom":
            features = as_matrix(name, raw.reshape(len(raw), math.prod(raw.shape[1:])))
        elif np.isfinite(raw).all():
            features = raw.astype(np.float32 if raw.dtype.kind == "f" else np.int64)
        else:
            raise InputError(f"{name} has a value that is missing or infinite. Correct it.")
    elif has_axes:
        images = raw[:, None] if raw.ndim == 3 else raw
        if images.shape[3] <= 4 < images.shape[1]:
            images = np.moveaxis(images, 3, 1)
            notes.append(f"{name}: the images' last axis is taken as their channels.")
        features = as_images(name, images)
    else:
        features = as_matrix(name, raw)
    if not features.shape[0]:
        raise InputError(f"{name} has no rows. Check that it is the right data.")
    labels = as_labels(name, raw_labels, features.shape[0])

    unlabelled = _is_missing(labels)
    incomplete = np.zeros(len(labels), bool)
    if unlabelled.any() and missing == "error":
        raise InputError(
            f"{name}, row {unlabelled.argmax() + 1}: the label is missing or infinite. "
            "Give the label, or set task.missing=drop."
        )
    if features.ndim == 2:
        incomplete[incomplete_rows(features)] = True
    if missing == "fill" and sparse.issparse(features):
        raise InputError("task.missing=fill does not apply to sparse data. Use task.missing=drop.")
    if incomplete.any() and (missing == "error" or (missing is None and sparse.issparse(features))):
        raise InputError(
            f"{name}, row {incomplete.argmax() + 1}: a value is missing or infinite. "
            f"Correct it, or set task.missing=drop{'' if sparse.issparse(features) else ' or fill'}."
        )
    stays, said = sort_out_missing(name, unlabelled, incomplete, missing)
    if not stays.all():
        features = features[np.flatnonzero(stays)]
        labels = labels[stays]
    has_gaps = bool(incomplete[stays].any())
    dropped = int((~stays).sum())
    return RawSplit(name, features, labels, (*notes, *said), has_gaps=has_gaps, dropped=dropped)


def _is_missing(labels: np.ndarray) -> np.ndarray:
    if labels.dtype.kind in "biuf":
        return ~np.isfinite(labels)
    blanks = ("", "nan", "inf", "-inf", "<NA>", "NaT")
    return np.array([label is None or str(label).strip() in blanks for label in labels.tolist()])
