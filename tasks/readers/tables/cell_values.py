"""Interpretation of a table's cells: numbers with either decimal mark, categories and missing values.

Most functions work on a column's distinct cells and then map the result back to its rows, which is much faster.
"""

import re
from collections.abc import Iterable, Mapping
from typing import Literal, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tasks.readers.spelling import canonical_value

DecimalMark = Literal["point", "comma"]
# The spellings of a missing value, in lower case: in any column, and in a column of numbers.
MISSING_TEXT = frozenset({"", "?", "na", "n/a", "#n/a", "<na>", "nan", "null"})
MISSING_NUMBER = MISSING_TEXT | {"none", "-", ".", "inf", "+inf", "-inf", "infinity", "+infinity", "-infinity"}

# In a column of numbers these say that there is none. Elsewhere they are words like any other.
WORD_FOR_NO_NUMBER = r"(?i)^(unknown|missing|not available|n\.a\.?|n/d|-+|[–—]|#[a-z0-9/]+[!?])$"
CURRENCY = r"(?:US\$|[RACN]\$|[$€£¥₹₩₽₺₪₫])"
_MONTH = r"(?:jan|feb|m[aä]r|apr|ma[yi]|jun|jul|aug|sep|o[ck]t|nov|de[cz])[a-z]*\.?"
_DAY_FORMATS = (
    r"\d{4}[-/.]\d\d?[-/.]\d\d?",  # 2024-01-31
    r"\d{4}-?W[0-5]\d-?[1-7]",  # 2024-W05-3, the third day of the fifth week
    r"\d\d?[-/.] ?\d\d?[-/.] ?\d{4}",  # 31.1.2024
    r"\d\d?/\d\d?/\d\d|[0-3]\d\.[01]\d\.\d\d",  # 1/31/24 or 31.01.24
    rf"\d\d?(?:st|nd|rd|th|\.)?[- ]?{_MONTH}[-, ]*\d\d(?:\d\d)?",  # 31st Jan 2024
    rf"{_MONTH} \d\d?(?:st|nd|rd|th)?,? \d{{4}}",  # January 31, 2024
)
_ANY_DAY = f"(?:{'|'.join(_DAY_FORMATS)})"
# ISO 8601's 20240131, and its days of the year, 2024-031 and 2024031. Without a time, these could be numbers or codes.
_BARE_DAY = r"[12]\d{3}(?:(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])|-?[0-3]\d\d)"
_TIME_ZONE = r"(?:Z| ?UTC| ?[-+]\d\d(?::?\d\d)?)"
_TIME_FORMATS = (
    r",?[ T]\d\d?:\d\d.{0,20}",  # 9:30 pm
    rf"(?:T[0-2]\d(?:[0-5]\d){{0,2}}|[ _-][0-2]\d[0-5]\d[0-5]\d)(?:[.,]\d+)?{_TIME_ZONE}?",  # T213000Z or _213000
)
_ANY_TIME = f"(?:{'|'.join(_TIME_FORMATS)})"
# A day, with an optional weekday before it and a time after it.
DATE = rf"(?i)^(?:[a-z]{{3,9}},? )?(?:{_ANY_DAY}{_ANY_TIME}?|{_BARE_DAY}{_ANY_TIME})$"


def _number_pattern(decimal_mark: str, thousands_mark: str) -> str:
    """Return a regular expression for a number with these marks. A space or an apostrophe also marks thousands."""
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{thousands_mark} '][0-9]{{3}})+)"
    return rf"^[-+]?(?:{whole}(?:[{decimal_mark}][0-9]*)?|[{decimal_mark}][0-9]+)(?:[eE][-+]?[0-9]+)?$"


NUMBER_PATTERNS = {"point": _number_pattern(".", ","), "comma": _number_pattern(",", ".")}


class ParsedNumbers(NamedTuple):
    """A column that was read as numbers."""

    values: np.ndarray  # not finite where a cell is missing or unreadable
    unreadable: np.ndarray  # a mask of the cells that are neither missing nor a number with the table's decimal mark


class AmbiguousNumber(NamedTuple):
    """A cell such as "1,234", whose value depends on whether the decimal mark is a point or a comma."""

    row: int
    cell: str
    suggests_thousands: bool  # whether its column has dollars, pounds, or whole numbers that are too small for a mark


def is_text(column: pa.Array) -> bool:
    """Return whether the column's Arrow type is a string, plain or dictionary-encoded."""
    value_type = column.type.value_type if pa.types.is_dictionary(column.type) else column.type
    return bool(pa.types.is_string(value_type) or pa.types.is_large_string(value_type))


def is_numeric(column: pa.Array) -> bool:
    """Return whether the column's Arrow type is a number, or the null type of a column with no values."""
    type_tests = (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_null)
    return any(has_type(column.type) for has_type in type_tests)


def match_cells(cells: pa.Array, pattern: str) -> np.ndarray:
    """Return a mask of the text cells in which the regular expression is found."""
    return pc.match_substring_regex(cells, pattern).fill_null(False).to_numpy(zero_copy_only=False)


def distinct_cells(column: pa.Array) -> tuple[pa.Array, np.ndarray]:
    """Return a column's distinct cells as trimmed, normalized text, and for each row the index of its cell.

    One more cell, an empty one, is added at the end to stand for null.
    """
    if not pa.types.is_dictionary(column.type):
        column = column.cast(pa.large_string()).dictionary_encode()
    cells = pa.concat_arrays([column.dictionary.cast(pa.large_string()), pa.array([""], pa.large_string())])
    if not pc.all(pc.string_is_ascii(cells)).as_py():
        cells = pc.replace_substring(pc.utf8_normalize(cells, "NFKC"), "−", "-")
    cell_of_row = column.indices.cast(pa.int32()).fill_null(len(cells) - 1).to_numpy()
    return pc.utf8_trim_whitespace(cells.fill_null("")), cell_of_row


def find_unit_signs(column: pa.Array) -> set[str]:
    """Return the currency and percent signs that occur in a column."""
    if not is_text(column) or not match_cells(_stored_cells(column), rf"%|{CURRENCY}").any():
        return set()
    cells, _ = distinct_cells(column)
    signs = pc.extract_regex(cells, rf"(?P<sign>%|{CURRENCY})").drop_null()
    return set(pc.struct_field(signs, "sign").unique().to_pylist())


def parse_numbers(column: pa.Array, decimal: DecimalMark) -> ParsedNumbers:
    """Read a column as numbers with this decimal mark, allowing thousands marks, currencies and percentages."""
    if is_numeric(column) or (decimal == "point" and not pa.types.is_dictionary(column.type)):
        try:
            values = column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
            return ParsedNumbers(values, unreadable=np.zeros(len(values), bool))
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
            pass  # some cell is not a plain number
    cells, cell_of_row = distinct_cells(column)
    cells, divisors = _strip_unit_signs(cells)
    is_number = match_cells(cells, NUMBER_PATTERNS[decimal])
    digits = cells.filter(pa.array(is_number))
    thousands_mark = "," if decimal == "point" else "."
    for mark in (thousands_mark, " ", "'", "+"):
        digits = pc.replace_substring(digits, mark, "")
    values = np.full(len(cells), np.nan)
    values[is_number] = pc.replace_substring(digits, ",", ".").cast(pa.float64()).to_numpy()
    is_unreadable = ~(is_number | _is_one_of(cells, MISSING_NUMBER))
    return ParsedNumbers((values / divisors)[cell_of_row], is_unreadable[cell_of_row])


def mask_missing_codes(column: pa.Array, codes: Iterable[str]) -> pa.Array:
    """Return the column with null in place of the user's `codes` for a missing value, such as -99.

    Numbers are compared by value and may have a decimal comma, so the code -99 also matches "-99,0".
    """
    if not (is_text(column) or is_numeric(column) or pa.types.is_dictionary(column.type)):
        return column
    canonical_codes = set(map(canonical_value, codes))
    cells, cell_of_row = distinct_cells(column)
    is_code = []
    for cell in cells.to_pylist():
        with_decimal_point = re.sub(r",(0+|\d\d?)$", r".\1", cell)
        is_code.append(
            canonical_value(cell) in canonical_codes or canonical_value(with_decimal_point) in canonical_codes
        )
    return column.take(pa.array(np.arange(len(column)), mask=np.array(is_code)[cell_of_row]))


def share_matching(column: pa.Array, pattern: str) -> float:
    """Return the share of a column's non-missing cells in which the regular expression is found."""
    cells, cell_of_row = distinct_cells(column)
    is_filled = ~_is_one_of(cells, MISSING_TEXT)
    is_match = match_cells(cells, pattern) & is_filled
    return float(is_match[cell_of_row].sum() / max(1, is_filled[cell_of_row].sum()))


def parse_categories(column: pa.Array, missing_as: Mapping[str, str] | None = None) -> pa.DictionaryArray:
    """Read a column as categories, each in its canonical spelling, with "" for a missing value.

    `missing_as` maps spellings that usually mean a missing value, such as "na", to the category that they are here.
    """
    missing_as = missing_as or {}
    cells, cell_of_row = distinct_cells(column)
    code_of_category: dict[str, int] = {}
    code_of_cell = []
    for cell in cells.to_pylist():
        category = str(canonical_value(cell))
        if category in MISSING_TEXT:
            category = missing_as.get(category, "")
        code_of_cell.append(code_of_category.setdefault(category, len(code_of_category)))
    codes = np.array(code_of_cell, np.int32)[cell_of_row]
    return pa.DictionaryArray.from_arrays(codes, pa.array(list(code_of_category)))


def find_decimal_mark(columns: Iterable[pa.Array], points_are_decimal: bool) -> DecimalMark | AmbiguousNumber:
    """Return the decimal mark of the columns, by a vote of the cells that are valid numbers with only one mark.

    If there is no such cell but the choice would change a value, as for "1,234", the first cell of that kind is
    returned instead. With `points_are_decimal`, "1.234" is not considered ambiguous. Callers set it for any file that
    is not separated by semicolons.
    """
    text_columns = [column for column in columns if is_text(column)]
    if points_are_decimal and not any(map(_has_comma, text_columns)):
        return "point"
    point_votes = 0
    comma_votes = 0
    first_ambiguous = None
    for column in text_columns:
        written_cells, cell_of_row = distinct_cells(column)
        cells, _ = _strip_unit_signs(written_cells)
        fits_point = match_cells(cells, NUMBER_PATTERNS["point"])
        fits_comma = match_cells(cells, NUMBER_PATTERNS["comma"])
        number_count = (fits_point | fits_comma)[cell_of_row].sum()
        filled_count = match_cells(cells, ".")[cell_of_row].sum()
        if 2 * number_count < filled_count:
            continue  # a column of words
        point_votes += (fits_point & ~fits_comma)[cell_of_row].sum()
        comma_votes += (fits_comma & ~fits_point)[cell_of_row].sum()

        has_doubtful_mark = match_cells(cells, "," if points_are_decimal else "[,.]")
        ambiguous_rows = np.flatnonzero((fits_point & fits_comma & has_doubtful_mark)[cell_of_row])
        if len(ambiguous_rows) and first_ambiguous is None:
            row = int(ambiguous_rows[0])
            cell = written_cells[cell_of_row[row]].as_py()
            hints_at_thousands = match_cells(written_cells, r"[$£]") | match_cells(cells, r"^[-+]?\d{1,3}$")
            suggests_thousands = "," in cell and points_are_decimal and bool(hints_at_thousands[cell_of_row].any())
            first_ambiguous = AmbiguousNumber(row, cell, suggests_thousands)
    if point_votes or comma_votes:
        return "comma" if comma_votes > point_votes else "point"
    return first_ambiguous or "point"


def any_starts_with(column: pa.Array, prefix: str) -> bool:
    """Return whether any cell of a text column starts with `prefix`, after leading white space."""
    return bool(pc.any(pc.starts_with(pc.utf8_ltrim_whitespace(_stored_cells(column)), prefix)).as_py())


def _strip_unit_signs(cells: pa.Array) -> tuple[pa.Array, np.ndarray]:
    """Return the cells without currency and percent signs, and each one's divisor: 100 for a percentage, or else 1.

    If any cell has such a sign, parentheses are read as in accounting, so that (5) means −5.
    """
    if not match_cells(cells, rf"%|{CURRENCY}").any():
        return cells, np.ones(len(cells))
    cells = pc.replace_substring_regex(cells, rf"^({CURRENCY}? ?)\((.*\d.*)\)$", r"-\1\2")
    divisors = np.where(match_cells(cells, r"\d ?%$"), 100.0, 1.0)
    cells = pc.replace_substring_regex(cells, rf"^([-+]?) ?{CURRENCY} ?", r"\1")
    cells = pc.replace_substring_regex(cells, rf"(\d) ?(?:%|{CURRENCY})$", r"\1")
    return cells, divisors


def _is_one_of(cells: pa.Array, spellings: Iterable[str]) -> np.ndarray:
    """Return a mask of the cells that, in lower case, are among the `spellings`."""
    return pc.is_in(pc.utf8_lower(cells), pa.array(list(spellings), pa.large_string())).to_numpy(zero_copy_only=False)


def _has_comma(column: pa.Array) -> bool:
    """Return whether any cell of a text column holds a comma."""
    return bool(pc.any(pc.match_substring(_stored_cells(column), ",")).as_py())


def _stored_cells(column: pa.Array) -> pa.Array:
    """Return the strings to search to find out whether some text occurs in a column.

    For a dictionary-encoded column, these are just its distinct values. Any other column is returned as it is.
    """
    return column.dictionary if pa.types.is_dictionary(column.type) else column
