"""Weka's and OpenML's ARFF files. The library gets each declaration in a form that it reads at once and rightly."""

import re
from pathlib import Path

import arff
import pyarrow as pa

from tasks import limits
from tasks.errors import InputError
from tasks.options.data import DataOptions
from tasks.readers.decoding import read_text
from tasks.readers.tables.raw_table import DATES, RawTable

_QUOTED = r"""'(?:[^'\\]|\\.)*+'|"(?:[^"\\]|\\.)*+\""""
_DECLARATION = re.compile(rf"(?i)\s*@attribute\s+({_QUOTED}|[^\s{{]++)\s*(.*)")
_VALUES = re.compile(rf"\{{((?:{_QUOTED}|[^}}])*+)\}}")
_VALUE = re.compile(rf"\s*+((?:{_QUOTED}|[^,])++)")
# The library has no dates, and would cut the fraction off a number that is declared whole.
_TYPES = dict.fromkeys(("integer", "real", "numeric"), "real") | dict.fromkeys(("date", "string"), "string")


def read_arff(path: Path, options: DataOptions) -> RawTable:
    content, notes = read_text(path, options.encoding)
    head, *body = re.split(r"(?im)^(?=[ \t]*@data\b)", content.decode(), maxsplit=1)
    lines = head.split("\n")
    names = list[str]()
    kinds = list[str]()
    for place, line in enumerate(lines):
        if found := _DECLARATION.fullmatch(line):
            names.append(found[1].strip("'\""))
            kinds.append("nominal" if found[2].startswith("{") else re.split(r"\W", found[2])[0].lower())
            if not (declared := _TYPES.get(kinds[-1]) or _nominal(found[2])):
                raise InputError(f"{path} is no valid ARFF file: line {place + 1} has no known type. Correct it.")
            lines[place] = f"@attribute a{place} {declared}"
        elif line.lstrip().lower().startswith("@relation"):
            lines[place] = "@relation r"
    if len(names) * content.count(b"\n") > limits.MAX_CELLS:
        raise InputError(f"{path} has over {limits.MAX_CELLS:,} cells. Save it as LIBSVM or Parquet.")
    try:
        rows = arff.loads("".join(["\n".join(lines), *body]))["data"]
    except (arff.ArffException, ValueError) as error:
        raise InputError(f"{path} is no valid ARFF file: {_cause(error)}. Correct it.") from None
    arrays = [
        pa.array(cells, pa.float64() if _TYPES.get(kind) == "real" else pa.large_string())
        for cells, kind in zip(zip(*rows, strict=True), kinds, strict=False)
    ]
    nominal, dates = (
        [name for name, kind in zip(names, kinds, strict=True) if kind == each] for each in ("nominal", "date")
    )
    reasons = dict.fromkeys(dates, DATES)
    return RawTable(str(path), names, arrays, tuple(notes), categorical=frozenset(nominal), non_features=reasons)


def _nominal(declared: str) -> str | None:
    if not (found := _VALUES.match(declared)):
        return None
    values = [value.strip() for value in _VALUE.findall(found[1])]
    bare = [f"'{value}'" if re.search(r"\s", value) and value[0] not in "'\"" else value for value in values]
    return f"{{{','.join(bare)}}}" if all(re.fullmatch(rf"{_QUOTED}|\S+", value) for value in bare) else None


def _cause(error: Exception) -> str:
    """The library's own `str` fails where the message holds a %."""
    if not isinstance(error, arff.ArffException):
        return "a line cannot be read"
    message = str(error.message).replace("%d", str(error.line))
    return (message if len(message) < 200 else f"{message[:150]}… at line {error.line}").rstrip(".")
