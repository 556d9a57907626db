"""The reader of Parquet files, which also uses the metadata that pandas writes into them."""

import contextlib
from pathlib import Path

import pyarrow as pa
from pyarrow import parquet

from tasks.errors import InputError
from tasks.readers.streams import check_expansion
from tasks.readers.tables.raw_table import RawTable


def read_parquet(path: Path) -> RawTable:
    """Return the table in a Parquet file.

    If pandas stored a DataFrame's index in the file, an unnamed index is dropped, and a named one is marked to be left
    out of the features.
    """
    try:
        metadata = parquet.read_metadata(path)
        stored_bytes = sum(metadata.row_group(group).total_byte_size for group in range(metadata.num_row_groups))
        check_expansion(path, path.stat().st_size, max(stored_bytes, metadata.num_rows * metadata.num_columns))
        # Text stays dictionary-encoded, as spelling out a long repeated value could take any amount of memory.
        column_paths = [metadata.schema.column(index).path for index in range(metadata.num_columns)]
        table = parquet.ParquetFile(path, read_dictionary=column_paths).read()
    except (OSError, pa.ArrowException):
        raise InputError(f"{path} is a cut-off, damaged or compressed Parquet file. Save it again.") from None
    index_names, categorical = _read_pandas_metadata(table.schema)
    kept = [index for index, name in enumerate(table.column_names) if not name.startswith("__index_level_")]
    notes = (f"{path}: the DataFrame's index is not used.",) if len(kept) < table.num_columns else ()
    table = table.select(kept)
    return RawTable(
        name=str(path),
        column_names=table.column_names,
        columns=[column.combine_chunks() for column in table.columns],
        notes=notes,
        categorical=categorical,
        non_features=dict.fromkeys(index_names, "is the DataFrame's index"),
    )


def _read_pandas_metadata(schema: pa.Schema) -> tuple[list[str], frozenset[str]]:
    """Return the names of the columns that were a DataFrame's index, and of those that were categorical.

    Both are empty if pandas did not write the file, or if its metadata is damaged.
    """
    with contextlib.suppress(ValueError, TypeError, KeyError):
        metadata = schema.pandas_metadata
        categorical = frozenset(
            column["field_name"] for column in metadata["columns"] if column["pandas_type"] == "categorical"
        )
        index_names = [name for name in metadata["index_columns"] if isinstance(name, str)]
        return index_names, categorical
    return [], frozenset()
