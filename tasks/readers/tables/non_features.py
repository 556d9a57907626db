"""Detection of columns that should not be features, such as identifiers, dates and free text.

This matters because an identifier lets a model score 100% on pure noise, if the rows are sorted by their label.
"""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tasks import limits
from tasks.readers.tables import cell_values
from tasks.readers.tables.column_types import FEW_VALUES, ColumnKind, ColumnReader
from tasks.readers.tables.raw_table import HOLDS_DATES

HOLDS_FREE_TEXT = "holds free text"
# Names that make a column an identifier whatever it holds, and names that do so if nearly all its values differ.
_CERTAIN_ID_NAME = re.compile(r"(?i)(row[ _.]?)?id|unnamed: 0(\.\d+)?|row[ _.]?names?")
_LIKELY_ID_NAME = re.compile(
    r"(?i:(.*[ _.-])?(id|idx|uuid|guid)|id[ _.-].*|index|key|#|"
    r"(s|sl|sr|serial|row|record|case)?[ _.]*(no|nr|num|number)\.?)"
    r"|.*[a-z](Id|ID)"
)
_DATE_NAME = re.compile(r"(?i:(.*[ _.-])?(date|datum)([ _.-].*)?)|.*[a-z]Date")
_FIRST_DAY = 20_000  # 1954, as spreadsheets count days
_LAST_DAY = 60_000  # 2064
_NUMBER_WITH_UNIT = r"^[^\pL\d]{0,2}\d[\d.,]* ?\D{0,6}$"
_NEARLY_ALL = 0.9
_WORDS_OF_PROSE = 8  # in the average cell


def reason_to_leave_out(reader: ColumnReader, index: int, kind: ColumnKind) -> str | None:
    """Return why a column should not be a feature, or None if it should be one.

    The reason completes a sentence about the column, as "holds dates" does.
    """
    table = reader.table
    name = table.column_names[index]
    column = table.columns[index]
    rows = len(column)
    if name in table.non_features:
        return table.non_features[name]
    if kind == "text" and cell_values.share_matching(column, cell_values.DATE) >= _NEARLY_ALL:
        return HOLDS_DATES

    values, distinct_count = _numbers_and_distinct_count(reader, index, kind)
    if values is not None and _DATE_NAME.fullmatch(name) and _are_dates(values):
        return HOLDS_DATES
    are_whole = values is not None and bool((values == np.floor(values)).all())
    is_unnamed_first_column = index == 0 and name == "column1"
    could_name_rows = distinct_count == rows or (are_whole and distinct_count > max(FEW_VALUES, rows / 4))
    if is_unnamed_first_column and table.has_header and could_name_rows:
        return "has no name and holds row names"
    if _CERTAIN_ID_NAME.fullmatch(name) and distinct_count > 2:
        return "is an identifier by its name"
    is_nearly_unique = distinct_count > max(2, _NEARLY_ALL * rows)
    if _LIKELY_ID_NAME.fullmatch(name) and (are_whole or values is None) and is_nearly_unique:
        return "is an identifier by its name and its values"
    if kind == "text":
        return _reason_against_categories(column, distinct_count)
    if values is not None and are_whole and rows >= FEW_VALUES:
        return _reason_against_whole_numbers(values, distinct_count, is_unnamed_first_column)
    return None


def _numbers_and_distinct_count(reader: ColumnReader, index: int, kind: ColumnKind) -> tuple[np.ndarray | None, int]:
    """Return a column's numbers, or None if it has words, and how many distinct values it has.

    The count is used only to detect identifiers. It is reported as 0 for a numeric column that cannot be one, because
    sorting every column of measurements would take longer than reading the file.
    """
    column = reader.table.columns[index]
    if kind == "text":
        cells, _ = cell_values.distinct_cells(column)
        return None, len(cells) - 1  # the last cell is the one added for null
    if reader.holds_words(index):
        return None, len(column.unique())
    values = reader.unchecked_numbers(index)
    if index == 0 or _could_be_identifier(reader.table.column_names[index], values):
        return values, len(np.unique(values))
    return values, 0


def _reason_against_whole_numbers(values: np.ndarray, distinct_count: int, is_unnamed_first_column: bool) -> str | None:
    """Return a reason to leave out a column of integers that merely numbers the rows, or None to keep it."""
    rows = len(values)
    if distinct_count == rows and values.min() in (0, 1) and values.max() - values.min() == rows - 1:
        return "numbers the rows"
    are_large_and_nearly_unique = values.min() >= 1000 and distinct_count > _NEARLY_ALL * rows
    # Record numbers may have gaps, but they mostly ascend.
    if is_unnamed_first_column and are_large_and_nearly_unique and np.mean(np.diff(values) >= 0) > 0.8:
        return "looks like a record number"
    return None


def _reason_against_categories(column: pa.Array, distinct_count: int) -> str | None:
    """Return why a text column should not be one-hot encoded, or None if its cells are plausible categories."""
    if distinct_count <= FEW_VALUES:
        return None
    cells, cell_of_row = cell_values.distinct_cells(column)
    is_filled = cell_values.match_cells(cells, ".")[cell_of_row]
    space_counts = pc.count_substring(cells, " ").to_numpy()[cell_of_row]
    mean_words = (space_counts[is_filled] + 1).mean()
    if distinct_count > min(is_filled.sum() / 2, limits.MAX_CATEGORIES):
        return HOLDS_FREE_TEXT if mean_words >= _WORDS_OF_PROSE / 2 else "has another text in most rows"
    has_unit = cell_values.match_cells(cells, _NUMBER_WITH_UNIT)[cell_of_row]
    if 2 * has_unit.sum() > len(has_unit):
        return "has numbers with a unit or a code, which would become categories"
    if mean_words >= _WORDS_OF_PROSE and distinct_count > is_filled.sum() / 10:
        return HOLDS_FREE_TEXT
    return None


def _are_dates(values: np.ndarray) -> bool:
    """Return whether the finite values are all spreadsheet day numbers, or all dates written like 20240131.

    A column without any finite value does not count.
    """
    finite = values[np.isfinite(values)]
    if not len(finite):
        return False
    # Spreadsheets count days from 1900, so these limits are the years 1954 and 2064.
    are_day_numbers = finite.min() >= _FIRST_DAY and finite.max() <= _LAST_DAY
    year, month, day = finite // 10_000, finite // 100 % 100, finite % 100
    is_calendar_date = (year >= 1800) & (year < 2200) & np.isin(month, range(1, 13)) & np.isin(day, range(1, 32))
    return bool(are_day_numbers or is_calendar_date.all())


def _could_be_identifier(name: str, values: np.ndarray) -> bool:
    """Return whether a numeric column is named like an identifier, or has the range of consecutive row numbers."""
    has_id_name = bool(_CERTAIN_ID_NAME.fullmatch(name) or _LIKELY_ID_NAME.fullmatch(name))
    return has_id_name or values.max() - values.min() == len(values) - 1
