"""The choice of a table's label column and feature columns, with a note for the user wherever that is a guess."""

from collections import defaultdict
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from tasks.errors import InputError, KeysNeeded
from tasks.messages import Remark, as_override, listed, quoted
from tasks.options.data import DataOptions
from tasks.readers.raw_data import RawSplit, TableDecisions
from tasks.readers.spelling import LABEL_GUESS, LABEL_NAMES
from tasks.readers.tables import cell_values
from tasks.readers.tables.column_types import ColumnKind, ColumnReader, converted_column_kind
from tasks.readers.tables.non_features import HOLDS_FREE_TEXT, reason_to_leave_out
from tasks.readers.tables.raw_table import RawTable

TEST_NEEDS_LABELS = "A test file needs them. Leave task.test out, and rows of the training file are held out."
_FREE_TEXT_ADVICE = "Turn the text into numbers first, as with TF-IDF, and save those as npz or LIBSVM."
_IS_EMPTY = "is empty"
_HAS_OTHER_TYPE = "holds neither numbers nor text"
# For a column that is left out for one of these reasons, the note does not suggest task.keep.
_NOT_WORTH_KEEPING = (_IS_EMPTY, _HAS_OTHER_TYPE, HOLDS_FREE_TEXT)


class FeatureColumn(NamedTuple):
    """A column that is used as a feature."""

    name: str  # in a test table, as the training table spells it
    column_index: int
    kind: ColumnKind
    categories: Collection[str] = ()  # those known to occur, which decide whether NA is one: see `ColumnReader.read`


class ColumnRoles(NamedTuple):
    """The columns of a table that hold its labels and its features."""

    reader: ColumnReader  # which converts them
    label_index: int
    features: list[FeatureColumn]
    notes: list[str]  # what to tell the user
    decisions: TableDecisions


def choose_columns(table: RawTable, options: DataOptions, label: str | None) -> ColumnRoles:
    """Choose the label column and the feature columns of a training table, guessing the label if `label` is None.

    Columns in `task.ignore` are skipped, and those in `task.categorical` are read as text. Columns that look like
    identifiers, dates or free text are left out, unless they are in `task.categorical` or `task.keep`.
    """
    ignored = {_find_named_column(table, name, "ignore") for name in options.ignore}
    categorical = {_find_named_column(table, name, "categorical") for name in options.categorical}
    kept = {_find_named_column(table, name, "keep") for name in options.keep}
    candidates = [index for index in range(len(table.column_names)) if index not in ignored]
    label_index = _guess_label_column(table, candidates) if label is None else _find_named_column(table, label, "label")
    feature_candidates = [index for index in candidates if index != label_index]
    number_columns = [index for index in (*feature_candidates, label_index) if index not in categorical]
    reader = ColumnReader(table, number_columns, options.decimal)
    _check_for_copy_of_label(table, label_index, feature_candidates, options)

    features = []
    left_out_by_reason = defaultdict(list)
    zero_padded_names = []
    for index in feature_candidates:
        name = table.column_names[index]
        kind = "text" if index in categorical else reader.infer_kind(index)
        is_zero_padded = kind == "number" and index not in kept and reader.has_leading_zeros(index)
        if is_zero_padded:
            kind = "text"  # a code, such as a postal code, and not a quantity
        if kind is None:
            if index in kept:
                raise reader.wrong_type_error(index)
            left_out_by_reason[_HAS_OTHER_TYPE].append(name)
        elif _is_empty(reader, index, kind):
            left_out_by_reason[_IS_EMPTY].append(name)
        elif index not in categorical | kept and (reason := reason_to_leave_out(reader, index, kind)):
            left_out_by_reason[reason].append(name)
        else:
            if is_zero_padded:
                zero_padded_names.append(name)
            # In a column of words that the user declared categorical, NA is a category (Namibia), not a missing value.
            na_is_category = index in categorical and reader.holds_words(index)
            features.append(FeatureColumn(name, index, kind, categories=["na", ""] if na_is_category else ()))

    notes = [_left_out_note(table, names, reason, options) for reason, names in left_out_by_reason.items()]
    if not features:
        advice = _FREE_TEXT_ADVICE if HOLDS_FREE_TEXT in left_out_by_reason else "Add a column, or ignore fewer."
        raise InputError(" ".join([f"{table.name} has labels but no features. {advice}", *notes]))
    if zero_padded_names:
        override = as_override("task.keep", [*options.keep, *zero_padded_names])
        finding = f"{table.name}: leading zeros make {listed(zero_padded_names)} a code"
        notes.append(Remark(finding, f"{override} takes it for a quantity"))
    notes += _inferred_kind_notes(reader, [feature for feature in features if feature.column_index not in categorical])
    decisions = TableDecisions(
        label_is_a_guess=label is None,
        left_out=tuple(name for names in left_out_by_reason.values() for name in names),
        decimal=reader.decimal,
        decimal_is_a_guess=bool(reader.decimal_note),
    )
    return ColumnRoles(reader=reader, label_index=label_index, features=features, notes=notes, decisions=decisions)


def match_training_columns(table: RawTable, options: DataOptions, train: RawSplit) -> ColumnRoles:
    """Find the training table's label and feature columns in a test table, by name and with the same kinds."""
    label = str(train.label_column)
    label_index = table.find_column(label)
    # Without a header the names are only positions, so a missing label column shows only in the number of columns.
    non_label_names = {*train.features.column_names, *train.table.left_out, *options.ignore}
    is_one_column_short = not table.has_header and len(table.column_names) == len(non_label_names)
    if label_index is None or is_one_column_short:
        guess = f" ({LABEL_GUESS})" if train.table.label_is_a_guess else ""
        raise InputError(f"{table.name} has no labels: it lacks the column {quoted(label)}{guess}. {TEST_NEEDS_LABELS}")

    features = []
    for name, training_column in zip(train.features.column_names, train.features.columns, strict=True):
        kind = converted_column_kind(training_column)
        categories = training_column.combine_chunks().dictionary.to_pylist() if kind == "text" else ()
        features.append(FeatureColumn(name, table.require_column(name, "the training data has"), kind, categories))
    number_columns = [feature.column_index for feature in features if feature.kind == "number"]
    reader = ColumnReader(table, [*number_columns, label_index], options.decimal, train.table.decimal)

    used = {label_index, *(feature.column_index for feature in features)}
    unused_in_training = {table.find_column(name) for name in (*options.ignore, *train.table.left_out)}
    expected = used | unused_in_training
    extra_names = [name for index, name in enumerate(table.column_names) if index not in expected]
    notes = [f"{table.name}: not in the training data, so not used: {listed(extra_names)}."] if extra_names else []
    decisions = TableDecisions(label_is_a_guess=train.table.label_is_a_guess)
    return ColumnRoles(reader=reader, label_index=label_index, features=features, notes=notes, decisions=decisions)


def _find_named_column(table: RawTable, name: str, key: str) -> int:
    """Return the index of the column `name`, which the user gave as the value of the config key `task.<key>`.

    A number such as "3" also finds the column without a header that is called "column3".
    """
    if table.find_column(name) is None and name.isdecimal() and table.find_column(f"column{name}") is not None:
        name = f"column{name}"
    return table.require_column(name, f"task.{key} names")


def _guess_label_column(table: RawTable, candidates: list[int]) -> int:
    """Return the candidate column with a usual name such as "label", or else the last one that is not constant."""
    plausible = [index for index in candidates if table.column_names[index] not in table.non_features]
    candidates = plausible or candidates
    named_like_labels = []
    for name in LABEL_NAMES:
        index = table.find_column(name)
        if index is not None and index in candidates:
            named_like_labels.append(index)
    y_may_be_coordinate = len(named_like_labels) > 1 or table.find_column("x") is not None
    if table.find_column("y") in named_like_labels and y_may_be_coordinate:
        named_like_labels.pop()  # "y" is the last of LABEL_NAMES
    if len(named_like_labels) > 1:
        names = [table.column_names[index] for index in named_like_labels]
        raise KeysNeeded(
            f"{table.name}: the label could be any of {listed(names)}. Choose with task.label=COLUMN.", label=names[0]
        )
    if named_like_labels:
        return named_like_labels[0]
    for index in reversed(candidates):
        if table.column_varies(index):
            return index
    return max(candidates, default=0)


def _check_for_copy_of_label(table: RawTable, label_index: int, candidates: list[int], options: DataOptions) -> None:
    """Raise an error if a candidate feature duplicates the label column in name and content, leaking the labels."""
    copy_name = f"{table.column_names[label_index]}.1"  # RawTable adds ".1" to a repeated name
    for index in candidates:
        if table.column_names[index] == copy_name and table.columns[label_index].equals(table.columns[index]):
            raise KeysNeeded(f"{table.name} has its label column twice.", ignore=[*options.ignore, copy_name])


def _is_empty(reader: ColumnReader, index: int, kind: ColumnKind) -> bool:
    """Return whether all cells of a column are missing."""
    if kind == "number":
        return not np.isfinite(reader.unchecked_numbers(index)).any()
    if reader.holds_words(index):
        return False
    _, is_missing = reader.read(index, kind)
    return bool(is_missing.all())


def _left_out_note(table: RawTable, names: list[str], reason: str, options: DataOptions) -> str:
    """Return the note that these columns were left out for one reason, with the override that would keep them."""
    which = "which" if len(names) == 1 else "each of which"
    note = f"{table.name}: left out {listed(names)}, {which} {reason}"
    if reason in _NOT_WORTH_KEEPING:
        return f"{note}."
    override = as_override("task.keep", [*options.keep, *names])
    return Remark(note, f"{override} keeps {'it' if len(names) == 1 else 'them'}")


def _inferred_kind_notes(reader: ColumnReader, features: list[FeatureColumn]) -> list[str]:
    """Return notes on the features whose kind may surprise: text read as numbers, and numbers read as categories."""
    table = reader.table
    read_as_numbers = []
    read_as_categories = []
    for name, index, kind, _ in features:
        column = table.columns[index]
        if kind == "number":
            # In delimited text all cells are text, so only those with a currency or percent sign need a note.
            if cell_values.is_text(column) and (not table.separator or cell_values.find_unit_signs(column)):
                read_as_numbers.append(name)
        elif name not in table.categorical and reader.holds_words(index):
            share_of_numbers = np.isfinite(reader.unchecked_numbers(index)).mean()
            if share_of_numbers > 0.5:
                read_as_categories.append(name)

    notes: list[str] = []
    if read_as_numbers:
        finding = f"{table.name}: read the text in {listed(read_as_numbers)} as numbers"
        notes.append(Remark(finding, "task.categorical makes it categories"))
    if read_as_categories:
        names = listed(read_as_categories)
        notes.append(f"{table.name}: {names} mixes numbers and words, which are all taken as categories.")
    return notes
