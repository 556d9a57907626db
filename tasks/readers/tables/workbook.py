"""The reader of Excel workbooks.

A sheet is written out as tab-separated text, so that its title and header are found like those of a CSV file.
"""

import csv
import dataclasses
import io
import re
import warnings
import zipfile
from pathlib import Path
from typing import Any

from tasks import limits
from tasks.errors import InputError
from tasks.messages import Remark, listed, quoted
from tasks.options.data import DataOptions
from tasks.readers.spelling import normalize_spelling
from tasks.readers.streams import check_expansion
from tasks.readers.tables.delimited import parse_delimited
from tasks.readers.tables.raw_table import RawTable


def read_workbook(path: Path, options: DataOptions) -> RawTable:
    """Return the table on the sheet that `task.sheet` names, or else on the visible sheet with most filled cells."""
    sheet_texts = _read_sheets(path, options.sheet)
    filled_titles = [title for title, text in sheet_texts.items() if text.strip()]
    if not filled_titles:
        raise InputError(f"{path} is empty. Check that it is the right file.")
    if len(sheet_texts) == 1:
        title = filled_titles[0]
    else:
        title = max(sheet_texts, key=lambda title: _count_filled_cells(sheet_texts[title]))
    notes: list[str] = []
    other_titles = [other for other in filled_titles if other != title]
    if other_titles:
        finding = f"{path}: read its largest sheet, {quoted(title)}, and not {listed(other_titles)}"
        notes.append(Remark(finding, "task.sheet names one"))
    return parse_delimited(path, sheet_texts[title].encode(), notes, dataclasses.replace(options, separator="tab"))


def _count_filled_cells(sheet_text: str) -> int:
    """Return the number of non-empty cells in tab-separated text."""
    return len(re.findall(r"[^\t\n]+", sheet_text))


def _read_sheets(path: Path, wanted_title: str | None) -> dict[str, str]:
    """Return the wanted sheet, or else all visible sheets, as tab-separated text by title."""
    import openpyxl

    try:
        with zipfile.ZipFile(path) as archive:
            check_expansion(path, path.stat().st_size, sum(member.file_size for member in archive.infolist()))
        with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
            sheets = openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets
            if wanted_title is None:
                selected = [sheet for sheet in sheets if sheet.sheet_state == "visible"]
            else:
                selected = [
                    sheet for sheet in sheets if normalize_spelling(sheet.title) == normalize_spelling(wanted_title)
                ]
                if not selected:
                    titles = listed(sheet.title for sheet in sheets)
                    raise InputError(f"{path} has no sheet {quoted(wanted_title)}. It has {titles}.")
            return {sheet.title: _sheet_as_text(sheet, path) for sheet in selected}
    except (InputError, MemoryError):
        raise
    except Exception:  # openpyxl has no exception of its own for these
        raise InputError(f"{path} is a cut-off or damaged workbook. Save it again.") from None


def _sheet_as_text(sheet: Any, path: Path) -> str:
    """Return an openpyxl sheet as tab-separated text, without the empty columns to its left and right."""
    sheet.reset_dimensions()  # the dimensions that the file states are often wrong
    rows = []
    width = 0
    for row in sheet.iter_rows(values_only=True):
        cells = [_cell_as_text(value) for value in row]
        while cells and not cells[-1]:
            cells.pop()
        rows.append(cells)
        width = max(width, len(cells))
        if len(rows) * max(1, width) > limits.MAX_CELLS:
            raise InputError(f"{path}: {quoted(sheet.title)} spans over {limits.MAX_CELLS:,} cells. Save it as CSV.")

    left_margin = min((_first_filled_index(cells) for cells in rows if cells), default=0)
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    for cells in rows:
        padded = cells + [""] * (width - len(cells))
        writer.writerow(padded[left_margin:])
    return text.getvalue()


def _first_filled_index(cells: list[str]) -> int:
    """Return the index of the first cell that is not empty. There must be one."""
    return next(index for index, cell in enumerate(cells) if cell)


def _cell_as_text(value: Any) -> str:
    """Return a cell's value as text on one line."""
    if isinstance(value, float):
        # 1.234 could later be misread as 1234 with a thousands separator, so a 0 is appended to exactly three decimals.
        return re.sub(r"(\.\d{3})$", r"\g<1>0", repr(value))
    return "" if value is None else " ".join(str(value).split())
