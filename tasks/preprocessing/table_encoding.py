"""The part of `encoding` that deals with tables, kept apart so that only tables import Arrow."""

import re
from typing import Any

import numpy as np
import pyarrow as pa
from scipy import sparse

from tasks import limits
from tasks.csr import csr, row_starts
from tasks.encoding_types import ColumnEncoding, Encoding
from tasks.errors import InputError
from tasks.messages import counted, listed, quoted
from tasks.readers.tables.column_types import ColumnReader, converted_column_kind
from tasks.readers.tables.raw_table import from_dataframe

_UNNAMED = re.compile(r"^Unnamed: (\d+)$")  # what pandas calls a column whose header is blank


def describe_columns(table: pa.Table) -> list[ColumnEncoding]:
    """Return the name and kind of each column, with the categories of a text column.

    Categories are listed in order of first appearance. Unlike alphabetical order, that does not depend on the file's
    text encoding or on spelling.
    """
    columns = []
    for name, cells in zip(table.column_names, table.columns, strict=True):
        column: ColumnEncoding = {"name": name, "kind": converted_column_kind(cells)}
        if column["kind"] == "text":
            text = cells.combine_chunks()
            column["categories"] = text.dictionary.take(text.indices.unique()).to_pylist()
            if len(column["categories"]) > limits.MAX_CATEGORIES:
                raise InputError(
                    f"Column {quoted(name)} has more than {limits.MAX_CATEGORIES:,} different texts. "
                    "List it in task.ignore."
                )
        columns.append(column)
    return columns


def conform(raw_rows: Any, encoding: Encoding) -> pa.Table:
    """Return the columns that the model was trained on as an Arrow table, parsing the raw rows as in training."""
    columns = encoding["columns"]
    names = [column["name"] for column in columns]
    frame = from_dataframe("The input", _as_named_frame(raw_rows, names)).with_missing_codes(
        encoding.get("missing_values", ())
    )
    positions = [frame.require_column(name, "the model was trained on") for name in names]
    kinds = dict(zip(positions, (column["kind"] for column in columns), strict=True))
    number_positions = [position for position in positions if kinds[position] == "number"]
    reader = ColumnReader(frame, number_positions, None, encoding.get("decimal"))
    arrays = []
    for position, column in zip(positions, columns, strict=True):
        array, missing = reader.read(position, kinds[position], column.get("categories", ()))
        if missing.any() and encoding["fill"] is None:
            raise reader.missing_value_error(
                position, int(missing.argmax()), "Correct it, or train with task.missing=fill"
            )
        arrays.append(array)
    return pa.table(arrays, names=names)


def _as_named_frame(raw_rows: Any, names: list[str]) -> Any:
    """Return raw rows as a DataFrame whose columns have the training `names` where they can be matched.

    A training file without a header gave its columns the names "column1", "column2" and so on, and columns labelled 0,
    1, ... are matched to those by position. Failing that, numbered columns are assumed to be in the order of `names`.
    """
    import pandas as pd

    try:
        is_one_row = isinstance(raw_rows, dict) and all(np.ndim(cell) == 0 for cell in raw_rows.values())
        rows = pd.DataFrame([raw_rows] if is_one_row else raw_rows)
    except (TypeError, ValueError):
        raise InputError(f"This model was trained on a table. Give rows with the columns {listed(names)}.") from None
    if not hasattr(raw_rows, "columns"):
        # Unwrap cells that are zero-dimensional arrays.
        rows = rows.map(lambda cell: cell.item() if isinstance(cell, np.ndarray) and not cell.ndim else cell)
    present = [str(name) for name in rows.columns]
    if set(names) <= set(present):
        return rows
    if all(map(str.isdecimal, present)):
        positional_names = [f"column{int(number) + 1}" for number in present]
        if set(names) <= set(positional_names):
            return rows.set_axis(positional_names, axis=1)
        if present == [str(number) for number in range(len(names))]:
            return rows.set_axis(names, axis=1)
    return rows.rename(columns=lambda name: name if name in names else _UNNAMED.sub(_positional_name, str(name)))


def _positional_name(match: re.Match[str]) -> str:
    """Return our name for a column without a header, such as "column3" for pandas' "Unnamed: 2"."""
    return f"column{int(match[1]) + 1}"


def number_matrix(table: pa.Table) -> np.ndarray:
    """Return the table's number columns as a float64 matrix."""
    columns = [column for column in table.columns if converted_column_kind(column) == "number"]
    matrix = np.empty((table.num_rows, len(columns)))
    for position, column in enumerate(columns):
        matrix[:, position] = column.to_numpy()
    return matrix


def one_hot(table: pa.Table, columns: list[ColumnEncoding]) -> list[sparse.csr_array]:
    """Return a block of one-hot features for each text column.

    A category that did not occur in training is encoded as all zeros.
    """
    blocks = []
    for column in columns:
        if column["kind"] == "text":
            codes = _category_codes(table, column)
            seen = codes >= 0
            blocks.append(csr(np.ones(seen.sum()), codes[seen], row_starts(seen), len(column["categories"])))
    return blocks


def _category_codes(table: pa.Table, column: ColumnEncoding) -> np.ndarray:
    """Return each row's index into the column's training categories, or −1 for an unseen category."""
    text = table[column["name"]].combine_chunks()
    code_of = {category: code for code, category in enumerate(column["categories"])}
    codes = np.array([code_of.get(category, -1) for category in text.dictionary.to_pylist()], np.int32)
    return codes[text.indices.to_numpy()]


def category_notes(columns: list[ColumnEncoding], held_out: list[pa.Table]) -> list[str]:
    """Return notes on the text columns: their names, near-duplicate categories, and unseen ones in `held_out` rows."""
    text_columns = [column for column in columns if column["kind"] == "text"]
    if not text_columns:
        return []
    names = [column["name"] for column in text_columns]
    notes = [f"One-hot encoded {counted(len(names), 'text column')}: {listed(names)}."]
    for column in text_columns:
        known = set(column["categories"])
        dotted = [category for category in column["categories"] if category.endswith(".") and category[:-1] in known]
        if dotted:
            both = listed([dotted[0], dotted[0][:-1]])
            notes.append(f"Column {quoted(column['name'])} has both {both}, which count as two categories.")
    unseen = 0
    for table in held_out:
        for column in text_columns:
            unseen += int((_category_codes(table, column) < 0).sum())
    if unseen:
        notes.append(f"Categories that no training row has are encoded as all zeros: {counted(unseen, 'cell')}.")
    return notes
