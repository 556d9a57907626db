"""Finds a text table's separator and header, and asks where they could be read in two ways."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

from tasks.errors import InputError, KeysNeeded
from tasks.options.data import DataOptions
from tasks.readers.spelling import LABEL_NAMES, folded
from tasks.readers.tables.cell_values import CURRENCY, DATE, MISSING_NUMBER, NO_NUMBER, NUMBER

SEPARATORS = {"tab": "\t", "semicolon": ";", "pipe": "|", "comma": ",", "space": " "}
_NUMBER = re.compile("|".join(NUMBER.values()))
_SIGN = re.compile(rf"{CURRENCY} ?| ?{CURRENCY}| ?%$")
_EXCEL_HINT = re.compile(r'"?sep=([\t;|,])"?\s*', re.IGNORECASE)


class Record(NamedTuple):
    line: int
    last_line: int
    cells: list[str]

    @property
    def filled(self) -> set[int]:
        return {place for place, cell in enumerate(self.cells) if cell.strip()}


@dataclass(frozen=True)
class Layout:
    separator: str
    width: int
    names: list[str] | None  # "" for a column without one
    first_line: int  # of the data
    notes: tuple[str, ...]


def records(lines: Iterable[str], separator: str, first_line: int = 1, strict: bool = False) -> Iterator[Record]:
    """The records that are not blank. A `csv.Error` carries the line on which its record starts."""
    closing_space = re.compile(rf'" +(?={re.escape(separator)}|$)')
    lines = (closing_space.sub('"', line) if '" ' in line else line for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)
    line = first_line
    try:
        for cells in reader:
            if any(map(str.strip, cells)):
                yield Record(line, first_line + reader.line_num - 1, cells)
            line = first_line + reader.line_num
    except csv.Error:
        raise csv.Error(line) from None


def with_single_spaces(text: str) -> str:
    return re.sub(r"[ \t]+", " ", text).replace(" \n", "\n").replace("\n ", "\n").strip(" ")


def find_layout(name: str, lines: list[str], options: DataOptions) -> Layout:
    """`lines` are the first few hundred of the file."""
    hint = _EXCEL_HINT.fullmatch(lines[0])
    start = max(options.header or 1, 2 if hint else 1)
    stated = SEPARATORS[options.separator] if options.separator else hint and hint[1]
    separator = stated or _find_separator(name, lines[start - 1 :])
    sample = _sample(lines[start - 1 :], separator, start)
    width, _ = _usual_width(sample)
    if width < 2:
        raise InputError(
            f"{name} has no table with a label and a feature in it. Separate the columns by commas, "
            "semicolons, tabs, pipes or spaces, and check task.separator and task.header if you set them."
        )
    if options.header == 0:
        return Layout(separator, width, None, start, ())

    sample = _with_mended_header(sample, width)
    place = 0 if options.header else _first_full_record(name, sample, width)
    first = sample[place]
    skipped = sample[:place]
    notes = [f"skipped the text above line {first.line} as a title."] if skipped else []
    if options.header or _is_header(name, first, sample[place + 1 :], options):
        if not options.header and _is_second_header(first, sample[place + 1 :]):
            line = sample[place + 1].line
            advice = f"Set task.header={line} to take its names, or delete it"
            raise KeysNeeded(f"{name}, line {line}: this looks like a second header. {advice}.", header=line)
        names = [cell.strip() for cell in first.cells] + [""] * (width - len(first.cells))
        return Layout(separator, len(names), names, first.last_line + 1, tuple(f"{name}: {n}" for n in notes))
    for record in skipped:
        if len(record.filled) > 1 and not record.cells[0].startswith("#"):
            raise _unclear_header(name, record)
    notes.append(f"no header, so the columns are called column1 to column{width}.")
    return Layout(separator, width, None, first.line, tuple(f"{name}: {note}" for note in notes))


def _sample(lines: list[str], separator: str, first_line: int = 1) -> list[Record]:
    sample: list[Record] = []
    lines = list(map(with_single_spaces, lines)) if separator == " " else lines
    with suppress(csv.Error):  # reported when the whole file is read
        sample.extend(records(lines, separator, first_line))
    return sample


def _usual_width(sample: list[Record]) -> tuple[int, int]:
    """The commonest number of fields, and how many records have it."""
    counts = Counter(len(record.cells) for record in sample)
    return max(counts.items(), key=lambda item: item[::-1], default=(0, 0))


def _find_separator(name: str, lines: list[str]) -> str:
    support = {}
    for word, separator in SEPARATORS.items():
        sample = _sample(lines, separator)
        width, count = _usual_width(sample)
        if width > 1 and separator != " ":
            support[word] = count / len(sample)
    best = [word for word in support if support[word] == max(support.values())]
    if "comma" in best[1:] and not any(re.search(r"\D,|,\D", line) for line in lines[1:]):
        best.remove("comma")  # those are decimal commas
    if _is_spaced(lines, best[0] if best else None, max(support.values(), default=0)):
        return " "
    if len(best) > 1:
        raise KeysNeeded(f"{name}: the separator could be {' or '.join(best)}. Set task.separator.", separator=best[0])
    return SEPARATORS[best[0]] if best else ","


def _is_spaced(lines: list[str], rival: str | None, rivals_support: float) -> bool:
    """Spaces are everywhere, so they separate only where nothing else does, or where that leaves numbers together."""
    sample = _sample(lines, " ")
    width, count = _usual_width(sample)
    if width < 2 or rival is None:
        return width > 1
    body = sample[1:]
    theirs = _sample(lines, SEPARATORS[rival])
    if any(len(record.cells) != width for record in body) or len(sample[0].cells) < width - 1:
        return False
    if rivals_support == 1 and not any(map(_is_number, " ".join(theirs[0].cells).split())):
        return False  # it parts a header of words as it parts every row
    joined = sum(any(map(_holds_several_numbers, record.cells)) for record in theirs)
    has_spaced_header = len(theirs[0].cells) == 1 and width > 2
    return (
        2 * joined > len(theirs)
        or has_spaced_header
        or (rival == "tab" and rivals_support < 1 and count == len(sample))
    )


def _holds_several_numbers(cell: str) -> bool:
    return not (_is_number(cell) or re.match(DATE, cell.strip())) and sum(map(_is_number, cell.split())) > 1


def _with_mended_header(sample: list[Record], width: int) -> list[Record]:
    """A header may end in a separator that the rows lack. R's write.table leaves out the place above the row names."""
    sample = [
        record._replace(cells=record.cells[:width]) if max(record.filled) < width else record for record in sample
    ]
    first, *body = sample
    is_all_words = len(first.filled) == len(first.cells) and not any(map(_is_number, first.cells))
    if (
        width > 2
        and len(first.cells) == width - 1
        and is_all_words
        and all(len(row.cells) == width for row in body[:-1])
    ):
        names = [row.cells[0].strip() for row in body]
        are_names = len(set(names)) == len(names) and all(name.isdecimal() or not _is_number(name) for name in names)
        has_own_header = not any(map(_is_number, body[0].cells)) and any(map(_is_number, body[-1].cells))
        if are_names and not has_own_header and any(width - 1 in row.filled for row in body):
            return [first._replace(cells=["", *first.cells]), *body]
    return sample


def _is_number(cell: str) -> bool:
    return bool(_NUMBER.match(folded(_SIGN.sub("", cell.strip())).replace("−", "-")))


def _first_full_record(name: str, sample: list[Record], width: int) -> int:
    """Titles leave columns empty; a header may leave only the first one empty, above row names."""
    body = [record for record in sample[len(sample) // 2 :] if len(record.cells) == width]
    used = set().union(*(record.filled for record in body))
    for place, record in enumerate(sample):
        filled = record.filled
        is_comment = record.cells[0].startswith("#") and len(record.cells) != width
        if filled >= used - {0} and len(filled) > 1 and not is_comment:
            is_prose = len(record.cells) > width
            following = sample[place + 1].cells if place + 1 < len(sample) else []
            if not (is_prose and len(following) == width and not any(map(_is_number, following))):
                return place
        elif not is_comment and 2 * len(filled) > len(used) and any(map(_is_number, record.cells)):
            raise _unclear_header(name, record)
    raise _unclear_header(name, sample[0])


def _is_header(name: str, first: Record, below: list[Record], options: DataOptions) -> bool:
    words_over_numbers = 0
    numbers = []
    strangers = 0
    regulars = 0
    for place, cell in enumerate(map(folded, first.cells)):
        column = [folded(row.cells[place]) for row in below[:100] if place < len(row.cells)]
        column = [other for other in column if other not in MISSING_NUMBER]
        if cell in MISSING_NUMBER or not column:
            continue
        if 2 * sum(map(_is_number, column)) <= len(column):
            regulars += cell in column
            strangers += cell not in column and len(set(column)) <= max(2, len(column) // 10)
        elif _is_number(cell):
            numbers.append(cell)
        else:
            words_over_numbers += 1
    if not numbers:
        return bool(words_over_numbers) or regulars <= strangers
    counts_up = len(numbers) > 1 and numbers in ([str(n + base) for n in range(len(numbers))] for base in (0, 1))
    if not (words_over_numbers or strangers > regulars or (counts_up and len(numbers) > 2)):
        return False
    label_names = {folded(options.label)} if options.label else set(LABEL_NAMES)
    has_label = any(folded(cell) in label_names and not _is_number(cell) for cell in first.cells)
    if words_over_numbers > len(numbers) or has_label or (counts_up and (words_over_numbers or strangers)):
        return True
    raise _unclear_header(name, first)


def _is_second_header(header: Record, rows: list[Record]) -> bool:
    """Whether the first row has a word over each of several columns of numbers."""
    if len(rows) < 3 or rows[0].cells == header.cells:
        return False
    columns = [
        cells for cells in zip(*(row.cells for row in rows[:20]), strict=False) if all(map(_is_number, cells[1:]))
    ]
    tops = [folded(cells[0]) for cells in columns]
    return len(tops) > 1 and not any(
        _is_number(top) or top in MISSING_NUMBER or re.match(NO_NUMBER, top) for top in tops
    )


def _unclear_header(name: str, record: Record) -> InputError:
    return KeysNeeded(
        f"{name}, line {record.line}: this could be a title, the header or data. "
        "Give the header's line as task.header=LINE, or task.header=0 if there is none.",
        header=record.line,
    )
