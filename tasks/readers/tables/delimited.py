"""CSV and TSV files, read as text cells."""

import csv
import io
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from tasks import limits
from tasks.errors import InputError
from tasks.messages import counted
from tasks.options.data import DataOptions
from tasks.readers.decoding import read_text
from tasks.readers.tables.dialect import Layout, Record, find_layout, records, with_single_spaces
from tasks.readers.tables.raw_table import RawTable, blank_cells
from tasks.readers.tables.stray_rows import without_stray_rows

_SAMPLE_LINES = 300
_SAMPLE_BYTES = 2**18


def read_delimited(path: Path, options: DataOptions) -> RawTable:
    return parse_delimited(path, *read_text(path, options.encoding), options)


def parse_delimited(path: Path | str, text: bytes, notes: list[str], options: DataOptions) -> RawTable:
    layout = find_layout(str(path), _first_lines(text, options.header or 0), options)
    if layout.separator == " ":
        text = with_single_spaces(text.decode()).encode()

    def body() -> io.BytesIO:
        stream = io.BytesIO(text)
        for _ in range(layout.first_line - 1):
            stream.readline()
        return stream

    def rows() -> Iterator[Record]:
        return records((line.decode() for line in body()), layout.separator, layout.first_line, strict=True)

    table = _parse_regular(text, body().tell(), layout)
    if table is None:
        table = _parse_by_record(rows(), layout.width, path)
    names = []
    arrays = []
    header = []
    for place, chunks in enumerate(table.columns):
        column = chunks.combine_chunks()
        name = layout.names[place] if layout.names else ""
        if not name and blank_cells(column).all():
            continue  # what a separator at the end of each line leaves
        names.append(name or f"column{place + 1}")
        arrays.append(column)
        header.append(name)

    def line_of_row(row: int) -> int:
        found = records((line.decode() for line in body()), layout.separator, layout.first_line)
        return next(islice(found, row, None)).line

    above = text[: body().tell()].decode().splitlines()[-1:]
    is_trimmed = not set(names) - {"column1"} <= set(next(csv.reader(above, delimiter=layout.separator), names))
    found = RawTable(
        str(path), names, arrays, (*notes, *layout.notes), line_of_row, layout.separator, is_trimmed, bool(layout.names)
    )
    return without_stray_rows(found, header if layout.names else None, options.footer)


def _first_lines(text: bytes, header: int) -> list[str]:
    lines = []
    size = 0
    for line in islice(io.BytesIO(text), header + _SAMPLE_LINES):
        lines.append(line.decode())
        size += len(line)
        if size > _SAMPLE_BYTES and len(lines) > header + 20:
            break
    return lines


def _parse_regular(text: bytes, start: int, layout: Layout) -> pa.Table | None:
    """The fast path. It gives up on anything unusual, which `_parse_by_record` then reads or explains."""
    has_quotes = text.find(b'"', start) >= 0
    if has_quotes and (f'{layout.separator} "'.encode() in text or b'\n "' in text):
        return None
    names = [str(place) for place in range(layout.width)]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(pa.py_buffer(text)[start:]),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=limits.MAX_LINE_BYTES // 8),
            pyarrow.csv.ParseOptions(delimiter=layout.separator, newlines_in_values=has_quotes),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string())),
        )
    except pa.ArrowInvalid:
        return None
    # Arrow takes an unclosed quote for the start of one long cell.
    if has_quotes and any(pc.any(pc.match_substring(column, "\n")).as_py() for column in table.columns):
        return None
    blank = np.ones(table.num_rows, bool)
    for column in table.columns:
        blank &= blank_cells(column)
        if not blank.any():
            return table
    return table.filter(pa.array(~blank))


def _parse_by_record(rows: Iterator[Record], width: int, path: Path | str) -> pa.Table:
    schema = pa.schema([(str(place), pa.large_string()) for place in range(width)])
    batches = []
    try:
        while batch := list(islice(rows, 5000)):
            for record in batch:
                if len(record.cells) < width or any(map(str.strip, record.cells[width:])):
                    raise InputError(
                        f"{path}, line {record.line}: {counted(len(record.cells), 'field')} where the "
                        f"table has {width}. Complete or delete it, and quote text that holds the separator."
                    )
            columns = zip(*(record.cells[:width] for record in batch), strict=True)
            batches.append(pa.record_batch([pa.array(cells, pa.large_string()) for cells in columns], schema))
    except csv.Error as error:
        raise InputError(
            f"{path}, line {error}: a quote is not closed where its field ends, or a field is too long. "
            'Close it, and write a quote inside a field as "".'
        ) from None
    return pa.Table.from_batches(batches, schema)
