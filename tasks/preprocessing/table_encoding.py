"""The part of `encoding` that deals with tables, kept apart so that only tables import Arrow."""

import re
from typing import Any

import numpy as np
import pyarrow as pa
from scipy import sparse

from tasks import limits
from tasks.csr import csr, row_starts
from tasks.errors import InputError
from tasks.messages import counted, listed, quoted
from tasks.readers.tables.column_types import ColumnReader, kind_of
from tasks.readers.tables.raw_table import from_dataframe

Column = dict[str, Any]
_UNNAMED = re.compile(r"^Unnamed: (\d+)$")  # what pandas calls a column whose header is blank


def describe(table: pa.Table) -> list[Column]:
    """Categories are in order of first appearance, which no code page or spelling changes."""
    columns = []
    for name, cells in zip(table.column_names, table.columns, strict=True):
        column: Column = {"name": name, "kind": kind_of(cells)}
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


def conform(raw_rows: Any, encoding: dict[str, Any]) -> pa.Table:
    """The encoding's columns of the rows, read as they were in training."""
    columns = encoding["columns"]
    names = [column["name"] for column in columns]
    frame = from_dataframe("The input", _with_names(raw_rows, names)).with_missing(encoding.get("missing_values", ()))
    places = [frame.require(name, "the model was trained on") for name in names]
    kinds = dict(zip(places, (column["kind"] for column in columns), strict=True))
    reader = ColumnReader(frame, [place for place in places if kinds[place] == "number"], None, encoding.get("decimal"))
    arrays = []
    for place, column in zip(places, columns, strict=True):
        array, missing = reader.read(place, kinds[place], column.get("categories", ()))
        if missing.any() and encoding["fill"] is None:
            raise reader.missing_value(place, int(missing.argmax()), "Correct it, or train with task.missing=fill")
        arrays.append(array)
    return pa.table(arrays, names=names)


def _with_names(raw_rows: Any, names: list[str]) -> Any:
    """A DataFrame. Columns that are only numbered are taken in the training order, or at the file's own places."""
    import pandas as pd

    try:
        is_one_row = isinstance(raw_rows, dict) and all(np.ndim(cell) == 0 for cell in raw_rows.values())
        rows = pd.DataFrame([raw_rows] if is_one_row else raw_rows)
    except (TypeError, ValueError):
        raise InputError(f"This model was trained on a table. Give rows with the columns {listed(names)}.") from None
    if not hasattr(raw_rows, "columns"):
        rows = rows.map(lambda cell: cell.item() if isinstance(cell, np.ndarray) and not cell.ndim else cell)
    given = [str(name) for name in rows.columns]
    if set(names) <= set(given):
        return rows
    if all(map(str.isdecimal, given)):
        places = [f"column{int(number) + 1}" for number in given]
        if set(names) <= set(places):
            return rows.set_axis(places, axis=1)
        if given == [str(number) for number in range(len(names))]:
            return rows.set_axis(names, axis=1)
    return rows.rename(columns=lambda name: name if name in names else _UNNAMED.sub(_by_place, str(name)))


def _by_place(found: re.Match[str]) -> str:
    return f"column{int(found[1]) + 1}"


def numbers(table: pa.Table) -> np.ndarray:
    columns = [column for column in table.columns if kind_of(column) == "number"]
    matrix = np.empty((table.num_rows, len(columns)))
    for place, column in enumerate(columns):
        matrix[:, place] = column.to_numpy()
    return matrix


def one_hot(table: pa.Table, columns: list[Column]) -> list[sparse.csr_array]:
    """A block for each text column. A category that training did not see sets no feature."""
    blocks = []
    for column in columns:
        if column["kind"] == "text":
            codes = _codes(table, column)
            seen = codes >= 0
            blocks.append(csr(np.ones(seen.sum()), codes[seen], row_starts(seen), len(column["categories"])))
    return blocks


def _codes(table: pa.Table, column: Column) -> np.ndarray:
    text = table[column["name"]].combine_chunks()
    code_of = {category: code for code, category in enumerate(column["categories"])}
    codes = np.array([code_of.get(category, -1) for category in text.dictionary.to_pylist()], np.int32)
    return codes[text.indices.to_numpy()]


def category_notes(columns: list[Column], others: list[pa.Table]) -> list[str]:
    texts = [column for column in columns if column["kind"] == "text"]
    if not texts:
        return []
    notes = [f"One-hot encoded {counted(len(texts), 'text column')}: {listed(c['name'] for c in texts)}."]
    for column in texts:
        known = set(column["categories"])
        if twin := next((each for each in column["categories"] if each.endswith(".") and each[:-1] in known), None):
            both = listed([twin, twin[:-1]])
            notes.append(f"Column {quoted(column['name'])} has both {both}, which count as two categories.")
    if unseen := sum(int((_codes(table, column) < 0).sum()) for table in others for column in texts):
        notes.append(f"Categories that no training row has set no feature: {counted(unseen, 'cell')}.")
    return notes
