"""Detection of a data file's format from its content."""

import os
import re
import zipfile
from pathlib import Path
from typing import Literal

from tasks.errors import InputError
from tasks.readers import images
from tasks.readers.decoding import stream_text
from tasks.readers.streams import OTHER_FORMATS, read_blocks

Format = Literal["LIBSVM", "CSV", "xlsx", "ARFF", "Parquet", "JSON lines", "npz", "IDX"]
# A workbook is a zip archive too, so it starts like an npz file.
_MAGIC_BYTES: dict[bytes, Format] = {b"PAR1": "Parquet", b"PK\x03\x04": "npz", images.IDX_IMAGES: "IDX"}
# How the files that cannot be read begin, and what to call them in the error.
_REFUSED = {
    rb"\x80[\x02-\x05]|\([dl]p\d+\n|c[\w.]+\n\w+\np\d+\n": "a pickle, which can run code and is never read",
    rb"\x93NUMPY": "a single array without labels",
    rb"\xd0\xcf\x11\xe0": "an old or encrypted spreadsheet",
    rb"(?s).{257}ustar(\0|  \0)": "a tar archive",
    rb"(?i)\s*<(!doctype|html|\?xml)": "a web page or XML",
    rb'\s*\[\s*\{\s*"': "JSON",
}
_LIBSVM_ROW = re.compile(r"\s*(?:[^\s,;:]+|\d+:[-+.\de]+)\s+(qid|-?\d+) *: *[^\s:;]*(\s+\d+ *:.*|\s*)", re.IGNORECASE)
_MULTI_LABEL_ROW = re.compile(r"\d+(,\d+)+( +\d+:[-+.\de]+)+\s*$")
_SEVERAL_FIELDS = re.compile(r"[,;|]|\S\s+\S")
_TABLE_SUFFIXES = {".csv", ".tsv"}
_SAMPLE_LINES = 2000
_SAMPLE_LINE_LENGTH = 200


def checked_path(name: str) -> Path:
    """Return the path with `~` expanded, or raise an InputError if it is not that of a regular file."""
    path = Path(os.path.expanduser(name))  # noqa: PTH111 (Path.expanduser raises for an unknown user)
    if not os.path.isfile(path):  # noqa: PTH113 (Path.is_file raises where it may not look)
        problem = "is not a regular file" if os.path.lexists(path) else "does not exist"
        raise InputError(f"{path} {problem}. Give the path of a data file, from {Path.cwd()}.")
    return path


def detect_format(path: Path, encoding: str | None = None) -> Format:
    """Return the format of a data file, judged by how it starts, or raise an InputError if it has no reader."""
    start = next(read_blocks(path), b"")
    for magic, file_format in _MAGIC_BYTES.items():
        if start.startswith(magic):
            return "xlsx" if file_format == "npz" and _is_workbook(path) else file_format
    for pattern, description in _REFUSED.items():
        if re.match(pattern, start):
            raise InputError(f"{path} is {description}. {OTHER_FORMATS}")

    text_blocks, _ = stream_text(path, encoding)
    _, text = next(text_blocks, (1, b""))
    if not text.strip():
        raise InputError(f"{path} is empty. Check that it is the right file.")
    if re.match(rb"(?i)(\s*%[^\n]*\n)*\s*@relation\b", text):
        return "ARFF"
    if re.match(rb'\s*\{\s*"', text):
        has_one_object_per_line = re.match(rb"\s*\{[^\n]*\}\s*\n\s*\{", text)
        if not has_one_object_per_line:
            raise InputError(f"{path} is JSON. {OTHER_FORMATS}")
        return "JSON lines"
    return "LIBSVM" if _is_libsvm(path, text.decode()) else "CSV"


def _is_libsvm(path: Path, text: str) -> bool:
    """Return whether the first lines of a file look like LIBSVM rows, and not like a delimited table.

    At least half of the lines with several fields must look like LIBSVM rows, or all of them if the file is named .csv
    or .tsv. LIBSVM rows with several labels raise an InputError.
    """
    first_lines = text.split("\n", _SAMPLE_LINES)[:_SAMPLE_LINES]
    lines = [line.partition("#")[0][:_SAMPLE_LINE_LENGTH] for line in first_lines]
    # A row may be a label alone, which says nothing about the format.
    informative_lines = [line for line in lines if _SEVERAL_FIELDS.search(line)]

    multi_label_line = next(filter(_MULTI_LABEL_ROW.match, lines), None)
    if multi_label_line and all(":" in line for line in informative_lines):
        location = f"{path}, line {lines.index(multi_label_line) + 1}"
        labels = multi_label_line.split()[0]
        raise InputError(f"{location}: rows have several labels, such as {labels}. Give each row one label.")

    libsvm_rows = sum(bool(_LIBSVM_ROW.fullmatch(line)) for line in informative_lines)
    if _TABLE_SUFFIXES & {suffix.lower() for suffix in path.suffixes}:
        return libsvm_rows > 0 and libsvm_rows == len(informative_lines)
    return 2 * libsvm_rows >= len(informative_lines)


def _is_workbook(path: Path) -> bool:
    """Return whether a zip archive is an Excel workbook. If it is too damaged to tell, its suffix decides."""
    try:
        with zipfile.ZipFile(path) as archive:
            return "xl/workbook.xml" in archive.namelist()
    except (OSError, ValueError, NotImplementedError, zipfile.BadZipFile):
        return path.suffix.lower() == ".xlsx"
