"""Tables with named columns, as they come from a file or a DataFrame."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tasks.errors import InputError
from tasks.messages import listed, quoted
from tasks.readers.spelling import folded
from tasks.readers.streams import check_expansion


@dataclass(frozen=True, eq=False)
class RawTable:
    name: str
    names: list[str]
    arrays: list[pa.Array]
    notes: tuple[str, ...] = ()
    line_of_row: Callable[[int], int] | None = None  # for text files
    separator: str | None = None
    has_trimmed_names: bool = False  # whether spaces were taken off the header's
    has_header: bool = True
    categorical: frozenset[str] = frozenset()  # the columns that the file declares to be

    def __post_init__(self) -> None:
        if not self.arrays or not len(self.arrays[0]):
            raise InputError(f"{self.name} has no rows of data. Check that it is the right one.")
        name, count = Counter(self.names).most_common(1)[0]
        if count > 1:
            raise InputError(f"{self.name} has {count} columns called {quoted(name)}. Rename all but one.")

    def place(self, row: int) -> str:
        return f"{self.name}, line {self.line_of_row(row)}" if self.line_of_row else f"{self.name}, row {row + 1}"

    def varies(self, place: int) -> bool:
        try:
            return len(self.arrays[place].drop_null().unique()) > 1
        except pa.ArrowException:
            return False

    @cached_property
    def _spellings(self) -> dict[str, list[int]]:
        places: dict[str, list[int]] = {}
        for place, name in enumerate(self.names):
            places.setdefault(_loosely(name), []).append(place)
        return places

    def find(self, name: str) -> int | None:
        """The column of exactly this name, else the only one that differs just in case or spacing."""
        similar = self._spellings.get(_loosely(name), [])
        if len(similar) == 1:
            return similar[0]
        return next((place for place in similar if self.names[place] == name), None)

    def require(self, name: str, wanted_by: str) -> int:
        place = self.find(name)
        if place is None:
            raise InputError(
                f"{self.name} has no column {quoted(name)}, which {wanted_by}. It has {listed(self.names, 12)}."
            )
        return place


def blank_cells(column: pa.Array | pa.ChunkedArray) -> np.ndarray:
    return pc.equal(pc.utf8_trim_whitespace(column), "").to_numpy(zero_copy_only=False)


def _loosely(name: str) -> str:
    return folded(name.replace("_", " "))


def read_parquet(path: Path) -> RawTable:
    from pyarrow import parquet

    try:
        metadata = parquet.read_metadata(path)
        stored = sum(metadata.row_group(group).total_byte_size for group in range(metadata.num_row_groups))
        check_expansion(path, path.stat().st_size, max(stored, metadata.num_rows * metadata.num_columns))
        # Text stays a dictionary, as spelling out a long repeated value could take any amount of memory.
        table = parquet.ParquetFile(path, read_dictionary=metadata.schema.to_arrow_schema().names).read()
    except (OSError, pa.ArrowException):
        raise InputError(f"{path} is a cut-off, damaged or compressed Parquet file. Save it again.") from None
    kept = [place for place, name in enumerate(table.column_names) if not name.startswith("__index_level_")]
    notes = (f"{path}: the DataFrame's index is not used.",) if len(kept) < table.num_columns else ()
    table = table.select(kept)
    return RawTable(str(path), table.column_names, [column.combine_chunks() for column in table.columns], notes)


def from_dataframe(name: str, dataframe: Any) -> RawTable:
    arrays = [to_arrow(column) for _, column in dataframe.items()]
    return RawTable(name, [str(column) for column in dataframe.columns], arrays)


def to_arrow(series: Any) -> pa.Array:
    try:
        array = pa.array(series, from_pandas=True)
    except (pa.ArrowException, TypeError, OverflowError):  # mixed types: each cell is judged as text
        cells = zip(series.tolist(), series.isna().tolist(), strict=True)
        array = pa.array([None if is_missing else str(cell) for cell, is_missing in cells])
    return array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array
