"""Tells a file's format from its content."""

import os
import re
import zipfile
from pathlib import Path
from typing import Literal

from tasks.errors import InputError
from tasks.readers import images
from tasks.readers.decoding import stream_text
from tasks.readers.streams import OTHER_FORMATS, blocks

Format = Literal["LIBSVM", "CSV", "xlsx", "ARFF", "Parquet", "JSON lines", "npz", "IDX"]
_MAGIC: dict[bytes, Format] = {b"PAR1": "Parquet", b"PK\x03\x04": "npz", images.IDX_IMAGES: "IDX"}
_REFUSED = {
    rb"\x80[\x02-\x05]|\([dl]p\d+\n|c[\w.]+\n\w+\np\d+\n": "a pickle, which can run code and is never read",
    rb"\x93NUMPY": "a single array without labels",
    rb"\xd0\xcf\x11\xe0": "an old or encrypted spreadsheet",
    rb"(?s).{257}ustar(\0|  \0)": "a tar archive",
    rb"(?i)\s*<(!doctype|html|\?xml)": "a web page or XML",
    rb'\s*\[\s*\{\s*"': "JSON",
}
_LIBSVM_ROW = re.compile(r"\s*(?:[^\s,;:]+|\d+:[-+.\de]+)\s+(qid|-?\d+) *: *[^\s:;]*(\s+\d+ *:.*|\s*)", re.IGNORECASE)
_SEVERAL_LABELS = re.compile(r"\d+(,\d+)+( +\d+:[-+.\de]+)+\s*$")
_TABLE_SUFFIXES = {".csv", ".tsv"}


def checked_path(name: str) -> Path:
    path = Path(os.path.expanduser(name))  # noqa: PTH111 (Path.expanduser raises for an unknown user)
    if not os.path.isfile(path):  # noqa: PTH113 (Path.is_file raises where it may not look)
        problem = "is not a regular file" if os.path.lexists(path) else "does not exist"
        raise InputError(f"{path} {problem}. Give the path of a data file, from {Path.cwd()}.")
    return path


def detect_format(path: Path, encoding: str | None = None) -> Format:
    start = next(blocks(path), b"")
    for magic, name in _MAGIC.items():
        if start.startswith(magic):
            return "xlsx" if name == "npz" and _is_workbook(path) else name
    for pattern, what in _REFUSED.items():
        if re.match(pattern, start):
            raise InputError(f"{path} is {what}. {OTHER_FORMATS}")
    text_blocks, _ = stream_text(path, encoding)
    _, text = next(text_blocks, (1, b""))
    if not text.strip():
        raise InputError(f"{path} is empty. Check that it is the right file.")
    if re.match(rb"(?i)(\s*%[^\n]*\n)*\s*@relation\b", text):
        return "ARFF"
    if re.match(rb'\s*\{\s*"', text):
        if not re.match(rb"\s*\{[^\n]*\}\s*\n\s*\{", text):
            raise InputError(f"{path} is JSON. {OTHER_FORMATS}")
        return "JSON lines"
    lines = [line.partition("#")[0][:200] for line in text.decode().split("\n", 2000)[:2000]]
    # A row may be a label alone, which says nothing about the format.
    telling = [line for line in lines if re.search(r"[,;|]|\S\s+\S", line)]
    matches = sum(bool(_LIBSVM_ROW.fullmatch(line)) for line in telling)
    if (several := next(filter(_SEVERAL_LABELS.match, lines), None)) and all(":" in line for line in telling):
        where = f"{path}, line {lines.index(several) + 1}"
        labels = several.split()[0]
        raise InputError(f"{where}: rows have several labels, such as {labels}. Give each row one label.")
    if _TABLE_SUFFIXES & {suffix.lower() for suffix in path.suffixes}:
        return "LIBSVM" if matches == len(telling) > 0 else "CSV"
    return "LIBSVM" if 2 * matches >= len(telling) else "CSV"


def _is_workbook(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return "xl/workbook.xml" in archive.namelist()
    except (OSError, ValueError, NotImplementedError, zipfile.BadZipFile):
        return path.suffix.lower() == ".xlsx"
