"""Reading of a user's data, from files or from arrays and DataFrames in Python."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from tasks.datasets.needed_keys import read_or_name_needed_keys
from tasks.errors import InputError
from tasks.options.data import DataOptions
from tasks.options.inapplicable_keys import LAYOUT_KEYS, reject_keys
from tasks.readers import images, libsvm
from tasks.readers.arrays import array_rows, as_labels
from tasks.readers.formats import Format, checked_path, detect_format
from tasks.readers.npz import read_npz
from tasks.readers.raw_data import RawData, RawSplit

# A training file and a test file may differ in format, but not in family.
_FORMAT_FAMILY = {
    "LIBSVM": "text",
    "npz": "array",
    "IDX": "array",
    "CSV": "table",
    "xlsx": "table",
    "ARFF": "table",
    "Parquet": "table",
    "JSON lines": "table",
}
# The keys of a task that apply to only some formats, by format.
_FORMAT_KEYS = {
    "CSV": {*LAYOUT_KEYS, "encoding", "missing"},
    "xlsx": {"decimal", "header", "footer", "sheet", "missing"},
    "ARFF": {"encoding", "missing"},
    "JSON lines": {"decimal", "encoding", "missing"},
    "LIBSVM": {"encoding"},
    "Parquet": {"decimal", "missing"},
    "npz": {"missing"},
    "IDX": {"missing"},
}


def read_files(options: DataOptions) -> RawData:
    """Return the rows of the files that `task.train` and `task.test` name, in any supported format."""
    return read_or_name_needed_keys(_read_files_once, options)


def read_arrays(options: DataOptions, X: Any, y: Any, X_test: Any, y_test: Any) -> RawData:
    """Return the rows of the arrays or DataFrames that were passed to the Python API."""
    return read_or_name_needed_keys(lambda options: _read_arrays_once(options, X, y, X_test, y_test), options)


def read_replacement_images(path: Path) -> RawSplit:
    """Return the images in a user's file that replaces one split of a named image data set."""
    if path.suffix.lower() == ".bin":
        return images.read_cifar(path)
    file_format = detect_format(path)
    if _FORMAT_FAMILY[file_format] == "array":
        splits = _read_file(path, file_format, DataOptions(data="file"), train=None)
        if len(splits) == 1 and splits[0].form == "images":
            return splits[0]
    raise InputError(f"{path} is not one set of IDX, CIFAR-10 (.bin) or npz images. Use task=file for it.")


def _read_files_once(options: DataOptions) -> RawData:
    """Read the training file and any test file, stopping at the first problem."""
    if not options.train:
        raise InputError("task=file needs a file: add task.train=PATH.")
    paths = [checked_path(name) for name in (options.train, options.test) if name]
    formats = [detect_format(path, options.encoding) for path in paths]
    # The training and test files may differ in format only within one family, such as CSV and Parquet (tables).
    if _FORMAT_FAMILY[formats[0]] != _FORMAT_FAMILY[formats[-1]]:
        raise InputError(f"{paths[0]} is {formats[0]} but {paths[1]} is {formats[1]}. Save both in one format.")
    inapplicable_keys = set().union(*_FORMAT_KEYS.values())
    for file_format in formats:
        inapplicable_keys -= _FORMAT_KEYS[file_format]
    reject_keys(options, sorted(inapplicable_keys), f"to {formats[0]} files")

    splits = _read_file(paths[0], formats[0], options, train=None)
    if options.test:
        test_splits = _read_file(paths[1], formats[1], options, train=splits[0])
        if len(test_splits) > 1 or len(splits) > 1:
            path_with_two_splits = paths[1] if len(test_splits) > 1 else paths[0]
            raise InputError(f"{path_with_two_splits} has its own X_test and y_test. Leave out task.test.")
        splits += test_splits
    if formats[0] == "LIBSVM":
        splits = libsvm.align_columns(splits)
    source = ", tested on ".join(path.name for path in paths)
    return RawData(source, train=splits[0], test=splits[1] if len(splits) > 1 else None)


def _read_file(path: Path, file_format: Format, options: DataOptions, train: RawSplit | None) -> list[RawSplit]:
    """Return the splits in a file: one, or two if it is an npz file that also holds test rows.

    For a test file, `train` is the training split, whose columns a table has to follow.
    """
    if file_format == "LIBSVM":
        return [libsvm.read_libsvm(path, options.encoding)]
    if file_format == "IDX":
        return [images.read_idx(path)]
    if file_format == "npz":
        content = read_npz(path)
        first_split = array_rows(str(path), *content.train, options)
        splits = [replace(first_split, notes=content.notes + first_split.notes)]
        if content.test:
            splits.append(array_rows(f"{path} (X_test)", *content.test, options))
        return splits

    # Imported here, so that only tables pay for importing pyarrow.
    from tasks.readers.tables.arff_file import read_arff
    from tasks.readers.tables.delimited import read_delimited
    from tasks.readers.tables.json_lines import read_json_lines
    from tasks.readers.tables.parquet_file import read_parquet
    from tasks.readers.tables.table_rows import table_rows
    from tasks.readers.tables.workbook import read_workbook

    readers = {"CSV": read_delimited, "xlsx": read_workbook, "ARFF": read_arff, "JSON lines": read_json_lines}
    table = read_parquet(path) if file_format == "Parquet" else readers[file_format](path, options)
    return [table_rows(table, options, options.label, train)]


def _read_arrays_once(options: DataOptions, X: Any, y: Any, X_test: Any, y_test: Any) -> RawData:
    """Read the training arrays and any test arrays, stopping at the first problem."""
    if X_test is None and y_test is not None:
        raise InputError("y_test was given without X_test. Give both or neither.")
    if y is not None:
        reject_keys(options, ["label"], "when y is given")
    train = _split_from_python("X", X, y, options, train=None)
    if X_test is None:
        return RawData("arrays", train, test=None)
    if hasattr(X, "columns") != hasattr(X_test, "columns"):
        raise InputError("Only one of X and X_test is a DataFrame. Give both in the same form.")
    return RawData("arrays", train, test=_split_from_python("X_test", X_test, y_test, options, train))


def _split_from_python(name: str, X: Any, y: Any, options: DataOptions, train: RawSplit | None) -> RawSplit:
    """Convert an array or DataFrame `X` to a split, with labels from `y` or else from the column `task.label`.

    `name` is "X" or "X_test", for messages. For test rows, `train` is the training split.
    """
    is_dataframe = hasattr(X, "columns")
    if y is None and not (is_dataframe and options.label):
        raise InputError(f"{name} has no labels. Give them as {name.replace('X', 'y')}.")
    if not is_dataframe:
        return array_rows(name, X, y, options)

    import pandas as pd

    from tasks.readers.tables.raw_table import from_dataframe, to_arrow
    from tasks.readers.tables.table_rows import table_rows

    table = from_dataframe(name, X)
    if y is None:
        return table_rows(table, options, options.label, train)

    # The labels become one more column, under a name that no feature has.
    series_name = getattr(y, "name", None)
    label = train.label_column if train else str(series_name or "y")
    assert label is not None
    if label in X.columns and series_name == label and X[label].equals(y):
        raise InputError(f"{name} still holds the label column {label!r}. Drop it from {name}.")
    while table.find_column(label) is not None:
        label += "*"
    labels = to_arrow(pd.Series(as_labels(name, y, len(X))))
    table = replace(table, column_names=[*table.column_names, label], columns=[*table.columns, labels])
    return table_rows(table, options, label, train)
