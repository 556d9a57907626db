"""Tables with named columns, as they come from a file or a DataFrame."""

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
from tasks.readers.spelling import folded
from tasks.readers.tables import cell_values

DATES = "holds dates"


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
    non_features: Mapping[str, str] = field(default_factory=dict)  # by column, what it declares that one to be

    def __post_init__(self) -> None:
        if not self.arrays or not len(self.arrays[0]):
            raise InputError(f"{self.name} has no rows of data. Check that it is the right one.")
        if repeated := [name for name, count in Counter(self.names).items() if count > 1]:
            note = (
                f"{self.name}: several columns are called {listed(repeated)}, so the later ones get .1, .2 and so on."
            )
            self._set(names=_numbered(self.names), notes=(*self.notes, note), has_trimmed_names=True)
        dates = [name for name, column in zip(self.names, self.arrays, strict=True) if _is_dates(column)]
        self._set(
            arrays=[_as_text(column) if _is_dates(column) else column for column in self.arrays],
            non_features=dict.fromkeys(dates, DATES) | dict(self.non_features),
        )

    def _set(self, **fields: Any) -> None:
        for name, value in fields.items():
            object.__setattr__(self, name, value)

    def without(self, rows: np.ndarray, note: str) -> "RawTable":
        kept = np.flatnonzero(~rows)
        line_of_row = self.line_of_row
        return replace(
            self,
            arrays=[column.take(kept) for column in self.arrays],
            notes=(*self.notes, note),
            line_of_row=line_of_row and (lambda row: line_of_row(int(kept[row]))),
        )

    def with_missing(self, codes: Sequence[str]) -> "RawTable":
        """A cell that holds one of these codes is empty."""
        return replace(self, arrays=[cell_values.without_codes(each, codes) for each in self.arrays]) if codes else self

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


def _numbered(names: list[str]) -> list[str]:
    """As pandas does it, so that a model finds its columns in what pandas has read."""
    taken = set(names)
    repeats = Counter[str]()
    unique = dict[str, None]()
    for name in names:
        new = name
        while new in unique or (new != name and new in taken):
            repeats[name] += 1
            new = f"{name}.{repeats[name]}"
        unique[new] = None
    return list(unique)


def _as_text(dates: pa.Array) -> pa.Array:
    plain = dates.cast(pa.timestamp("s"), safe=False) if pa.types.is_timestamp(dates.type) else dates  # in any zone
    return plain.cast(pa.large_string())


def _is_dates(column: pa.Array) -> bool:
    return bool(pa.types.is_timestamp(column.type) or pa.types.is_date(column.type))


def blank_cells(column: pa.Array | pa.ChunkedArray) -> np.ndarray:
    return pc.equal(pc.utf8_trim_whitespace(column), "").to_numpy(zero_copy_only=False)


def _loosely(name: str) -> str:
    return folded(name.replace("_", " "))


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
