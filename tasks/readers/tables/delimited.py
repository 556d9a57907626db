"""The reader of CSV, TSV and other delimited text. Every cell is read as text, and interpreted later."""

import csv
import io
from collections.abc import Callable, Iterator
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
from tasks.readers.tables.csv_records import CsvRecord, parse_records, with_single_spaces
from tasks.readers.tables.dialect import TextLayout, find_layout
from tasks.readers.tables.raw_table import RawTable, blank_cells
from tasks.readers.tables.stray_rows import without_stray_rows

# The size of the sample in which the separator and the header are looked for.
_SAMPLE_LINES = 300
_SAMPLE_BYTES = 2**18
_MIN_SAMPLE_LINES = 20
_RECORDS_PER_BATCH = 5000


def read_delimited(path: Path, options: DataOptions) -> RawTable:
    """Return the table in a file of delimited text."""
    text, notes = read_text(path, options.encoding)
    return parse_delimited(path, text, notes, options)


def parse_delimited(path: Path | str, text: bytes, notes: list[str], options: DataOptions) -> RawTable:
    """Return the table in UTF-8 text, finding its separator and header where `options` does not state them.

    `path` is used only in messages. `notes` are earlier notes for the user, to which the table's own are added.
    """
    layout = find_layout(str(path), _sample_lines(text, options.header or 0), options)
    if layout.separator == " ":
        text = with_single_spaces(text.decode()).encode()
    data_offset = _open_at_line(text, layout.first_data_line).tell()

    table = _parse_fast(text, data_offset, layout)
    if table is None:
        table = _parse_by_record(_data_records(text, layout, strict=True), layout.width, path)

    names = []
    columns = []
    header_cells = []
    for index, chunks in enumerate(table.columns):
        column = chunks.combine_chunks()
        header_cell = layout.header_cells[index] if layout.header_cells else ""
        if not header_cell and blank_cells(column).all():
            continue  # an empty column, as left by a separator at the end of each line
        names.append(header_cell or f"column{index + 1}")
        columns.append(column)
        header_cells.append(header_cell)

    raw_table = RawTable(
        name=str(path),
        column_names=names,
        columns=columns,
        notes=(*notes, *layout.notes),
        line_of_row=_line_finder(text, data_offset, layout, table.num_rows),
        separator=layout.separator,
        has_altered_names=_differ_from_header(names, text[:data_offset].decode(), layout.separator),
        has_header=bool(layout.header_cells),
    )
    return without_stray_rows(raw_table, header_cells if layout.header_cells else None, options.footer)


def _line_finder(text: bytes, data_offset: int, layout: TextLayout, rows: int) -> Callable[[int], int]:
    """Return a function from a row's index to its line number.

    The rows begin at byte `data_offset`. If each row is one line and no line between them is blank, the function simply
    counts. Otherwise it keeps the text in memory, and parses it again on each call.
    """
    end = len(text)
    while text.endswith(b"\n", data_offset, end):
        end -= 1
    if text.count(b"\n", data_offset, end) + 1 == rows:
        return range(layout.first_data_line, layout.first_data_line + rows).__getitem__
    return lambda row: next(islice(_data_records(text, layout, strict=False), row, None)).first_line


def _sample_lines(text: bytes, header_line: int) -> list[str]:
    """Return the lines up to `header_line` and a few hundred more, or fewer if they are very long."""
    lines = []
    total_bytes = 0
    for line in islice(io.BytesIO(text), header_line + _SAMPLE_LINES):
        lines.append(line.decode())
        total_bytes += len(line)
        if total_bytes > _SAMPLE_BYTES and len(lines) > header_line + _MIN_SAMPLE_LINES:
            break
    return lines


def _open_at_line(text: bytes, line_number: int) -> io.BytesIO:
    """Return a stream over the text, positioned at the start of a line. Lines count from 1."""
    stream = io.BytesIO(text)
    for _ in range(line_number - 1):
        stream.readline()
    return stream


def _data_records(text: bytes, layout: TextLayout, strict: bool) -> Iterator[CsvRecord]:
    """Return an iterator over the records below the header. `strict` makes bad quoting raise a `csv.Error`."""
    lines = (line.decode() for line in _open_at_line(text, layout.first_data_line))
    return parse_records(lines, layout.separator, layout.first_data_line, strict)


def _differ_from_header(names: list[str], text_above_data: str, separator: str) -> bool:
    """Return whether any column name is not literally in the line above the data, as when spaces were trimmed.

    "column1" does not count, since it is the name that we give to the usual unnamed column of row names.
    """
    last_line = text_above_data.splitlines()[-1:]
    written_names = next(csv.reader(last_line, delimiter=separator), names)
    return bool(set(names) - {"column1"} - set(written_names))


def _parse_fast(text: bytes, data_offset: int, layout: TextLayout) -> pa.Table | None:
    """Parse the data rows with Arrow, or return None if anything is unusual and `_parse_by_record` has to decide."""
    has_quotes = text.find(b'"', data_offset) >= 0
    if has_quotes and (f'{layout.separator} "'.encode() in text or b'\n "' in text):
        return None  # Arrow does not see a quote that follows a space
    names = [str(index) for index in range(layout.width)]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(pa.py_buffer(text)[data_offset:]),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=limits.MAX_LINE_BYTES // 8),
            pyarrow.csv.ParseOptions(delimiter=layout.separator, newlines_in_values=has_quotes),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string())),
        )
    except pa.ArrowInvalid:
        return None
    # Arrow reads an unclosed quote as the start of one long cell, so a line break in a cell may hide an error.
    if has_quotes and any(pc.any(pc.match_substring(column, "\n")).as_py() for column in table.columns):
        return None
    is_blank_row = np.ones(table.num_rows, bool)
    for column in table.columns:
        is_blank_row &= blank_cells(column)
        if not is_blank_row.any():
            return table
    return table.filter(pa.array(~is_blank_row))


def _parse_by_record(records: Iterator[CsvRecord], width: int, path: Path | str) -> pa.Table:
    """Collect records into a table of `width` text columns, and raise an InputError that names the first bad line."""
    schema = pa.schema([(str(index), pa.large_string()) for index in range(width)])
    batches = []
    try:
        while batch := list(islice(records, _RECORDS_PER_BATCH)):
            for record in batch:
                if len(record.cells) < width or any(map(str.strip, record.cells[width:])):
                    raise InputError(
                        f"{path}, line {record.first_line}: {counted(len(record.cells), 'field')} where the "
                        f"table has {width}. Complete or delete it, and quote text that holds the separator."
                    )
            columns = zip(*(record.cells[:width] for record in batch), strict=True)
            batches.append(pa.record_batch([pa.array(cells, pa.large_string()) for cells in columns], schema))
    except csv.Error as error:  # its message is the line number
        raise InputError(
            f"{path}, line {error}: a quote is not closed where its field ends, or a field is too long. "
            'Close it, and write a quote inside a field as "".'
        ) from None
    return pa.Table.from_batches(batches, schema)
