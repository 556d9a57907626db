"""Weka's and OpenML's ARFF files."""

import re
from pathlib import Path

import arff
import pyarrow as pa

from tasks import limits
from tasks.errors import InputError
from tasks.options.data import DataOptions
from tasks.readers.tables.delimited import read_text
from tasks.readers.tables.raw_table import RawTable

_DECLARATION = r"""(?im)^([ \t]*@attribute\s+(?:'[^']*'|"[^"]*"|\S+)\s+)"""
# The reader has no dates, and would cut the fraction off a number that is declared whole.
_RETYPED = {r"date\b.*$": "string", r"(?:integer|real|numeric)\b.*$": "real"}


def read_arff(path: Path, options: DataOptions) -> RawTable:
    content, notes = read_text(path, options.encoding)
    head, *body = re.split(r"(?im)^(?=[ \t]*@data\b)", content.decode(), maxsplit=1)
    for declared, kind in _RETYPED.items():
        head = re.sub(_DECLARATION + declared, rf"\g<1>{kind}", head)
    head = re.sub(r"(?im)^[ \t]*(@\w+)[ \t]+", r"\1 ", head)  # it wants a space there, and no tab
    if head.lower().count("@attribute") * content.count(b"\n") > limits.MAX_CELLS:
        raise InputError(f"{path} has over {limits.MAX_CELLS:,} cells. Save it as LIBSVM or Parquet.")
    try:
        found = arff.loads("".join([head, *body]))
    except (arff.ArffException, ValueError) as error:
        cause = str(error)[:200].rstrip(".") if isinstance(error, arff.ArffException) else "a line cannot be read"
        raise InputError(f"{path} is no valid ARFF file: {cause}. Correct it.") from None
    kinds = dict(found["attributes"])
    columns = zip(*found["data"], strict=True)
    arrays = [
        pa.array(cells, pa.float64() if kind == "REAL" else pa.large_string())
        for cells, kind in zip(columns, kinds.values(), strict=False)
    ]
    nominal = frozenset(name for name, kind in kinds.items() if isinstance(kind, list))
    return RawTable(str(path), list(kinds), arrays, tuple(notes), categorical=nominal)
