"""How raw rows become features: fitted once on the training rows, kept as plain JSON, applied to any rows.

version, form   the form is that of the training rows: table, dense, sparse, images or items
layout          items, which reach a module as they are: the type and shape of each member
shape           of one raw row
columns         tables: each one's name and kind, and a text column's categories
pixel_max       images: what pixels are divided by when they are flattened; null if they stay images
fill            per number column, what replaces a missing value; null if that is an error
shift, divisor  per number column; null for none
intercept       whether a last feature of 1 is added
target          a regression: the shift and divisor of the target
decimal         tables: the decimal mark, if it was a guess
missing_values  tables: the codes for a missing value, if any were given
"""

import math
from typing import Any, Literal

import numpy as np
from scipy import sparse

from tasks.csr import side_by_side, to_csr
from tasks.errors import InputError
from tasks.preprocessing import item_encoding
from tasks.preprocessing.scaling import divided, largest_sizes, mean_and_spread
from tasks.readers.arrays import as_images, as_matrix, incomplete_rows
from tasks.readers.raw_data import Form

VERSION = 1
Encoding = dict[str, Any]
_NAME = "The input"


def input_columns(encoding: Encoding) -> list[tuple[str, Literal["number", "text"]]] | None:
    """The columns that a raw row must have, or None if rows are a plain array."""
    if encoding.get("form") != "table":
        return None
    return [(column["name"], column["kind"]) for column in encoding["columns"]]


def in_own_units(encoding: Encoding, predicted: Any) -> Any:
    target = encoding.get("target")
    return predicted * target["divisor"] + target["shift"] if target else predicted


def input_width(encoding: Encoding) -> int:
    """The number of values in a raw row."""
    return math.prod(encoding["shape"])


def encode(encoding: Encoding, raw_rows: Any) -> Any:
    """The features that training saw, or would have seen, for these rows."""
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
    rows: Any
    if hasattr(raw_rows, "columns"):
        raw_rows = raw_rows.to_numpy()
        if raw_rows.shape[1:] == (1,) and raw_rows.dtype == object:  # each cell may hold a whole row
            raw_rows = raw_rows[:, 0].tolist() if np.ndim(raw_rows[:1, 0].tolist()) > 1 else raw_rows
    if encoding["form"] == "images":
        rows = as_images(_NAME, raw_rows.toarray() if sparse.issparse(raw_rows) else raw_rows)
    else:
        is_flat = getattr(raw_rows, "ndim", 2) <= 2
        rows = as_matrix(_NAME, raw_rows if is_flat else np.reshape(np.asarray(raw_rows), (len(raw_rows), -1)))
    shape = tuple(encoding["shape"])
    if rows.ndim == 4 and rows.shape[1:] != shape == (rows.shape[3], *rows.shape[1:3]):
        rows = np.ascontiguousarray(np.moveaxis(rows, 3, 1))
    if shape not in (rows.shape[1:], (1, *rows.shape[1:])) and rows.shape[1:] != (input_width(encoding),):
        raise InputError(f"{_NAME} has the shape {rows.shape}. Give rows of the shape {shape}.")
    if encoding["form"] == "images":
        return apply(encoding, rows.reshape(len(rows), *shape))
    if encoding["fill"] is None and len(incomplete := incomplete_rows(rows)):
        raise InputError(f"{_NAME}, row {incomplete[0] + 1}: a value is missing or infinite. Correct it.")
    if encoding["form"] == "dense" and sparse.issparse(rows):
        rows = rows.toarray()  # the training rows were dense, and may have been centred
    elif encoding["form"] == "sparse" and not sparse.issparse(rows):
        rows = to_csr(rows)
    return apply(encoding, rows)


def fit(rows: Any, form: Form, *, scale: bool, intercept: bool, fill: bool, pixel_max: float | None) -> Encoding:
    """Dense numbers are standardised. Sparse ones are divided by their largest size, so that zeros stay."""
    encoding: Encoding = {"version": VERSION, "form": form, "shape": list(rows.shape[1:])}
    encoding |= {"fill": None, "shift": None, "divisor": None, "intercept": intercept}
    if form == "items":
        return encoding | {"layout": item_encoding.layout_of(rows)}
    if form == "images":
        return encoding | {"pixel_max": pixel_max}
    if form == "sparse":
        if scale:
            encoding["divisor"] = largest_sizes(rows).tolist()
        return encoding
    if form == "table":
        from tasks.preprocessing.table_encoding import describe, numbers

        encoding["columns"] = describe(rows)
        rows = numbers(rows)
    if scale or fill:
        moments = [mean_and_spread(column[np.isfinite(column)]) for column in rows.T]
        means = [float(mean) for mean, _ in moments]
        if fill:
            encoding["fill"] = means
        if scale:
            encoding |= {"shift": means, "divisor": [float(spread) for _, spread in moments]}
    return encoding


def apply(encoding: Encoding, rows: Any) -> Any:
    """`encode` for rows that are checked and in the encoding's form."""
    if encoding["form"] == "items":
        return rows
    if encoding["form"] == "images":
        if encoding["pixel_max"] is None:
            return rows
        parts = [to_csr(rows, encoding["pixel_max"])]
    elif encoding["form"] == "sparse":
        if encoding["divisor"] is not None:
            rows = divided(rows, np.array(encoding["divisor"]))
        parts = [rows]
    elif encoding["form"] == "dense":
        parts = [_standardised(encoding, rows)]
    else:
        from tasks.preprocessing.table_encoding import numbers, one_hot

        parts = [_standardised(encoding, numbers(rows)), *one_hot(rows, encoding["columns"])]
    if encoding["intercept"]:
        parts.append(to_csr(np.ones((rows.shape[0], 1))))
    return parts[0] if len(parts) == 1 else side_by_side(parts)


def _standardised(encoding: Encoding, matrix: np.ndarray) -> sparse.csr_array:
    if encoding["fill"] is not None:
        matrix = np.where(np.isfinite(matrix), matrix, encoding["fill"])
    if encoding["shift"] is not None:
        matrix = matrix - encoding["shift"]
        matrix /= encoding["divisor"]
    return to_csr(matrix)
