"""Conversion of a table of uninterpreted cells into labels and typed feature columns."""

import re

import numpy as np
import pyarrow as pa

from tasks.errors import InputError, KeysNeeded
from tasks.messages import listed, quoted
from tasks.options.data import DataOptions
from tasks.readers.raw_data import RawSplit, select_usable_rows
from tasks.readers.spelling import LABEL_GUESS
from tasks.readers.tables.column_roles import TEST_NEEDS_LABELS, ColumnRoles, choose_columns, match_training_columns
from tasks.readers.tables.raw_table import RawTable


def table_rows(table: RawTable, options: DataOptions, label: str | None, train: RawSplit | None = None) -> RawSplit:
    """Return a table as a split, whose features are an Arrow table of float64 and dictionary-encoded columns.

    Args:
        table: the cells, as a format's reader returned them.
        options: the task's keys about its data.
        label: the name of the label column, or None to guess it.
        train: if `table` holds test rows, the training split, whose columns and kinds it must follow.
    """
    table = table.with_missing_codes(options.missing_values)
    roles = match_training_columns(table, options, train) if train else choose_columns(table, options, label)
    labels, unlabelled = _read_labels(roles, options, is_test=train is not None)
    columns, incomplete = _read_features(roles, options)
    is_kept, missing_notes = select_usable_rows(table.name, unlabelled, incomplete, options.missing)
    names = [feature.name for feature in roles.features]
    features = pa.table(columns, names=names)
    if not is_kept.all():
        features = features.filter(pa.array(is_kept))
        labels = labels[is_kept]

    notes = list(table.notes)
    if roles.reader.decimal_note:
        notes.append(roles.reader.decimal_note)
    notes += roles.notes
    if roles.reader.decimal == "comma":
        notes.append(f"{table.name}: numbers have decimal commas.")
    notes += missing_notes

    # Other programs keep the spaces in a header, and have their own numbers for the columns without a name.
    has_numbered_columns = any(re.fullmatch(r"(column)?\d+", name) for name in names)
    return RawSplit(
        name=table.name,
        features=features,
        labels=labels,
        notes=tuple(notes),
        label_column=table.column_names[roles.label_index],
        has_plain_names=not table.has_altered_names and not has_numbered_columns,
        has_missing_features=bool(incomplete[is_kept].any()),
        dropped=int((~is_kept).sum()),
        table=roles.decisions,
        source_rows=np.flatnonzero(is_kept),
        line_of_row=table.line_of_row,
    )


def _read_labels(roles: ColumnRoles, options: DataOptions, is_test: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the labels and a mask of the rows without one. If the label column was guessed, any error says so."""
    reader = roles.reader
    try:
        labels, unlabelled = reader.read_labels(roles.label_index)
        if unlabelled.all():
            column_name = reader.table.column_names[roles.label_index]
            problem = f"{reader.table.name} has no labels: its column {quoted(column_name)} is empty."
            raise InputError(f"{problem} {TEST_NEEDS_LABELS}" if is_test else problem)
        if unlabelled.any() and options.missing == "error":
            advice = "Give the label, or set task.missing=drop"
            raise reader.missing_value_error(roles.label_index, int(unlabelled.argmax()), advice)
    except InputError as error:
        message = str(error)
        if roles.decisions.label_is_a_guess:
            message += f" That it holds the labels is {LABEL_GUESS}."
        raise InputError(message) from None
    return labels, unlabelled


def _read_features(roles: ColumnRoles, options: DataOptions) -> tuple[list[pa.Array], np.ndarray]:
    """Return the converted feature columns, and a mask of the rows that lack a value in any of them.

    If several columns cannot be read, one error names them all.
    """
    reader = roles.reader
    columns = []
    incomplete = np.zeros(reader.table.row_count, bool)
    unreadable_names = []
    error_messages = []
    for _, index, kind, categories in roles.features:
        try:
            column, is_missing = reader.read(index, kind, categories)
        except KeysNeeded as error:
            unreadable_names.append(reader.table.column_names[index])
            error_messages.append(str(error))
            continue
        if is_missing.any() and options.missing == "error":
            raise reader.missing_value_error(
                index, int(is_missing.argmax()), "Correct it, or set task.missing=drop or fill"
            )
        columns.append(column)
        incomplete |= is_missing
    if unreadable_names:
        message = error_messages[0]
        if len(unreadable_names) > 1:
            message += f" The same goes for {listed(unreadable_names[1:])}."
        raise KeysNeeded(message, ignore=[*options.ignore, *unreadable_names])
    return columns, incomplete
