"""JSON lines: each line is a row, as an object."""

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
    content, notes = read_text(path, options.encoding)
    rows = {number: _row(path, number, line) for number, line in enumerate(content.split(b"\n"), 1) if line.strip()}
    names = list(dict.fromkeys(name for row in rows.values() for name in row))
    if len(names) * len(rows) > limits.MAX_CELLS:
        raise InputError(f"{path} has over {limits.MAX_CELLS:,} cells. Save it as CSV or Parquet.")
    arrays = [_column([row.get(name) for row in rows.values()]) for name in names]
    return RawTable(str(path), names, arrays, tuple(notes), list(rows).__getitem__)


def _row(path: Path, number: int, line: bytes) -> dict[str, Any]:
    try:
        row = json.loads(line)
    except (ValueError, RecursionError):
        row = None
    if not isinstance(row, dict):
        raise InputError(f"{path}, line {number}: no whole JSON object. Write each row as one object on one line.")
    return row


def _column(cells: list[Any]) -> pa.Array:
    if any(isinstance(cell, list | dict) for cell in cells):
        return pa.nulls(len(cells), pa.list_(pa.null()))  # it is left out, whatever it holds
    try:
        return pa.array(cells)
    except (pa.ArrowException, OverflowError, UnicodeError):  # mixed types: each cell is judged as text
        return pa.array([None if cell is None else str(cell).encode(errors="replace").decode() for cell in cells])
