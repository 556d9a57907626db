"""People's own data, from files or from Python."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from tasks.datasets.needed_keys import naming_all_keys
from tasks.errors import InputError
from tasks.options.data import DataOptions
from tasks.options.inapplicable_keys import LAYOUT_KEYS, reject_keys
from tasks.readers import images, libsvm
from tasks.readers.arrays import array_rows, as_labels
from tasks.readers.formats import Format, checked_path, detect_format
from tasks.readers.npz import read_npz
from tasks.readers.raw_data import RawData, RawSplit

_FAMILY = {"LIBSVM": "text", "npz": "array", "IDX": "array"} | dict.fromkeys(
    ("CSV", "xlsx", "ARFF", "Parquet", "JSON lines"), "table"
)
_KEYS = {
    "CSV": {*LAYOUT_KEYS, "encoding", "missing"},
    "xlsx": {"decimal", "header", "footer", "sheet", "missing"},
    "ARFF": {"encoding", "missing"},
    "JSON lines": {"decimal", "encoding", "missing"},
    "LIBSVM": {"encoding"},
    "Parquet": {"decimal", "missing"},
}


def read_files(options: DataOptions) -> RawData:
    return naming_all_keys(_read_files, options)


def _read_files(options: DataOptions) -> RawData:
    if not options.train:
        raise InputError("task=file needs a file: add task.train=PATH.")
    paths = [checked_path(name) for name in (options.train, options.test) if name]
    formats = [detect_format(path, options.encoding) for path in paths]
    if _FAMILY[formats[0]] != _FAMILY[formats[-1]]:
        raise InputError(f"{paths[0]} is {formats[0]} but {paths[1]} is {formats[1]}. Save both in one format.")
    unused = set().union(*_KEYS.values()).difference(*(_KEYS.get(each, {"missing"}) for each in formats))
    reject_keys(options, sorted(unused), f"to {formats[0]} files")

    parts = _read(paths[0], formats[0], options, None)
    if options.test:
        test, *more = _read(paths[1], formats[1], options, parts[0])
        if more or len(parts) > 1:
            raise InputError(f"{paths[1] if more else paths[0]} has its own X_test and y_test. Leave out task.test.")
        parts.append(test)
    if formats[0] == "LIBSVM":
        parts = libsvm.align(parts)
    source = ", tested on ".join(path.name for path in paths)
    return RawData(source, parts[0], parts[1] if len(parts) > 1 else None)


def _read(path: Path, found: Format, options: DataOptions, train: RawSplit | None) -> list[RawSplit]:
    if found == "LIBSVM":
        return [libsvm.read_libsvm(path, options.encoding)]
    if found == "IDX":
        return [images.read_idx(path)]
    if found == "npz":
        content = read_npz(path)
        rows = array_rows(str(path), *content.train, options)
        test = [array_rows(f"{path} (X_test)", *content.test, options)] if content.test else []
        return [replace(rows, notes=content.notes + rows.notes), *test]

    from tasks.readers.tables.arff_file import read_arff
    from tasks.readers.tables.delimited import read_delimited
    from tasks.readers.tables.json_lines import read_json_lines
    from tasks.readers.tables.parquet_file import read_parquet
    from tasks.readers.tables.table_rows import table_rows
    from tasks.readers.tables.workbook import read_workbook

    readers = {"CSV": read_delimited, "xlsx": read_workbook, "ARFF": read_arff, "JSON lines": read_json_lines}
    frame = read_parquet(path) if found == "Parquet" else readers[found](path, options)
    return [table_rows(frame, options, options.label, train)]


def read_replacement_images(path: Path) -> RawSplit:
    """A file that takes the place of an image data set's own."""
    if path.suffix.lower() == ".bin":
        return images.read_cifar(path)
    found = detect_format(path)
    if _FAMILY[found] == "array":
        rows, *more = _read(path, found, DataOptions(data="file"), None)
        if rows.form == "images" and not more:
            return rows
    raise InputError(f"{path} is not one set of IDX, CIFAR-10 (.bin) or npz images. Use task=file for it.")


def read_arrays(options: DataOptions, X: Any, y: Any, X_test: Any, y_test: Any) -> RawData:
    return naming_all_keys(lambda options: _read_arrays(options, X, y, X_test, y_test), options)


def _read_arrays(options: DataOptions, X: Any, y: Any, X_test: Any, y_test: Any) -> RawData:
    if X_test is None and y_test is not None:
        raise InputError("y_test was given without X_test. Give both or neither.")
    if y is not None:
        reject_keys(options, ["label"], "when y is given")
    train = _from_python("X", X, y, options, None)
    if X_test is None:
        return RawData("arrays", train, None)
    if hasattr(X, "columns") != hasattr(X_test, "columns"):
        raise InputError("Only one of X and X_test is a DataFrame. Give both in the same form.")
    return RawData("arrays", train, _from_python("X_test", X_test, y_test, options, train))


def _from_python(name: str, X: Any, y: Any, options: DataOptions, train: RawSplit | None) -> RawSplit:
    is_table = hasattr(X, "columns")
    if y is None and not (is_table and options.label):
        raise InputError(f"{name} has no labels. Give them as {name.replace('X', 'y')}.")
    if not is_table:
        return array_rows(name, X, y, options)

    import pandas as pd

    from tasks.readers.tables.raw_table import from_dataframe, to_arrow
    from tasks.readers.tables.table_rows import table_rows

    frame = from_dataframe(name, X)
    label = options.label
    if y is not None:
        label = train.label_column if train else str(getattr(y, "name", None) or "y")
        assert label is not None
        if label in X.columns and getattr(y, "name", None) == label and X[label].equals(y):
            raise InputError(f"{name} still holds the label column {label!r}. Drop it from {name}.")
        while frame.find(label) is not None:
            label += "*"
        labels = to_arrow(pd.Series(as_labels(name, y, len(X))))
        frame = replace(frame, names=[*frame.names, label], arrays=[*frame.arrays, labels])
    return table_rows(frame, options, label, train)
