"""A table with named columns as it comes from a file or a DataFrame, before its cells are interpreted."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tasks.errors import InputError
from tasks.messages import listed, quoted
from tasks.readers.raw_data import row_location
from tasks.readers.spelling import normalize_spelling
from tasks.readers.tables import cell_values

HOLDS_DATES = "holds dates"  # a reason for a column not to be a feature


@dataclass(frozen=True, eq=False)
class RawTable:
    """A table as a list of Arrow columns. On creation, repeated names are numbered and dates are turned into text."""

    name: str  # where it came from, for messages
    column_names: list[str]
    columns: list[pa.Array]
    notes: tuple[str, ...] = ()  # what to tell the user about the reading
    line_of_row: Callable[[int], int] | None = None  # for text files: from a row's index to its line number
    separator: str | None = None  # for delimited text and workbooks, in which every cell is text
    has_altered_names: bool = False  # whether names differ from the header's, having been trimmed or numbered
    has_header: bool = True
    categorical: frozenset[str] = frozenset()  # the columns that the file itself declares to be categorical
    # The columns that the file itself shows not to be features, each with a reason such as HOLDS_DATES.
    non_features: Mapping[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        """Refuse an empty table, make the column names unique, and mark columns of dates as not being features."""
        if not self.columns or not len(self.columns[0]):
            raise InputError(f"{self.name} has no rows of data. Check that it is the right one.")
        repeated = [name for name, count in Counter(self.column_names).items() if count > 1]
        if repeated:
            note = (
                f"{self.name}: several columns are called {listed(repeated)}, so the later ones get .1, .2 and so on."
            )
            unique_names = _number_repeated_names(self.column_names)
            self._set_fields(column_names=unique_names, notes=(*self.notes, note), has_altered_names=True)
        date_names = [name for name, column in zip(self.column_names, self.columns, strict=True) if _is_dates(column)]
        self._set_fields(
            columns=[_dates_as_text(column) if _is_dates(column) else column for column in self.columns],
            non_features=dict.fromkeys(date_names, HOLDS_DATES) | dict(self.non_features),
        )

    def _set_fields(self, **fields: Any) -> None:
        """Set fields although the dataclass is frozen. Only `__post_init__` may do so."""
        for name, value in fields.items():
            object.__setattr__(self, name, value)

    @property
    def row_count(self) -> int:
        return len(self.columns[0])

    def without_rows(self, is_dropped: np.ndarray, note: str) -> "RawTable":
        """Return a copy without the rows of the mask, and with a note added. The other rows keep their line numbers."""
        kept_rows = np.flatnonzero(~is_dropped)
        line_of_old_row = self.line_of_row

        def line_of_row(row: int) -> int:
            assert line_of_old_row is not None
            return line_of_old_row(int(kept_rows[row]))

        return replace(
            self,
            columns=[column.take(kept_rows) for column in self.columns],
            notes=(*self.notes, note),
            line_of_row=None if line_of_old_row is None else line_of_row,
        )

    def with_missing_codes(self, codes: Sequence[str]) -> "RawTable":
        """Return the table with null in every cell that holds one of the user's codes for a missing value."""
        if not codes:
            return self
        return replace(self, columns=[cell_values.mask_missing_codes(column, codes) for column in self.columns])

    def locate_row(self, row: int) -> str:
        """Return where a row is, for a message: "FILE, line N" in a text file, and otherwise "NAME, row N"."""
        return row_location(self.name, row, self.line_of_row)

    def column_varies(self, index: int) -> bool:
        """Return whether a column has at least two different values, or False if Arrow cannot compare its values."""
        try:
            return len(self.columns[index].drop_null().unique()) > 1
        except pa.ArrowException:
            return False

    @cached_property
    def _indices_by_loose_name(self) -> dict[str, list[int]]:
        """The indices of the columns, grouped by their names without regard to case, spacing or underscores."""
        indices: dict[str, list[int]] = {}
        for index, name in enumerate(self.column_names):
            indices.setdefault(_loose_name(name), []).append(index)
        return indices

    def find_column(self, name: str) -> int | None:
        """Return the index of the column with this name, or of the only one that differs just in case or spacing."""
        similar = self._indices_by_loose_name.get(_loose_name(name), [])
        if len(similar) == 1:
            return similar[0]
        return next((index for index in similar if self.column_names[index] == name), None)

    def require_column(self, name: str, wanted_by: str) -> int:
        """Return the index of a column as `find_column` does, but raise an InputError if there is none.

        `wanted_by` completes the message "has no column NAME, which ...", as in "task.label names".
        """
        index = self.find_column(name)
        if index is None:
            raise InputError(
                f"{self.name} has no column {quoted(name)}, which {wanted_by}. It has {listed(self.column_names, 12)}."
            )
        return index


def from_dataframe(name: str, dataframe: Any) -> RawTable:
    """Return a pandas DataFrame as a RawTable, which messages call `name`."""
    columns = [to_arrow(column) for _, column in dataframe.items()]
    return RawTable(name=name, column_names=[str(column) for column in dataframe.columns], columns=columns)


def to_arrow(series: Any) -> pa.Array:
    """Return a pandas Series as one Arrow array. A Series of mixed types becomes text, to be parsed like a file's."""
    try:
        array = pa.array(series, from_pandas=True)
    except (pa.ArrowException, TypeError, OverflowError):
        cells = zip(series.tolist(), series.isna().tolist(), strict=True)
        array = pa.array([None if is_missing else str(cell) for cell, is_missing in cells])
    return array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array


def blank_cells(column: pa.Array | pa.ChunkedArray) -> np.ndarray:
    """Return a mask of the cells of a text column that are empty or only white space."""
    return pc.equal(pc.utf8_trim_whitespace(column), "").to_numpy(zero_copy_only=False)


def _number_repeated_names(names: list[str]) -> list[str]:
    """Return the names with .1, .2 and so on added to repeats.

    This is how pandas does it, so that a trained model finds its columns in a file that pandas has read.
    """
    original_names = set(names)
    repeat_counts = Counter[str]()
    unique_names = dict[str, None]()  # an ordered set
    for name in names:
        candidate = name
        while candidate in unique_names or (candidate != name and candidate in original_names):
            repeat_counts[name] += 1
            candidate = f"{name}.{repeat_counts[name]}"
        unique_names[candidate] = None
    return list(unique_names)


def _dates_as_text(dates: pa.Array) -> pa.Array:
    """Return a column of dates or timestamps as text, to the second and without a time zone."""
    if pa.types.is_timestamp(dates.type):
        dates = dates.cast(pa.timestamp("s"), safe=False)
    return dates.cast(pa.large_string())


def _is_dates(column: pa.Array) -> bool:
    """Return whether the column's Arrow type is a date or a timestamp."""
    return bool(pa.types.is_timestamp(column.type) or pa.types.is_date(column.type))


def _loose_name(name: str) -> str:
    """Return a column name in a form that ignores case and spacing, with underscores counted as spaces."""
    return normalize_spelling(name.replace("_", " "))
