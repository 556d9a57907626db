"""Decides what each column of a table is for, and says so wherever that is a guess."""

import re
from collections import defaultdict
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from tasks.errors import InputError, KeysNeeded
from tasks.messages import as_override, listed, quoted
from tasks.options.data import DataOptions
from tasks.readers.raw_data import RawSplit, TableReading, sort_out_missing
from tasks.readers.spelling import LABEL_GUESS, LABEL_NAMES
from tasks.readers.tables import cell_values
from tasks.readers.tables.column_types import ColumnReader, Kind, kind_of
from tasks.readers.tables.non_features import FREE_TEXT, why_no_feature
from tasks.readers.tables.raw_table import RawTable

_NEEDS_LABELS = "A test file needs them. Leave task.test out, and rows of the training file are held out."
_FOR_FREE_TEXT = "Turn the text into numbers first, as with TF-IDF, and save those as npz or LIBSVM."


class _Feature(NamedTuple):
    name: str
    place: int
    kind: Kind
    categories: Collection[str] = ()


class _Columns(NamedTuple):
    reader: ColumnReader
    target: int
    features: list[_Feature]
    notes: list[str]
    reading: TableReading


def table_rows(source: RawTable, options: DataOptions, label: str | None, train: RawSplit | None = None) -> RawSplit:
    """Labels and typed features. A test table takes its columns and their kinds from `train`."""
    source = source.with_missing(options.missing_values)
    reader, target, features, notes, reading = (
        _as_in_training(source, options, train) if train else _chosen(source, options, label)
    )
    if reader.decimal == "comma":
        notes.append(f"{source.name}: numbers have decimal commas.")
    labels, unlabelled = _labels(reader, target, options, reading.label_is_a_guess, is_test=train is not None)
    columns, incomplete = _read_all(reader, features, options)
    stays, said = sort_out_missing(source.name, unlabelled, incomplete, options.missing)
    names = [feature.name for feature in features]
    table = pa.table(columns, names=names)
    if not stays.all():
        table = table.filter(pa.array(stays))
        labels = labels[stays]
    # Other programs keep the spaces in a header, and number the columns that have no name.
    is_plain = not source.has_trimmed_names and not any(re.fullmatch(r"(column)?\d+", name) for name in names)
    notes = [*source.notes, *filter(None, [reader.guess]), *notes, *said]
    has_gaps = bool(incomplete[stays].any())
    dropped = int((~stays).sum())
    return RawSplit(
        source.name, table, labels, tuple(notes), source.names[target], is_plain, has_gaps, dropped, reading
    )


def _chosen(source: RawTable, options: DataOptions, label: str | None) -> _Columns:
    ignored, forced, kept = (
        {_named(source, name, key) for name in getattr(options, key)} for key in ("ignore", "categorical", "keep")
    )
    candidates = [place for place in range(len(source.names)) if place not in ignored]
    target = _named(source, label, "label") if label is not None else _default_label(source, candidates)
    places = [place for place in candidates if place != target]
    reader = ColumnReader(source, [place for place in (*places, target) if place not in forced], options.decimal)
    if f"{source.names[target]}.1" in (source.names[place] for place in places):
        twin = f"{source.names[target]}.1"
        if source.arrays[target].equals(source.arrays[source.names.index(twin)]):
            raise KeysNeeded(f"{source.name} has its label column twice.", ignore=[*options.ignore, twin])
    features = []
    left_out = defaultdict(list)
    codes = []
    for place in places:
        name = source.names[place]
        kind = "text" if place in forced else reader.kind(place)
        if is_code := kind == "number" and place not in kept and reader.has_leading_zeros(place):
            kind = "text"
        if kind is None and place in kept:
            raise reader.wrong_type(place)
        if kind is None or _is_empty(reader, place, kind):
            left_out["is empty" if kind else "holds neither numbers nor text", False].append(name)
        elif place not in forced | kept and (reason := why_no_feature(reader, place, kind)):
            left_out[reason, reason != FREE_TEXT].append(name)
        else:
            if is_code:
                codes.append(name)
            is_coded = place in forced and reader.holds_words(place)  # then NA is Namibia or North America
            features.append(_Feature(name, place, kind, ["na", ""] if is_coded else ()))
    notes = [_left_out_note(source, names, *why, options) for why, names in left_out.items()]
    if not features:
        advice = _FOR_FREE_TEXT if (FREE_TEXT, False) in left_out else "Add a column, or ignore fewer."
        raise InputError(" ".join([f"{source.name} has labels but no features. {advice}", *notes]))
    if codes:
        advice = as_override("task.keep", [*options.keep, *codes])
        notes.append(f"{source.name}: leading zeros make {listed(codes)} a code; {advice} takes it for a quantity.")
    notes += _number_notes(reader, [feature for feature in features if feature.place not in forced])
    names = tuple(name for each in left_out.values() for name in each)
    reading = TableReading(label is None, names, reader.decimal, bool(reader.guess))
    return _Columns(reader, target, features, notes, reading)


def _is_empty(reader: ColumnReader, place: int, kind: Kind) -> bool:
    if kind == "text":
        return not reader.holds_words(place) and bool(reader.read(place, kind)[1].all())
    return not np.isfinite(reader.values(place)).any()


def _left_out_note(source: RawTable, names: list[str], reason: str, can_stay: bool, options: DataOptions) -> str:
    subject = f"{listed(names)}, {'which' if len(names) == 1 else 'each of which'} {reason}"
    advice = f"; {as_override('task.keep', [*options.keep, *names])} keeps {'it' if len(names) == 1 else 'them'}"
    return f"{source.name}: left out {subject}{advice if can_stay else ''}."


def _number_notes(reader: ColumnReader, features: list[_Feature]) -> list[str]:
    source = reader.source
    parsed = [each for each in features if each.kind == "number" and cell_values.is_text(source.arrays[each.place])]
    # In a text file all cells are text, so only those with a sign need a word.
    names = [each.name for each in parsed if not source.separator or cell_values.signs_in(source.arrays[each.place])]
    note = f"{source.name}: read the text in {listed(names)} as numbers; task.categorical makes it categories."
    notes = [note] if names else []
    texts = [each for each in features if each.kind == "text" and each.name not in source.categorical]
    if mixed := [
        each.name
        for each in texts
        if reader.holds_words(each.place) and np.isfinite(reader.values(each.place)).mean() > 0.5
    ]:
        notes.append(f"{source.name}: {listed(mixed)} mixes numbers and words, which are all taken as categories.")
    return notes


def _as_in_training(source: RawTable, options: DataOptions, train: RawSplit) -> _Columns:
    label = str(train.label_column)
    trained = train.features
    is_one_short = not source.has_header and len(source.names) == len(
        {*trained.column_names, *train.table.left_out, *options.ignore}
    )
    if (target := source.find(label)) is None or is_one_short:
        guess = f" ({LABEL_GUESS})" if train.table.label_is_a_guess else ""
        raise InputError(f"{source.name} has no labels: it lacks the column {quoted(label)}{guess}. {_NEEDS_LABELS}")
    features = []
    for name, column in zip(trained.column_names, trained.columns, strict=True):
        categories = column.combine_chunks().dictionary.to_pylist() if kind_of(column) == "text" else ()
        features.append(_Feature(name, source.require(name, "the training data has"), kind_of(column), categories))
    numeric = [feature.place for feature in features if feature.kind == "number"]
    reader = ColumnReader(source, [*numeric, target], options.decimal, train.table.decimal)
    known = {
        target,
        *(feature.place for feature in features),
        *map(source.find, (*options.ignore, *train.table.left_out)),
    }
    extra = [name for place, name in enumerate(source.names) if place not in known]
    notes = [f"{source.name}: not in the training data, so not used: {listed(extra)}."] if extra else []
    return _Columns(reader, target, features, notes, TableReading(train.table.label_is_a_guess))


def _labels(
    reader: ColumnReader, place: int, options: DataOptions, is_a_guess: bool, is_test: bool
) -> tuple[np.ndarray, np.ndarray]:
    try:
        labels, unlabelled = reader.labels(place)
        if unlabelled.all():
            column = f"{reader.source.name} has no labels: its column {quoted(reader.source.names[place])} is empty."
            raise InputError(f"{column} {_NEEDS_LABELS}" if is_test else column)
        if unlabelled.any() and options.missing == "error":
            raise reader.missing_value(place, int(unlabelled.argmax()), "Give the label, or set task.missing=drop")
    except InputError as error:
        raise InputError(f"{error} That it holds the labels is {LABEL_GUESS}." if is_a_guess else str(error)) from None
    return labels, unlabelled


def _read_all(
    reader: ColumnReader, features: list[_Feature], options: DataOptions
) -> tuple[list[pa.Array], np.ndarray]:
    """With the rows that lack a value. One error names all the columns that cannot be read."""
    columns = []
    incomplete = np.zeros(len(reader.source.arrays[0]), bool)
    faults = []
    for _, place, kind, categories in features:
        try:
            column, missing = reader.read(place, kind, categories)
        except KeysNeeded as fault:
            faults.append((reader.source.names[place], str(fault)))
            continue
        if missing.any() and options.missing == "error":
            raise reader.missing_value(place, int(missing.argmax()), "Correct it, or set task.missing=drop or fill")
        columns.append(column)
        incomplete |= missing
    if faults:
        names = [name for name, _ in faults]
        others = f" The same goes for {listed(names[1:])}." if len(names) > 1 else ""
        raise KeysNeeded(faults[0][1] + others, ignore=[*options.ignore, *names])
    return columns, incomplete


def _named(source: RawTable, name: str, key: str) -> int:
    if source.find(name) is None and name.isdecimal() and source.find(f"column{name}") is not None:
        name = f"column{name}"
    return source.require(name, f"task.{key} names")


def _default_label(source: RawTable, candidates: list[int]) -> int:
    candidates = [place for place in candidates if source.names[place] not in source.non_features] or candidates
    usual = [place for name in LABEL_NAMES if (place := source.find(name)) in candidates and place is not None]
    if source.find("y") in usual and (len(usual) > 1 or source.find("x") is not None):
        usual.pop()  # a coordinate
    if len(usual) > 1:
        names = [source.names[place] for place in usual]
        raise KeysNeeded(
            f"{source.name}: the label could be any of {listed(names)}. Choose with task.label=COLUMN.", label=names[0]
        )
    return usual[0] if usual else next(filter(source.varies, reversed(candidates)), max(candidates, default=0))
