"""What the cells of a table mean: numbers in either decimal style, text, or nothing."""

from collections.abc import Iterable
from typing import Literal, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tasks.readers.spelling import canonical

Decimal = Literal["point", "comma"]
MISSING_TEXT = frozenset({"", "?", "na", "n/a", "#n/a", "<na>", "nan", "null"})
MISSING_NUMBER = MISSING_TEXT | {
    "none",
    "-",
    ".",
    "inf",
    "+inf",
    "-inf",
    "infinity",
    "+infinity",
    "-infinity",
}


def _number_pattern(point: str, thousands: str) -> str:
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{thousands} '][0-9]{{3}})+)"
    return rf"^[-+]?(?:{whole}(?:[{point}][0-9]*)?|[{point}][0-9]+)(?:[eE][-+]?[0-9]+)?$"


NUMBER = {"point": _number_pattern(".", ","), "comma": _number_pattern(",", ".")}


class Numbers(NamedTuple):
    values: np.ndarray  # not finite where a cell is missing or unreadable
    unreadable: np.ndarray  # cells that hold something else than a number in the table's style


def is_text(column: pa.Array) -> bool:
    kind = column.type.value_type if pa.types.is_dictionary(column.type) else column.type
    return bool(pa.types.is_string(kind) or pa.types.is_large_string(kind))


def is_numeric(column: pa.Array) -> bool:
    kinds = (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_null)
    return any(is_kind(column.type) for is_kind in kinds)


def matches(cells: pa.Array, pattern: str) -> np.ndarray:
    return pc.match_substring_regex(cells, pattern).fill_null(False).to_numpy(zero_copy_only=False)


def distinct_cells(column: pa.Array) -> tuple[pa.Array, np.ndarray]:
    """The different cells as trimmed text, and each row's place among them."""
    if not pa.types.is_dictionary(column.type):
        column = column.cast(pa.large_string()).dictionary_encode()
    cells = pa.concat_arrays([column.dictionary.cast(pa.large_string()), pa.array([""], pa.large_string())])
    if not pc.all(pc.string_is_ascii(cells)).as_py():
        cells = pc.replace_substring(pc.utf8_normalize(cells, "NFKC"), "−", "-")
    places = column.indices.cast(pa.int32()).fill_null(len(cells) - 1).to_numpy()
    return pc.utf8_trim_whitespace(cells.fill_null("")), places


def as_numbers(column: pa.Array, decimal: Decimal) -> Numbers:
    if is_numeric(column) or (decimal == "point" and not pa.types.is_dictionary(column.type)):
        try:
            values = column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
            return Numbers(values, np.zeros(len(values), bool))
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
            pass
    cells, places = distinct_cells(column)
    is_number = matches(cells, NUMBER[decimal])
    digits = cells.filter(pa.array(is_number))
    for mark in ("," if decimal == "point" else ".", " ", "'", "+"):
        digits = pc.replace_substring(digits, mark, "")
    values = np.full(len(cells), np.nan)
    values[is_number] = pc.replace_substring(digits, ",", ".").cast(pa.float64()).to_numpy()
    is_missing = pc.is_in(pc.utf8_lower(cells), pa.array(list(MISSING_NUMBER), pa.large_string()))
    return Numbers(values[places], ~(is_number | is_missing.to_numpy(zero_copy_only=False))[places])


def as_categories(column: pa.Array) -> pa.DictionaryArray:
    """One spelling for each category, and "" for a missing one."""
    cells, places = distinct_cells(column)
    codes: dict[str, int] = {}
    keys = (str(canonical(cell)) for cell in cells.to_pylist())
    code_of_cell = [codes.setdefault("" if key in MISSING_TEXT else key, len(codes)) for key in keys]
    return pa.DictionaryArray.from_arrays(np.array(code_of_cell, np.int32)[places], pa.array(list(codes)))


def decimal_style(columns: Iterable[pa.Array], points_are_decimal: bool) -> Decimal | tuple[int, str]:
    """The style that more cells demand. If none does and it matters, a row and its cell that go both ways."""
    texts = [column for column in columns if is_text(column)]
    if points_are_decimal and not any(map(_has_comma, texts)):
        return "point"
    votes, doubtful = np.zeros(2, np.int64), None
    for column in texts:
        cells, places = distinct_cells(column)
        point, comma = matches(cells, NUMBER["point"]), matches(cells, NUMBER["comma"])
        if 2 * (point | comma)[places].sum() < matches(cells, ".")[places].sum():
            continue  # a text column
        votes += (point & ~comma)[places].sum(), (comma & ~point)[places].sum()
        both = np.flatnonzero((point & comma & matches(cells, "," if points_are_decimal else "[,.]"))[places])
        if len(both) and doubtful is None:
            doubtful = int(both[0]), cells[places[both[0]]].as_py()
    if votes.any():
        return "comma" if votes[1] > votes[0] else "point"
    return doubtful or "point"


def _has_comma(column: pa.Array) -> bool:
    cells = column.dictionary if pa.types.is_dictionary(column.type) else column
    return bool(pc.any(pc.match_substring(cells, ",")).as_py())
