"""The reader of JSON lines, in which each line is an object that holds one row."""

import json
from pathlib import Path
from typing import Any

import pyarrow as pa

from tasks import limits
from tasks.errors import InputError
from tasks.options.data import DataOptions
from tasks.readers.decoding import read_text
from tasks.readers.tables.raw_table import RawTable


def read_json_lines(path: Path, options: DataOptions) -> RawTable:
    """Return a file of JSON lines as a table, with a column for each key that any row has."""
    content, notes = read_text(path, options.encoding)
    rows = []
    line_numbers = []
    for line_number, line in enumerate(content.split(b"\n"), 1):
        if line.strip():
            rows.append(_parse_row(path, line_number, line))
            line_numbers.append(line_number)
    names = list(dict.fromkeys(name for row in rows for name in row))
    if len(names) * len(rows) > limits.MAX_CELLS:
        raise InputError(f"{path} has over {limits.MAX_CELLS:,} cells. Save it as CSV or Parquet.")
    return RawTable(
        name=str(path),
        column_names=names,
        columns=[_to_column([row.get(name) for row in rows]) for name in names],
        notes=tuple(notes),
        line_of_row=line_numbers.__getitem__,
    )


def _parse_row(path: Path, line_number: int, line: bytes) -> dict[str, Any]:
    """Return the JSON object on a line, or raise an InputError if the line holds anything else."""
    try:
        row = json.loads(line)
    except (ValueError, RecursionError):
        row = None
    if not isinstance(row, dict):
        raise InputError(f"{path}, line {line_number}: no whole JSON object. Write each row as one object on one line.")
    return row


def _to_column(cells: list[Any]) -> pa.Array:
    """Return JSON values as an Arrow column. Values of mixed types become text, to be parsed like a CSV file's."""
    if any(isinstance(cell, list | dict) for cell in cells):
        return pa.nulls(len(cells), pa.list_(pa.null()))  # a nested column is left out later, whatever it holds
    try:
        return pa.array(cells)
    except (pa.ArrowException, OverflowError, UnicodeError):
        # Encoding and decoding replaces lone surrogates, which JSON allows and Arrow does not.
        return pa.array([None if cell is None else str(cell).encode(errors="replace").decode() for cell in cells])
