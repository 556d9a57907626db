"""Removal of the rows of a sheet or a text file that are not data: repeats of the header, and totals at the end."""

import numpy as np
import pyarrow.compute as pc

from tasks.errors import InputError
from tasks.readers.tables.cell_values import match_cells
from tasks.readers.tables.raw_table import RawTable

_TOTAL_WORD = r"(?i)^\s*((grand|sub)[ -]?)?(totals?|totale|totaal|sum|summe|gesamt|average)\s*:?\s*$"
_COLUMNS_TO_SEARCH = 3  # for such a word, from the left
_MAX_TOTAL_ROWS = 3


def without_stray_rows(table: RawTable, header: list[str] | None, footer: int | None) -> RawTable:
    """Return the table without rows that repeat its header and without its footer, and with a note on each.

    Args:
        table: a table whose cells are all text.
        header: the header's cell above each column, or None if there is no header.
        footer: `task.footer`, the number of rows to drop at the end. None drops those that look like totals.
    """
    if header:
        table = _without_repeated_headers(table, header)
    rows = table.row_count
    footer_rows = _count_total_rows(table) if footer is None else footer
    if footer_rows >= rows:
        raise InputError(f"task.footer={footer_rows} leaves none of the {rows:,} rows of {table.name}. Lower it.")
    if not footer_rows:
        return table
    why = "as it looks like a total; task.footer=0 keeps it" if footer is None else "as task.footer says"
    footer_start = rows - footer_rows
    note = f"{table.locate_row(footer_start)}: skipped from here on, {why}."
    return table.without_rows(np.arange(rows) >= footer_start, note)


def _without_repeated_headers(table: RawTable, header: list[str]) -> RawTable:
    """Return the table without the rows whose cells all equal the header's, as when files were joined."""
    is_repeat = np.ones(table.row_count, bool)
    for header_cell, column in zip(header, table.columns, strict=True):
        is_repeat &= pc.equal(pc.utf8_trim_whitespace(column), header_cell).to_numpy(zero_copy_only=False)
        if not is_repeat.any():
            return table
    others = f", as do {is_repeat.sum() - 1:,} more" if is_repeat.sum() > 1 else ""
    note = f"{table.locate_row(int(is_repeat.argmax()))} repeats the header{others}: skipped."
    return table.without_rows(is_repeat, note)


def _count_total_rows(table: RawTable) -> int:
    """Return how many of the last rows are totals, as shown by a word such as "Total" in one of the first columns.

    If such a word also occurs further up in the same column, it is an ordinary category and does not mark a total.
    """
    for column in table.columns[:_COLUMNS_TO_SEARCH]:
        if not match_cells(column[-1:], _TOTAL_WORD)[0]:
            continue
        is_total = match_cells(column, _TOTAL_WORD)
        count = int(is_total.sum())
        if count <= _MAX_TOTAL_ROWS < len(is_total) and is_total[-count:].all():
            return count
    return 0
