"""The encoding of raw rows as features: fitted once on the training rows, and then applied to any rows.

`tasks.encoding_types` describes what an encoding holds.
"""

import math
from typing import Any, Literal

import numpy as np
from scipy import sparse

from tasks.csr import side_by_side, to_csr
from tasks.encoding_types import Encoding
from tasks.errors import InputError
from tasks.preprocessing import item_encoding
from tasks.preprocessing.scaling import divide_columns, largest_magnitudes, mean_and_std
from tasks.readers.arrays import as_images, as_matrix, incomplete_rows
from tasks.readers.raw_data import Form

VERSION = 1
_NAME = "The input"  # what messages call the rows that are given to a trained model


def input_columns(encoding: Encoding) -> list[tuple[str, Literal["number", "text"]]] | None:
    """Return the name and kind of each column that a raw row must have, or None if the data is not a table."""
    if encoding.get("form") != "table":
        return None
    return [(column["name"], column["kind"]) for column in encoding["columns"]]


def to_target_units(encoding: Encoding, predicted: Any) -> Any:
    """Undo the scaling of a regression's target on the model's predictions."""
    target = encoding.get("target")
    return predicted * target["divisor"] + target["shift"] if target else predicted


def input_width(encoding: Encoding) -> int:
    """Return the number of values in a raw row."""
    return math.prod(encoding["shape"])


def encode(encoding: Encoding, raw_rows: Any) -> Any:
    """Check raw rows, and convert them to features in the same way as the training rows were converted."""
    if encoding.get("version") != VERSION:
        raise InputError(
            f"This model's encoding has version {encoding.get('version')}, and only {VERSION} is known. "
            "Load it with the release that made it."
        )
    if encoding["form"] == "items":
        return item_encoding.conform(raw_rows, encoding["layout"])
    if encoding["form"] == "table":
        from tasks.preprocessing.table_encoding import conform

        return apply(encoding, conform(raw_rows, encoding))
    return apply(encoding, _conform_array(raw_rows, encoding))


def _conform_array(raw_rows: Any, encoding: Encoding) -> Any:
    """Check raw rows, and return them in the form of the training rows: images, a dense matrix or a sparse one."""
    form = encoding["form"]
    rows = _as_array(raw_rows, form)
    shape = tuple(encoding["shape"])
    has_channels_last = rows.ndim == 4 and shape == (rows.shape[3], *rows.shape[1:3])
    if has_channels_last and rows.shape[1:] != shape:
        rows = np.ascontiguousarray(np.moveaxis(rows, 3, 1))
    # A row may also lack the axis of a single channel, or be flattened.
    if shape not in (rows.shape[1:], (1, *rows.shape[1:])) and rows.shape[1:] != (input_width(encoding),):
        raise InputError(f"{_NAME} has the shape {rows.shape}. Give rows of the shape {shape}.")
    if form == "images":
        return rows.reshape(len(rows), *shape)

    if encoding["fill"] is None:
        incomplete = incomplete_rows(rows)
        if len(incomplete):
            raise InputError(f"{_NAME}, row {incomplete[0] + 1}: a value is missing or infinite. Correct it.")
    if form == "dense" and sparse.issparse(rows):
        return rows.toarray()  # the training rows were dense, and may have been centred
    if form == "sparse" and not sparse.issparse(rows):
        return to_csr(rows)
    return rows


def _as_array(raw_rows: Any, form: Form) -> Any:
    """Convert a DataFrame, an array or nested lists to images if `form` is "images", and else to a matrix."""
    if hasattr(raw_rows, "columns"):
        raw_rows = raw_rows.to_numpy()
        is_one_column_of_objects = raw_rows.shape[1:] == (1,) and raw_rows.dtype == object
        if is_one_column_of_objects and np.ndim(raw_rows[:1, 0].tolist()) > 1:  # each cell holds a whole row
            raw_rows = raw_rows[:, 0].tolist()
    if form == "images":
        return as_images(_NAME, raw_rows.toarray() if sparse.issparse(raw_rows) else raw_rows)
    if getattr(raw_rows, "ndim", 2) > 2:
        raw_rows = np.reshape(np.asarray(raw_rows), (len(raw_rows), -1))
    return as_matrix(_NAME, raw_rows)


def fit(rows: Any, form: Form, *, scale: bool, intercept: bool, fill: bool, pixel_max: float | None) -> Encoding:
    """Return an encoding, the JSON record of how raw rows become features, fitted to the training rows.

    Args:
        rows: the training rows.
        form: the kind of container that they are in, as in `RawSplit.form`.
        scale: standardise dense columns, and divide sparse ones by their largest magnitude, so that zeros stay.
        intercept: add a last feature of 1.
        fill: replace a missing number by its column's mean.
        pixel_max: flatten images and divide them by this. With None they stay images.
    """
    encoding: Encoding = {
        "version": VERSION,
        "form": form,
        "shape": list(rows.shape[1:]),
        "fill": None,
        "shift": None,
        "divisor": None,
        "intercept": intercept,
    }
    if form == "items":
        encoding["layout"] = item_encoding.layout_of(rows)
        return encoding
    if form == "images":
        encoding["pixel_max"] = pixel_max
        return encoding
    if form == "sparse":
        if scale:
            encoding["divisor"] = largest_magnitudes(rows).tolist()
        return encoding
    if form == "table":
        from tasks.preprocessing.table_encoding import describe_columns, number_matrix

        encoding["columns"] = describe_columns(rows)
        rows = number_matrix(rows)
    if scale or fill:
        moments = [mean_and_std(column[np.isfinite(column)]) for column in rows.T]
        means = [float(mean) for mean, _ in moments]
        if fill:
            encoding["fill"] = means
        if scale:
            encoding["shift"] = means
            encoding["divisor"] = [float(std) for _, std in moments]
    return encoding


def apply(encoding: Encoding, rows: Any) -> Any:
    """Convert rows to features as the fitted `encoding` says, assuming that they are in the training rows' form."""
    if encoding["form"] == "items":
        return rows
    if encoding["form"] == "images":
        if encoding["pixel_max"] is None:
            return rows
        parts = [to_csr(rows, encoding["pixel_max"])]
    elif encoding["form"] == "sparse":
        if encoding["divisor"] is not None:
            rows = divide_columns(rows, np.array(encoding["divisor"]))
        parts = [rows]
    elif encoding["form"] == "dense":
        parts = [_standardised(encoding, rows)]
    else:
        from tasks.preprocessing.table_encoding import number_matrix, one_hot

        parts = [_standardised(encoding, number_matrix(rows)), *one_hot(rows, encoding["columns"])]
    if encoding["intercept"]:
        parts.append(to_csr(np.ones((rows.shape[0], 1))))
    return parts[0] if len(parts) == 1 else side_by_side(parts)


def _standardised(encoding: Encoding, matrix: np.ndarray) -> sparse.csr_array:
    """Fill in missing values and standardise the columns, as far as the encoding asks, and return CSR rows."""
    if encoding["fill"] is not None:
        matrix = np.where(np.isfinite(matrix), matrix, encoding["fill"])
    if encoding["shift"] is not None:
        matrix = matrix - encoding["shift"]
        matrix /= encoding["divisor"]
    return to_csr(matrix)
