"""What the cells of a table mean: numbers in either decimal style, text, or nothing."""

import re
from collections.abc import Iterable, Mapping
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

# In a column of numbers these say that there is none. Elsewhere they are words like any other.
NO_NUMBER = r"(?i)^(unknown|missing|not available|n\.a\.?|n/d|-+|[–—]|#[a-z0-9/]+[!?])$"
CURRENCY = r"(?:US\$|[RACN]\$|[$€£¥₹₩₽₺₪₫])"
_MONTH = r"(?:jan|feb|m[aä]r|apr|ma[yi]|jun|jul|aug|sep|o[ck]t|nov|de[cz])[a-z]*\.?"
_DAYS = (
    r"\d{4}[-/.]\d\d?[-/.]\d\d?",
    r"\d\d?[-/.] ?\d\d?[-/.] ?\d{4}",
    r"\d\d?/\d\d?/\d\d|[0-3]\d\.[01]\d\.\d\d",
    rf"\d\d?(?:st|nd|rd|th|\.)?[- ]?{_MONTH}[-, ]*\d\d(?:\d\d)?",
    rf"{_MONTH} \d\d?(?:st|nd|rd|th)?,? \d{{4}}",
)
DATE = rf"(?i)^(?:[a-z]{{3,9}},? )?(?:{'|'.join(_DAYS)})(?:,?[ T]\d\d?:\d\d.{{0,20}})?$"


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


def bare(cells: pa.Array) -> tuple[pa.Array, np.ndarray]:
    """Without the sign of a currency or a percentage, and what each must be divided by. (5) is an accountant's −5."""
    if not matches(cells, rf"%|{CURRENCY}").any():
        return cells, np.ones(len(cells))
    cells = pc.replace_substring_regex(cells, rf"^({CURRENCY}? ?)\((.*\d.*)\)$", r"-\1\2")
    divisors = np.where(matches(cells, r"\d ?%$"), 100.0, 1.0)
    cells = pc.replace_substring_regex(cells, rf"^([-+]?) ?{CURRENCY} ?", r"\1")
    return pc.replace_substring_regex(cells, rf"(\d) ?(?:%|{CURRENCY})$", r"\1"), divisors


def signs_in(column: pa.Array) -> set[str]:
    """Those of currencies and percentages."""
    if not is_text(column) or not matches(_stored_cells(column), rf"%|{CURRENCY}").any():
        return set()
    found = pc.extract_regex(distinct_cells(column)[0], rf"(?P<sign>%|{CURRENCY})").drop_null()
    return set(pc.struct_field(found, "sign").unique().to_pylist())


def as_numbers(column: pa.Array, decimal: Decimal) -> Numbers:
    if is_numeric(column) or (decimal == "point" and not pa.types.is_dictionary(column.type)):
        try:
            values = column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
            return Numbers(values, np.zeros(len(values), bool))
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
            pass
    cells, places = distinct_cells(column)
    cells, divisors = bare(cells)
    is_number = matches(cells, NUMBER[decimal])
    digits = cells.filter(pa.array(is_number))
    for mark in ("," if decimal == "point" else ".", " ", "'", "+"):
        digits = pc.replace_substring(digits, mark, "")
    values = np.full(len(cells), np.nan)
    values[is_number] = pc.replace_substring(digits, ",", ".").cast(pa.float64()).to_numpy()
    is_missing = pc.is_in(pc.utf8_lower(cells), pa.array(list(MISSING_NUMBER), pa.large_string()))
    return Numbers((values / divisors)[places], ~(is_number | is_missing.to_numpy(zero_copy_only=False))[places])


def without_codes(column: pa.Array, codes: Iterable[str]) -> pa.Array:
    """With null for these codes, however a number among them is written."""
    if not (is_text(column) or is_numeric(column) or pa.types.is_dictionary(column.type)):
        return column
    wanted = set(map(canonical, codes))
    (cells, places) = distinct_cells(column)
    is_code = [
        bool({canonical(cell), canonical(re.sub(r",(0+|\d\d?)$", r".\1", cell))} & wanted) for cell in cells.to_pylist()
    ]
    return column.take(pa.array(np.arange(len(column)), mask=np.array(is_code)[places]))


def share_matching(column: pa.Array, pattern: str) -> float:
    """Of the cells that hold anything."""
    cells, places = distinct_cells(column)
    is_filled = ~pc.is_in(pc.utf8_lower(cells), pa.array(list(MISSING_TEXT), pa.large_string())).to_numpy(False)
    return float((matches(cells, pattern) & is_filled)[places].sum() / max(1, is_filled[places].sum()))


def as_categories(column: pa.Array, missing_as: Mapping[str, str] | None = None) -> pa.DictionaryArray:
    """One spelling for each category, and "" for a missing one, unless `missing_as` gives that another."""
    cells, places = distinct_cells(column)
    codes: dict[str, int] = {}
    keys = (str(canonical(cell)) for cell in cells.to_pylist())
    code_of_cell = [
        codes.setdefault((missing_as or {}).get(key, "") if key in MISSING_TEXT else key, len(codes)) for key in keys
    ]
    return pa.DictionaryArray.from_arrays(np.array(code_of_cell, np.int32)[places], pa.array(list(codes)))


class Doubt(NamedTuple):
    """A cell that is a number in both styles, and another in each."""

    row: int
    cell: str
    suggests_thousands: bool  # its column has dollars, pounds, or whole numbers that need no mark


def decimal_style(columns: Iterable[pa.Array], points_are_decimal: bool) -> Decimal | Doubt:
    """The style that more cells demand. If none does and it matters, the first cell that goes both ways."""
    texts = [column for column in columns if is_text(column)]
    if points_are_decimal and not any(pc.any(pc.match_substring(_stored_cells(each), ",")).as_py() for each in texts):
        return "point"
    votes = np.zeros(2, np.int64)
    doubt = None
    for column in texts:
        written, places = distinct_cells(column)
        cells = bare(written)[0]
        point = matches(cells, NUMBER["point"])
        comma = matches(cells, NUMBER["comma"])
        if 2 * (point | comma)[places].sum() < matches(cells, ".")[places].sum():
            continue  # a text column
        votes += (point & ~comma)[places].sum(), (comma & ~point)[places].sum()
        both = np.flatnonzero((point & comma & matches(cells, "," if points_are_decimal else "[,.]"))[places])
        if len(both) and doubt is None:
            cell = written[places[both[0]]].as_py()
            hints = matches(written, r"[$£]") | matches(cells, r"^[-+]?\d{1,3}$")
            doubt = Doubt(int(both[0]), cell, "," in cell and points_are_decimal and bool(hints[places].any()))
    if votes.any():
        return "comma" if votes[1] > votes[0] else "point"
    return doubt or "point"


def any_starts_with(column: pa.Array, start: str) -> bool:
    return bool(pc.any(pc.starts_with(pc.utf8_ltrim_whitespace(_stored_cells(column)), start)).as_py())


def _stored_cells(column: pa.Array) -> pa.Array:
    return column.dictionary if pa.types.is_dictionary(column.type) else column
