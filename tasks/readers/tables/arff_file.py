"""The reader of Weka's and OpenML's ARFF files.

liac-arff parses the rows. The header is rewritten for it first, into a form that it reads quickly and correctly.
"""

import re
from pathlib import Path
from typing import NamedTuple

import arff
import pyarrow as pa

from tasks import limits
from tasks.errors import InputError
from tasks.options.data import DataOptions
from tasks.readers.decoding import read_text
from tasks.readers.tables.raw_table import HOLDS_DATES, RawTable

_QUOTED = r"""'(?:[^'\\]|\\.)*+'|"(?:[^"\\]|\\.)*+\""""
_DECLARATION = re.compile(rf"(?i)\s*@attribute\s+({_QUOTED}|[^\s{{]++)\s*(.*)")  # its name, then its type
_NOMINAL_VALUES = re.compile(rf"\{{((?:{_QUOTED}|[^}}])*+)\}}")
_NOMINAL_VALUE = re.compile(rf"\s*+((?:{_QUOTED}|[^,])++)")
# The library has no dates, and would cut the fraction off a number that is declared whole.
_TYPE_FOR_LIBRARY = {"integer": "real", "real": "real", "numeric": "real", "date": "string", "string": "string"}


class _Attribute(NamedTuple):
    """A column as the header of an ARFF file declares it."""

    name: str
    kind: str  # "nominal", or a key of _TYPE_FOR_LIBRARY


def read_arff(path: Path, options: DataOptions) -> RawTable:
    """Return the table in an ARFF file.

    Nominal attributes are marked as categorical, and date attributes are marked to be left out of the features.
    """
    content, notes = read_text(path, options.encoding)
    header, *body = re.split(r"(?im)^(?=[ \t]*@data\b)", content.decode(), maxsplit=1)
    simple_header, attributes = _simplify_header(path, header)
    if len(attributes) * content.count(b"\n") > limits.MAX_CELLS:
        raise InputError(f"{path} has over {limits.MAX_CELLS:,} cells. Save it as LIBSVM or Parquet.")
    try:
        rows = arff.loads("".join([simple_header, *body]))["data"]
    except (arff.ArffException, ValueError) as error:
        raise InputError(f"{path} is no valid ARFF file: {_describe_error(error)}. Correct it.") from None

    columns = []
    for cells, attribute in zip(zip(*rows, strict=True), attributes, strict=False):
        # Every numeric type is read as "real", as the ARFF library would cut fractions off an "integer".
        is_numeric = _TYPE_FOR_LIBRARY.get(attribute.kind) == "real"
        columns.append(pa.array(cells, pa.float64() if is_numeric else pa.large_string()))
    return RawTable(
        name=str(path),
        column_names=[attribute.name for attribute in attributes],
        columns=columns,
        notes=tuple(notes),
        line_of_row=_lines_of_rows("".join(body), first_line=header.count("\n") + 1).__getitem__,
        categorical=frozenset(attribute.name for attribute in attributes if attribute.kind == "nominal"),
        non_features={attribute.name: HOLDS_DATES for attribute in attributes if attribute.kind == "date"},
    )


def _lines_of_rows(body: str, first_line: int) -> list[int]:
    """Return the line number of each row in `body`, skipping its opening @data line, blank lines and comments."""
    lines = enumerate(map(str.strip, body.split("\n")), first_line)
    return [number for number, line in lines if line and not line.startswith("%")][1:]


def _simplify_header(path: Path, header: str) -> tuple[str, list[_Attribute]]:
    """Return the header with plain names and types that liac-arff can read, and the attributes as they were declared.

    Every line stays in its place, so that the line numbers in the library's errors hold.
    """
    lines = header.split("\n")
    attributes = []
    for index, line in enumerate(lines):
        if declaration := _DECLARATION.fullmatch(line):
            name, declared_type = declaration.groups()
            kind = "nominal" if declared_type.startswith("{") else re.split(r"\W", declared_type)[0].lower()
            simple_type = _TYPE_FOR_LIBRARY.get(kind) or _quote_nominal_values(declared_type)
            if not simple_type:
                raise InputError(f"{path} is no valid ARFF file: line {index + 1} has no known type. Correct it.")
            attributes.append(_Attribute(name.strip("'\""), kind))
            lines[index] = f"@attribute a{index} {simple_type}"
        elif line.lstrip().lower().startswith("@relation"):
            lines[index] = "@relation r"
    return "\n".join(lines), attributes


def _quote_nominal_values(declared_type: str) -> str | None:
    """Return a nominal type such as `{a, b c}` with quotes around values that have spaces, or None if it is invalid."""
    in_braces = _NOMINAL_VALUES.match(declared_type)
    if not in_braces:
        return None
    values = []
    for written in _NOMINAL_VALUE.findall(in_braces[1]):
        value = written.strip()
        if re.search(r"\s", value) and value[0] not in "'\"":
            value = f"'{value}'"
        if not re.fullmatch(rf"{_QUOTED}|\S+", value):
            return None
        values.append(value)
    return "{" + ",".join(values) + "}"


def _describe_error(error: Exception) -> str:
    """Return a short message for an error of liac-arff, whose own `str` fails if the message holds a %."""
    if not isinstance(error, arff.ArffException):
        return "a line cannot be read"
    message = str(error.message).replace("%d", str(error.line))
    if len(message) >= 200:
        message = f"{message[:150]}… at line {error.line}"
    return message.rstrip(".")
