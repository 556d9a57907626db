"""Detection of the layout of delimited text: its separator, any title, its header and where its data begins.

Where a file could be read in two ways, the error names the key that settles it.
"""

import re
from dataclasses import dataclass

from tasks.errors import InputError, KeysNeeded
from tasks.options.data import DataOptions
from tasks.readers.spelling import LABEL_NAMES, normalize_spelling
from tasks.readers.tables.cell_values import MISSING_NUMBER, WORD_FOR_NO_NUMBER
from tasks.readers.tables.csv_records import CsvRecord, has_number, is_number, most_common_width, parse_sample
from tasks.readers.tables.separators import SEPARATORS, find_separator

_EXCEL_HINT = re.compile(r'"?sep=([\t;|,])"?\s*', re.IGNORECASE)  # a first line that tells Excel the separator


@dataclass(frozen=True)
class TextLayout:
    """The layout of a table in delimited text."""

    separator: str
    width: int  # the number of columns
    header_cells: list[str] | None  # "" above a column without a name; None if there is no header
    first_data_line: int  # counted from 1
    notes: tuple[str, ...]  # what to tell the user


def find_layout(name: str, lines: list[str], options: DataOptions) -> TextLayout:
    """Return the layout of the file called `name`, from its first few hundred `lines`.

    `task.separator` and `task.header` are followed if they are set, and detected otherwise.
    """
    excel_hint = _EXCEL_HINT.fullmatch(lines[0])
    start_line = max(options.header or 1, 2 if excel_hint else 1)
    lines = lines[start_line - 1 :]
    if options.separator:
        separator = SEPARATORS[options.separator]
    elif excel_hint:
        separator = excel_hint[1]
    else:
        separator = find_separator(name, lines)
    sample = parse_sample(lines, separator, start_line)
    width, _ = most_common_width(sample)
    if width < 2:
        raise InputError(
            f"{name} has no table with a label and a feature in it. Separate the columns by commas, "
            "semicolons, tabs, pipes or spaces, and check task.separator and task.header if you set them."
        )
    if options.header == 0:
        return TextLayout(separator, width, header_cells=None, first_data_line=start_line, notes=())

    sample = _add_row_names_cell(_trim_trailing_blanks(sample, width), width)
    if options.header:
        return _layout_with_header(separator, width, sample[0], notes=[])
    return _detect_header(name, sample, separator, width, options.label)


def _detect_header(name: str, sample: list[CsvRecord], separator: str, width: int, label: str | None) -> TextLayout:
    """Return the layout of a table after skipping any title, and deciding whether its first record is a header."""
    title_length = _count_title_records(name, sample, width)
    title = sample[:title_length]
    first, *below = sample[title_length:]
    notes = [f"{name}: skipped the text above line {first.first_line} as a title."] if title else []
    if _is_header(name, first, below, label):
        if _has_second_header(first, below):
            line = below[0].first_line
            advice = f"Set task.header={line} to take its names, or delete it"
            raise KeysNeeded(f"{name}, line {line}: this looks like a second header. {advice}.", header=line)
        return _layout_with_header(separator, width, first, notes)

    # There is no header, so the lines that were skipped as a title may really be an incomplete header or row.
    for record in title:
        if len(record.filled_columns) > 1 and not record.cells[0].startswith("#"):
            raise _unclear_header_error(name, record)
    notes.append(f"{name}: no header, so the columns are called column1 to column{width}.")
    return TextLayout(separator, width, header_cells=None, first_data_line=first.first_line, notes=tuple(notes))


def _layout_with_header(separator: str, width: int, header: CsvRecord, notes: list[str]) -> TextLayout:
    """Return the layout of a table whose data follows `header`. A header shorter than `width` is padded."""
    cells = [cell.strip() for cell in header.cells] + [""] * (width - len(header.cells))
    return TextLayout(
        separator, width=len(cells), header_cells=cells, first_data_line=header.last_line + 1, notes=tuple(notes)
    )


def _trim_trailing_blanks(sample: list[CsvRecord], width: int) -> list[CsvRecord]:
    """Return the records without blank cells past `width`, since a header may end in a separator that rows lack."""
    return [
        record._replace(cells=record.cells[:width]) if max(record.filled_columns) < width else record
        for record in sample
    ]


def _add_row_names_cell(sample: list[CsvRecord], width: int) -> list[CsvRecord]:
    """Return the records with an empty cell prepended to the header, if the header has no cell for the row names.

    R's write.table writes such a header: it is all words and one cell short, and each row starts with a unique name.
    """
    header, *rows = sample
    is_all_words = len(header.filled_columns) == len(header.cells) and not has_number(header.cells)
    is_one_short = len(header.cells) == width - 1 and all(len(row.cells) == width for row in rows[:-1])
    if not (width > 2 and is_one_short and is_all_words):
        return sample

    first_cells = [row.cells[0].strip() for row in rows]
    are_unique = len(set(first_cells)) == len(first_cells)
    are_row_names = are_unique and all(cell.isdecimal() or not is_number(cell) for cell in first_cells)
    real_header_follows = not has_number(rows[0].cells) and has_number(rows[-1].cells)
    last_column_is_used = any(width - 1 in row.filled_columns for row in rows)
    if are_row_names and not real_header_follows and last_column_is_used:
        return [header._replace(cells=["", *header.cells]), *rows]
    return sample


def _count_title_records(name: str, sample: list[CsvRecord], width: int) -> int:
    """Return the number of records, such as titles and comments, that come before the header or the first row.

    A title leaves columns empty that the data uses. A header may leave only the first one empty, above row names.
    """
    # The second half of the sample is assumed to be data, and shows which columns the data uses.
    data_rows = [record for record in sample[len(sample) // 2 :] if len(record.cells) == width]
    used_columns = set().union(*(record.filled_columns for record in data_rows))
    for index, record in enumerate(sample):
        is_comment = record.cells[0].startswith("#") and len(record.cells) != width
        if is_comment:
            continue
        filled_columns = record.filled_columns
        if filled_columns >= used_columns - {0} and len(filled_columns) > 1:
            # A sentence with many commas fills all columns too, but it is too wide and the header follows it.
            next_cells = sample[index + 1].cells if index + 1 < len(sample) else []
            is_sentence = len(record.cells) > width and len(next_cells) == width and not has_number(next_cells)
            if not is_sentence:
                return index
        elif 2 * len(filled_columns) > len(used_columns) and has_number(record.cells):
            raise _unclear_header_error(name, record)  # it may be a row with missing values
    raise _unclear_header_error(name, sample[0])


def _is_header(name: str, first: CsvRecord, below: list[CsvRecord], label: str | None) -> bool:
    """Return whether the `first` record is a header, by comparing each of its cells with the column below it.

    If the evidence conflicts, raise an error that asks for `task.header`. `label` is the value of `task.label`.
    """
    words_over_numbers = 0  # evidence of a header
    numbers_over_numbers = []  # evidence of data
    unknown_categories = 0  # cells that are not among the few categories below them: evidence of a header
    known_categories = 0  # cells that occur again below: evidence of data
    for index, cell in enumerate(map(normalize_spelling, first.cells)):
        column = [normalize_spelling(row.cells[index]) for row in below[:100] if index < len(row.cells)]
        column = [value for value in column if value not in MISSING_NUMBER]
        if cell in MISSING_NUMBER or not column:
            continue
        is_text_column = 2 * sum(map(is_number, column)) <= len(column)
        if is_text_column:
            if cell in column:
                known_categories += 1
            elif len(set(column)) <= max(2, len(column) // 10):
                unknown_categories += 1
        elif is_number(cell):
            numbers_over_numbers.append(cell)
        else:
            words_over_numbers += 1
    if not numbers_over_numbers:
        return words_over_numbers > 0 or known_categories <= unknown_categories

    # Numbers can be column names too, above all if they count up as pandas' default names do.
    counts_up = _counts_up(numbers_over_numbers)
    has_sign_of_header = (
        words_over_numbers > 0 or unknown_categories > known_categories or (counts_up and len(numbers_over_numbers) > 2)
    )
    if not has_sign_of_header:
        return False
    label_names = {normalize_spelling(label)} if label else set(LABEL_NAMES)
    names_the_label = any(normalize_spelling(cell) in label_names and not is_number(cell) for cell in first.cells)
    is_mostly_words = words_over_numbers > len(numbers_over_numbers)
    has_numbered_and_named_columns = counts_up and (words_over_numbers > 0 or unknown_categories > 0)
    if is_mostly_words or names_the_label or has_numbered_and_named_columns:
        return True
    raise _unclear_header_error(name, first)


def _counts_up(cells: list[str]) -> bool:
    """Return whether there are several cells and they read 0, 1, 2, ... or 1, 2, 3, ... in order."""
    from_zero = [str(number) for number in range(len(cells))]
    from_one = [str(number + 1) for number in range(len(cells))]
    return len(cells) > 1 and cells in (from_zero, from_one)


def _has_second_header(header: CsvRecord, rows: list[CsvRecord]) -> bool:
    """Return whether the first of the `rows` is another header: it has a word over each of several numeric columns."""
    if len(rows) < 3 or rows[0].cells == header.cells:
        return False
    columns = zip(*(row.cells for row in rows[:20]), strict=False)
    top_cells = [normalize_spelling(cells[0]) for cells in columns if all(map(is_number, cells[1:]))]
    could_be_data = any(
        is_number(cell) or cell in MISSING_NUMBER or re.match(WORD_FOR_NO_NUMBER, cell) for cell in top_cells
    )
    return len(top_cells) > 1 and not could_be_data


def _unclear_header_error(name: str, record: CsvRecord) -> InputError:
    """Return the error that asks for `task.header`, because this record could be a title, the header or data."""
    return KeysNeeded(
        f"{name}, line {record.first_line}: this could be a title, the header or data. "
        "Give the header's line as task.header=LINE, or task.header=0 if there is none.",
        header=record.first_line,
    )
