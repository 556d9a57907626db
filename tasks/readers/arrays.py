"""Conversion of arrays into rows and labels, whether they come from Python or from an npz file."""

import math
from typing import Any

import numpy as np
from scipy import sparse

from tasks.csr import check_size, csr
from tasks.errors import InputError
from tasks.options.data import DataOptions
from tasks.readers.raw_data import RawSplit, select_usable_rows

_MAX_CHANNELS = 4  # of an image
_MISSING_LABELS = ("", "nan", "inf", "-inf", "<NA>", "NaT")


def array_rows(name: str, raw: Any, raw_labels: Any, options: DataOptions) -> RawSplit:
    """Return a split made of a user's features and labels, with missing values treated as `task.missing` says.

    `name` is what messages call the data, such as "X".
    """
    features, notes = _as_features(name, raw, options)
    if not features.shape[0]:
        raise InputError(f"{name} has no rows. Check that it is the right data.")
    labels = as_labels(name, raw_labels, features.shape[0])

    unlabelled = _find_missing_labels(labels)
    if unlabelled.any() and options.missing == "error":
        raise InputError(
            f"{name}, row {unlabelled.argmax() + 1}: the label is missing or infinite. "
            "Give the label, or set task.missing=drop."
        )
    incomplete = np.zeros(len(labels), bool)
    if features.ndim == 2:
        incomplete[incomplete_rows(features)] = True
    _check_missing_features(name, incomplete, options.missing, sparse.issparse(features))

    is_kept, missing_notes = select_usable_rows(name, unlabelled, incomplete, options.missing)
    if not is_kept.all():
        features = features[np.flatnonzero(is_kept)]
        labels = labels[is_kept]
    return RawSplit(
        name=name,
        features=features,
        labels=labels,
        notes=(*notes, *missing_notes),
        has_missing_features=bool(incomplete[is_kept].any()),
        dropped=int((~is_kept).sum()),
        source_rows=np.flatnonzero(is_kept),
    )


def as_matrix(name: str, raw: Any) -> Any:
    """Return a float64 copy of the rows: a canonical CSR array if they are sparse, otherwise a 2-D array."""
    try:
        array: Any = raw if sparse.issparse(raw) else np.asarray(raw)
        if array.dtype.kind not in "biufO":
            raise TypeError(f"its type is {array.dtype}")
        if array.ndim != 2:
            raise TypeError(f"its shape is {array.shape}")
        matrix = array.astype(np.float64)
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
    """Return a uint8 copy of the images, or raise an InputError unless they hold whole numbers from 0 to 255."""
    images = np.asarray(raw)
    if _holds_raw_pixels(images):
        return images.astype(np.uint8, order="C")
    raise InputError(f"{name} must hold raw pixel values: whole numbers from 0 to 255, not scaled ones.")


def as_labels(name: str, raw: Any, rows: int) -> np.ndarray:
    """Return the labels as a 1-D array, with bytes decoded to text, after checking that there is one for each row."""
    labels = np.asarray(raw)
    if labels.shape not in ((rows,), (rows, 1)):
        raise InputError(f"{name} has {rows:,} rows, but labels of shape {labels.shape}. Give one label per row.")
    if labels.dtype.kind == "S":
        return np.char.decode(labels.ravel(), errors="replace")
    return labels.ravel()


def incomplete_rows(matrix: Any) -> np.ndarray:
    """Return the indices of the rows of a dense or CSR matrix that hold a missing or infinite value."""
    if sparse.issparse(matrix):
        entries = np.flatnonzero(~np.isfinite(matrix.data))
        return np.unique(np.searchsorted(matrix.indptr, entries, side="right") - 1)
    return np.flatnonzero(~np.isfinite(matrix).all(axis=1))


def _as_features(name: str, raw: Any, options: DataOptions) -> tuple[Any, list[str]]:
    """Return the features as a matrix, as images or as one tensor for each row, and notes for the user.

    Rows with several axes are treated as images if they hold whole numbers from 0 to 255. Otherwise they keep their
    shape for a user's module (`task.model=custom`), and are flattened for any other model.
    """
    if getattr(raw, "ndim", 2) <= 2 or sparse.issparse(raw):
        return as_matrix(name, raw), []
    array = np.asarray(raw)
    is_numeric = array.dtype.kind in "biuf"
    if not is_numeric or (array.ndim <= 4 and _holds_raw_pixels(array)):
        return _as_channels_first_images(name, array)  # this raises the error for non-numeric data
    if getattr(options, "model", None) != "custom":
        return as_matrix(name, array.reshape(len(array), math.prod(array.shape[1:]))), []
    if not np.isfinite(array).all():
        raise InputError(f"{name} has a value that is missing or infinite. Correct it.")
    return array.astype(np.float32 if array.dtype.kind == "f" else np.int64), []


def _as_channels_first_images(name: str, array: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Return uint8 images with the axes [row, channel, y, x], and a note if their channels had to be moved."""
    images = array[:, None] if array.ndim == 3 else array
    notes = []
    # The channels come last if only the last axis is short enough to hold them.
    if images.shape[3] <= _MAX_CHANNELS < images.shape[1]:
        images = np.moveaxis(images, 3, 1)
        notes.append(f"{name}: the images' last axis is taken as their channels.")
    return as_images(name, images), notes


def _holds_raw_pixels(array: np.ndarray) -> bool:
    """Return whether all values are whole numbers from 0 to 255."""
    if array.dtype == np.uint8:
        return True
    with np.errstate(invalid="ignore"):
        return array.dtype.kind in "biuf" and np.array_equal(array.astype(np.uint8), array)


def _find_missing_labels(labels: np.ndarray) -> np.ndarray:
    """Return a mask of the labels that are missing or infinite."""
    if labels.dtype.kind in "biuf":
        return ~np.isfinite(labels)
    return np.array([label is None or str(label).strip() in _MISSING_LABELS for label in labels.tolist()])


def _check_missing_features(name: str, incomplete: np.ndarray, missing_rule: str | None, is_sparse: bool) -> None:
    """Raise an InputError if `missing_rule`, which is `task.missing`, cannot deal with the `incomplete` rows.

    By default missing values are filled in, which is not done for sparse data.
    """
    if missing_rule == "fill" and is_sparse:
        raise InputError("task.missing=fill does not apply to sparse data. Use task.missing=drop.")
    is_refused = missing_rule == "error" or (missing_rule is None and is_sparse)
    if incomplete.any() and is_refused:
        other_rules = "drop" if is_sparse else "drop or fill"
        raise InputError(
            f"{name}, row {incomplete.argmax() + 1}: a value is missing or infinite. "
            f"Correct it, or set task.missing={other_rules}."
        )
