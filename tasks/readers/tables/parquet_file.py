"""Parquet files, with what pandas notes in them."""

import contextlib
from pathlib import Path

import pyarrow as pa
from pyarrow import parquet

from tasks.errors import InputError
from tasks.readers.streams import check_expansion
from tasks.readers.tables.raw_table import RawTable


def read_parquet(path: Path) -> RawTable:
    try:
        metadata = parquet.read_metadata(path)
        stored = sum(metadata.row_group(group).total_byte_size for group in range(metadata.num_row_groups))
        check_expansion(path, path.stat().st_size, max(stored, metadata.num_rows * metadata.num_columns))
        # Text stays a dictionary, as spelling out a long repeated value could take any amount of memory.
        leaves = [metadata.schema.column(place).path for place in range(metadata.num_columns)]
        table = parquet.ParquetFile(path, read_dictionary=leaves).read()
    except (OSError, pa.ArrowException):
        raise InputError(f"{path} is a cut-off, damaged or compressed Parquet file. Save it again.") from None
    index, categorical = _noted_by_pandas(table.schema)
    kept = [place for place, name in enumerate(table.column_names) if not name.startswith("__index_level_")]
    notes = (f"{path}: the DataFrame's index is not used.",) if len(kept) < table.num_columns else ()
    table = table.select(kept)
    arrays = [column.combine_chunks() for column in table.columns]
    reasons = dict.fromkeys(index, "is the DataFrame's index")
    return RawTable(str(path), table.column_names, arrays, notes, categorical=categorical, non_features=reasons)


def _noted_by_pandas(schema: pa.Schema) -> tuple[list[str], frozenset[str]]:
    """The columns that were the index, and those that were categories."""
    with contextlib.suppress(ValueError, TypeError, KeyError):
        noted = schema.pandas_metadata
        categories = frozenset(each["field_name"] for each in noted["columns"] if each["pandas_type"] == "categorical")
        return [name for name in noted["index_columns"] if isinstance(name, str)], categories
    return [], frozenset()
