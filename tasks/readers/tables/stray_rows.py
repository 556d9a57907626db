"""Rows of a sheet or a text file that are no data: a header that is repeated, and totals at the end."""

import numpy as np
import pyarrow.compute as pc

from tasks.errors import InputError
from tasks.readers.tables.cell_values import matches
from tasks.readers.tables.raw_table import RawTable

_TOTAL = r"(?i)^\s*((grand|sub)[ -]?)?(totals?|totale|totaal|sum|summe|gesamt|average)\s*:?\s*$"
_FIRST_COLUMNS = 3
_MOST_TOTALS = 3


def without_stray_rows(table: RawTable, header: list[str] | None, footer: int | None) -> RawTable:
    """`header` has the cell above each column."""
    if header and (repeats := _repeats(table, header)).any():
        more = f", as do {repeats.sum() - 1:,} more" if repeats.sum() > 1 else ""
        table = table.without(repeats, f"{table.place(int(repeats.argmax()))} repeats the header{more}: skipped.")
    rows = len(table.arrays[0])
    count = _totals(table) if footer is None else footer
    if count >= rows:
        raise InputError(f"task.footer={count} leaves none of the {rows:,} rows of {table.name}. Lower it.")
    if not count:
        return table
    why = "as it looks like a total; task.footer=0 keeps it" if footer is None else "as task.footer says"
    return table.without(np.arange(rows) >= rows - count, f"{table.place(rows - count)}: skipped from here on, {why}.")


def _repeats(table: RawTable, header: list[str]) -> np.ndarray:
    found = np.ones(len(table.arrays[0]), bool)
    for cell, column in zip(header, table.arrays, strict=True):
        found &= pc.equal(pc.utf8_trim_whitespace(column), cell).to_numpy(zero_copy_only=False)
        if not found.any():
            break
    return found


def _totals(table: RawTable) -> int:
    """A word that also stands further up is a category."""
    for column in table.arrays[:_FIRST_COLUMNS]:
        if matches(column[-1:], _TOTAL)[0]:
            found = matches(column, _TOTAL)
            if (count := int(found.sum())) <= _MOST_TOTALS < len(found) and found[-count:].all():
                return count
    return 0
