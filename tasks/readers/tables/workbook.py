"""Excel workbooks. A sheet is written out as text, so that its title and header are found like a CSV file's."""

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
from tasks.messages import listed, quoted
from tasks.options.data import DataOptions
from tasks.readers.spelling import folded
from tasks.readers.streams import check_expansion
from tasks.readers.tables.delimited import parse_delimited
from tasks.readers.tables.raw_table import RawTable


def read_workbook(path: Path, options: DataOptions) -> RawTable:
    texts = _sheets(path, options.sheet)
    if not any(text.strip() for text in texts.values()):
        raise InputError(f"{path} is empty. Check that it is the right file.")
    name = max(texts, key=lambda name: len(re.findall(r"[^\t\n]+", texts[name])) if len(texts) > 1 else 0)
    others = [other for other in texts if other != name and texts[other].strip()]
    notes = [f"{path}: read its largest sheet, {quoted(name)}, and not {listed(others)}; task.sheet names one."]
    return parse_delimited(
        path, texts[name].encode(), notes if others else [], dataclasses.replace(options, separator="tab")
    )


def _sheets(path: Path, wanted: str | None) -> dict[str, str]:
    import openpyxl

    try:
        with zipfile.ZipFile(path) as archive:
            check_expansion(path, path.stat().st_size, sum(member.file_size for member in archive.infolist()))
        with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
            sheets = openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets
            if wanted is None:
                chosen = [sheet for sheet in sheets if sheet.sheet_state == "visible"]
            elif not (chosen := [sheet for sheet in sheets if folded(sheet.title) == folded(wanted)]):
                raise InputError(f"{path} has no sheet {quoted(wanted)}. It has {listed(s.title for s in sheets)}.")
            return {sheet.title: _as_text(sheet, path) for sheet in chosen}
    except (InputError, MemoryError):
        raise
    except Exception:  # openpyxl has no exception of its own for these
        raise InputError(f"{path} is a cut-off or damaged workbook. Save it again.") from None


def _as_text(sheet: Any, path: Path) -> str:
    sheet.reset_dimensions()  # the stated ones are often wrong
    rows = []
    width = 0
    for row in sheet.iter_rows(values_only=True):
        cells = list(map(_cell, row))
        while cells and not cells[-1]:
            cells.pop()
        rows.append(cells)
        width = max(width, len(cells))
        if len(rows) * max(1, width) > limits.MAX_CELLS:
            raise InputError(f"{path}: {quoted(sheet.title)} spans over {limits.MAX_CELLS:,} cells. Save it as CSV.")
    margin = min((next(at for at, cell in enumerate(row) if cell) for row in rows if row), default=0)
    text = io.StringIO()
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(
        (row + [""] * (width - len(row)))[margin:] for row in rows
    )
    return text.getvalue()


def _cell(value: Any) -> str:
    if isinstance(value, float):
        # With three decimals it could pass for thousands.
        return re.sub(r"(\.\d{3})$", r"\g<1>0", repr(value))
    return "" if value is None else " ".join(str(value).split())
