"""Splitting of delimited text into records with Python's `csv`, and small tests on them."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import NamedTuple

from tasks.readers.spelling import normalize_spelling
from tasks.readers.tables.cell_values import CURRENCY, NUMBER_PATTERNS

_NUMBER = re.compile("|".join(NUMBER_PATTERNS.values()))
_UNIT_SIGN = re.compile(rf"{CURRENCY} ?| ?{CURRENCY}| ?%$")


class CsvRecord(NamedTuple):
    """One row of delimited text. It spans several lines if a quoted cell has a line break."""

    first_line: int  # counted from 1
    last_line: int
    cells: list[str]

    @property
    def filled_columns(self) -> set[int]:
        """The indices of the cells that are not blank."""
        return {index for index, cell in enumerate(self.cells) if cell.strip()}


def parse_records(
    lines: Iterable[str], separator: str, first_line: int = 1, strict: bool = False
) -> Iterator[CsvRecord]:
    """Yield the records that are not blank, numbering the lines from `first_line`.

    Spaces around a quoted cell are ignored. The message of a `csv.Error` is the line on which the bad record starts.
    """
    space_after_quote = re.compile(rf'" +(?={re.escape(separator)}|$)')
    lines = (space_after_quote.sub('"', line) if '" ' in line else line for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)
    record_start = first_line
    try:
        for cells in reader:
            next_start = first_line + reader.line_num
            if any(map(str.strip, cells)):
                yield CsvRecord(record_start, next_start - 1, cells)
            record_start = next_start
    except csv.Error:
        raise csv.Error(record_start) from None


def parse_sample(lines: list[str], separator: str, first_line: int = 1) -> list[CsvRecord]:
    """Return the records in a sample of a file's lines, up to the first that cannot be parsed."""
    if separator == " ":
        lines = [with_single_spaces(line) for line in lines]
    sample: list[CsvRecord] = []
    with suppress(csv.Error):  # reported when the whole file is read
        sample.extend(parse_records(lines, separator, first_line))
    return sample


def with_single_spaces(text: str) -> str:
    """Return the text with one space for each run of spaces and tabs, and none at the start or end of a line."""
    return re.sub(r"[ \t]+", " ", text).replace(" \n", "\n").replace("\n ", "\n").strip(" ")


def most_common_width(sample: list[CsvRecord]) -> tuple[int, int]:
    """Return the most common number of cells in a record, and how many records have it. A tie goes to the wider."""
    counts = Counter(len(record.cells) for record in sample)
    width = max(counts, key=lambda width: (counts[width], width), default=0)
    return width, counts[width]


def is_number(cell: str) -> bool:
    """Return whether a cell is a number with either decimal mark, apart from a currency or percent sign."""
    without_unit = _UNIT_SIGN.sub("", cell.strip())
    return bool(_NUMBER.match(normalize_spelling(without_unit).replace("−", "-")))


def has_number(cells: Iterable[str]) -> bool:
    """Return whether any of the cells is a number."""
    return any(map(is_number, cells))
