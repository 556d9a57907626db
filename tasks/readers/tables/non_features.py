"""Columns that are no features. An identifier lets noise score 100% on rows that are sorted by their label."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tasks import limits
from tasks.readers.tables import cell_values
from tasks.readers.tables.column_types import FEW, ColumnReader, Kind
from tasks.readers.tables.raw_table import DATES

FREE_TEXT = "holds free text"
_INDEX_NAME = re.compile(r"(?i)(row[ _.]?)?id|unnamed: 0(\.\d+)?|row[ _.]?names?")  # whatever such a column holds
_ID_NAME = re.compile(
    r"(?i:(.*[ _.-])?(id|idx|uuid|guid)|id[ _.-].*|index|key|#|"
    r"(s|sl|sr|serial|row|record|case)?[ _.]*(no|nr|num|number)\.?)"
    r"|.*[a-z](Id|ID)"
)
_DATE_NAME = re.compile(r"(?i:(.*[ _.-])?(date|datum)([ _.-].*)?)|.*[a-z]Date")
_FIRST_DAY, _LAST_DAY = 20_000, 60_000  # 1954 and 2064, as spreadsheets count days
_NUMBER_WITH_UNIT = r"^[^\pL\d]{0,2}\d[\d.,]* ?\D{0,6}$"
_NEARLY_ALL = 0.9
_WORDS_OF_PROSE = 8


def why_no_feature(reader: ColumnReader, place: int, kind: Kind) -> str | None:
    """The reason, as the rest of a sentence about the column."""
    source = reader.source
    name = reader.source.names[place]
    column = source.arrays[place]
    rows = len(source.arrays[place])
    if name in source.non_features:
        return source.non_features[name]
    if kind == "text" and cell_values.share_matching(column, cell_values.DATE) >= _NEARLY_ALL:
        return DATES
    if kind == "number" and reader.holds_words(place):
        distinct = len(column.unique())
        values = None
    elif kind == "number":
        values = reader.values(place)
        # Sorting every column of measurements would take longer than reading it.
        distinct = len(np.unique(values)) if place == 0 or _may_identify(name, values) else 0
    else:
        distinct = len(cell_values.distinct_cells(column)[0]) - 1
        values = None
    if values is not None and _DATE_NAME.fullmatch(name) and _are_day_numbers(values):
        return DATES
    is_whole = values is not None and bool((values == np.floor(values)).all())
    is_nameless = place == 0 and name == "column1"
    if is_nameless and source.has_header and (distinct == rows or (is_whole and distinct > max(FEW, rows / 4))):
        return "has no name and holds row names"
    if _INDEX_NAME.fullmatch(name) and distinct > 2:
        return "is an identifier by its name"
    if _ID_NAME.fullmatch(name) and (is_whole or values is None) and distinct > max(2, _NEARLY_ALL * rows):
        return "is an identifier by its name and its values"
    if kind == "text":
        return _why_no_category(column, distinct)
    if not is_whole or values is None or rows < FEW:
        return None
    if distinct == rows and values.min() in (0, 1) and values.max() - values.min() == rows - 1:
        return "numbers the rows"
    is_serial = values.min() >= 1000 and distinct > _NEARLY_ALL * rows and np.mean(np.diff(values) >= 0) > 0.8
    return "looks like a record number" if is_nameless and is_serial else None


def _why_no_category(column: pa.Array, distinct: int) -> str | None:
    cells, places = cell_values.distinct_cells(column)
    if distinct <= FEW:
        return None
    filled = cell_values.matches(cells, ".")[places]
    words = (pc.count_substring(cells, " ").to_numpy()[places][filled] + 1).mean()
    if distinct > min(filled.sum() / 2, limits.MAX_CATEGORIES):
        return FREE_TEXT if words >= _WORDS_OF_PROSE / 2 else "has another text in most rows"
    if 2 * cell_values.matches(cells, _NUMBER_WITH_UNIT)[places].sum() > len(places):
        return "has numbers with a unit or a code, which would become categories"
    return FREE_TEXT if words >= _WORDS_OF_PROSE and distinct > filled.sum() / 10 else None


def _are_day_numbers(values: np.ndarray) -> bool:
    known = values[np.isfinite(values)]
    return bool(len(known) and known.min() >= _FIRST_DAY and known.max() <= _LAST_DAY)


def _may_identify(name: str, values: np.ndarray) -> bool:
    is_named = bool(_INDEX_NAME.fullmatch(name) or _ID_NAME.fullmatch(name))
    return is_named or values.max() - values.min() == len(values) - 1
