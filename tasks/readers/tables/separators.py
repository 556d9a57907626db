"""Detection of the separator in delimited text."""

import re

from tasks.errors import KeysNeeded
from tasks.readers.tables.cell_values import DATE
from tasks.readers.tables.csv_records import has_number, is_number, most_common_width, parse_sample

# By the values of task.separator.
SEPARATORS = {"tab": "\t", "semicolon": ";", "pipe": "|", "comma": ",", "space": " "}


def find_separator(name: str, lines: list[str]) -> str:
    """Return the separator that splits the most lines into the same number of cells, or a comma if none splits them.

    A tie raises an error that asks for `task.separator`. `name` is the file's, for that message.
    """
    # For each separator, the share of the records that have the most common width.
    consistency = {}
    for separator_name, separator in SEPARATORS.items():
        sample = parse_sample(lines, separator)
        width, count = most_common_width(sample)
        if width > 1 and separator != " ":
            consistency[separator_name] = count / len(sample)
    best_consistency = max(consistency.values(), default=0)
    best = [separator_name for separator_name, share in consistency.items() if share == best_consistency]
    if "comma" in best[1:] and not any(re.search(r"\D,|,\D", line) for line in lines[1:]):
        best.remove("comma")  # commas that stand only between digits are decimal commas
    if _is_space_separated(lines, best[0] if best else None, best_consistency):
        return " "
    if len(best) > 1:
        raise KeysNeeded(f"{name}: the separator could be {' or '.join(best)}. Set task.separator.", separator=best[0])
    return SEPARATORS[best[0]] if best else ","


def _is_space_separated(lines: list[str], rival: str | None, rival_consistency: float) -> bool:
    """Return whether spaces separate the columns, rather than `rival`, the name of the best other separator.

    Spaces occur inside all kinds of cells, so they win only if there is no rival or the rival splits the lines badly,
    for example by leaving several numbers in one cell. `rival_consistency` is the share of records that have the most
    common number of cells when they are split by the rival.
    """
    by_space = parse_sample(lines, " ")
    width, count = most_common_width(by_space)
    if width < 2:
        return False
    if rival is None:
        return True
    # Against a rival, spaces must give all rows the same number of cells. The header may be one cell short.
    if any(len(record.cells) != width for record in by_space[1:]) or len(by_space[0].cells) < width - 1:
        return False

    by_rival = parse_sample(lines, SEPARATORS[rival])
    rival_header = by_rival[0].cells
    if rival_consistency == 1 and not has_number(" ".join(rival_header).split()):
        return False  # the rival gives a header of words the same number of cells as every row
    records_with_joined_numbers = sum(any(map(_holds_several_numbers, record.cells)) for record in by_rival)
    rival_leaves_numbers_joined = 2 * records_with_joined_numbers > len(by_rival)
    only_spaces_split_header = len(rival_header) == 1 and width > 2
    tabs_are_padding = rival == "tab" and rival_consistency < 1 and count == len(by_space)
    return rival_leaves_numbers_joined or only_spaces_split_header or tabs_are_padding


def _holds_several_numbers(cell: str) -> bool:
    """Return whether a cell has two or more numbers between spaces, and is not one number or date like "1 000"."""
    if is_number(cell) or re.match(DATE, cell.strip()):
        return False
    return sum(map(is_number, cell.split())) > 1
