"""Decides what each column of a table is, a label, numbers or text, and reads it as that."""

import re
from typing import Literal

import numpy as np
import pyarrow as pa

from tasks.errors import InputError
from tasks.messages import listed, quoted
from tasks.options.data import DataOptions
from tasks.readers.raw_data import RawSplit, missing_note
from tasks.readers.spelling import LABEL_NAMES
from tasks.readers.tables import cell_values
from tasks.readers.tables.raw_table import RawTable

Kind = Literal["number", "text"]
_NUMBER_WITH_UNIT = r"^[^\pL\d]{0,2}\d[\d.,]* ?\D{0,6}$"


class ColumnReader:
    def __init__(self, source: RawTable, places: list[int], decimal: cell_values.Decimal | None) -> None:
        """`places` are the columns that may hold numbers."""
        self.source = source
        style = decimal or cell_values.decimal_style(
            (source.arrays[place] for place in places), source.separator != ";"
        )
        if isinstance(style, tuple):
            cure = "Set task.decimal=point or task.decimal=comma" if source.separator else "Store it as a number"
            raise InputError(f"{source.place(style[0])}: {quoted(style[1])} could be thousands or a fraction. {cure}.")
        self.decimal: cell_values.Decimal = style
        self._numbers: dict[int, cell_values.Numbers] = {}

    def kind(self, place: int) -> Kind:
        """A column is numbers if most of it is, so that one typing error does not turn it into categories."""
        column, name = self.source.arrays[place], self.source.names[place]
        if cell_values.is_numeric(column):
            return "number"
        if pa.types.is_boolean(column.type) or (
            pa.types.is_dictionary(column.type) and not cell_values.is_text(column)
        ):
            return "text"
        if not cell_values.is_text(column):
            raise self._wrong_type(place)
        numbers = self._parsed(place)
        if np.isfinite(numbers.values).sum() >= numbers.unreadable.sum():
            return "number"
        distinct, rows = cell_values.distinct_cells(column)
        almost = cell_values.matches(distinct, _NUMBER_WITH_UNIT)
        if almost.sum() > 20 and 2 * almost[rows].sum() > len(rows):
            raise self._not_a_number(place, int(numbers.unreadable.argmax()), name)
        return "text"

    def read(self, place: int, kind: Kind) -> tuple[pa.Array, np.ndarray]:
        """The column, and which of its cells are missing."""
        try:
            if kind == "text":
                text = cell_values.as_categories(self.source.arrays[place])
                return text, text.indices.to_numpy() == text.dictionary.index("").as_py()
            numbers = self._parsed(place)
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
            raise self._wrong_type(place) from None
        if numbers.unreadable.any():
            raise self._not_a_number(place, int(numbers.unreadable.argmax()), self.source.names[place])
        return pa.array(numbers.values), ~np.isfinite(numbers.values)

    def labels(self, place: int) -> tuple[np.ndarray, np.ndarray]:
        column = self.source.arrays[place]
        if pa.types.is_boolean(column.type):
            return np.array(column.to_pylist(), object), column.is_null().to_numpy(zero_copy_only=False)
        _, missing = self.read(place, "text")
        numbers = self._parsed(place)
        distinct, rows = cell_values.distinct_cells(column)
        written = np.array(distinct.to_pylist(), object)[rows]
        if not numbers.unreadable.any():
            return numbers.values, ~np.isfinite(numbers.values)
        return written, missing

    def missing_value(self, place: int, row: int, cure: str) -> InputError:
        cell = self.source.arrays[place][row].as_py()
        what = "is empty" if cell is None or not str(cell).strip() else f"holds {quoted(cell)}"
        return InputError(
            f"{self.source.place(row)}: column {quoted(self.source.names[place])} {what}, "
            f"a missing or infinite value. {cure}."
        )

    def _parsed(self, place: int) -> cell_values.Numbers:
        if place not in self._numbers:
            self._numbers[place] = cell_values.as_numbers(self.source.arrays[place], self.decimal)
        return self._numbers[place]

    def _not_a_number(self, place: int, row: int, name: str) -> InputError:
        return InputError(
            f"{self.source.place(row)}: {quoted(self.source.arrays[place][row].as_py())} in column "
            f"{quoted(name)} is not a number with a decimal {self.decimal}. Correct it, or list "
            "the column in task.categorical or task.ignore."
        )

    def _wrong_type(self, place: int) -> InputError:
        return InputError(
            f"{self.source.name}: column {quoted(self.source.names[place])} is of type "
            f"{quoted(self.source.arrays[place].type)}. Make it numbers or text, or list it in task.ignore."
        )


def table_rows(source: RawTable, options: DataOptions, label: str | None, train: RawSplit | None = None) -> RawSplit:
    """Labels and typed features. A test table takes its columns and their kinds from `train`."""
    notes = list(source.notes)
    if train is None:
        ignored = {_named(source, name, "ignore") for name in options.ignore}
        forced = {_named(source, name, "categorical") for name in options.categorical}
        candidates = [place for place in range(len(source.names)) if place not in ignored]
        target = _named(source, label, "label") if label is not None else _default_label(source, candidates)
        places = [place for place in candidates if place != target]
        if not places:
            raise InputError(f"{source.name} has labels but no features. Add a column, or ignore fewer.")
        reader = ColumnReader(source, [place for place in (*places, target) if place not in forced], options.decimal)
        names = [source.names[place] for place in places]
        kinds: list[Kind] = ["text" if place in forced else reader.kind(place) for place in places]
        retyped = [
            n
            for n, p, k in zip(names, places, kinds, strict=True)
            if k == "number" and cell_values.is_text(source.arrays[p])
        ]
        if retyped and not source.separator:
            notes.append(f"{source.name}: read the text in {listed(retyped)} as numbers.")
    else:
        names, kinds = train.features.column_names, [kind_of(column) for column in train.features.columns]
        target = source.require(str(train.label_column), "holds the training labels")
        places = [source.require(name, "the training data has") for name in names]
        numeric = [place for place, kind in zip(places, kinds, strict=True) if kind == "number"]
        reader = ColumnReader(source, [*numeric, target], options.decimal)
        known = {target, *places, *map(source.find, options.ignore)}
        if extra := [name for place, name in enumerate(source.names) if place not in known]:
            notes.append(f"{source.name}: not in the training data, so not used: {listed(extra)}.")
    if reader.decimal == "comma":
        notes.append(f"{source.name}: numbers have decimal commas.")

    labels, unlabelled = reader.labels(target)
    if unlabelled.any() and options.missing != "drop":
        raise reader.missing_value(target, int(unlabelled.argmax()), "Give the label, or set task.missing=drop")
    columns, incomplete = [], unlabelled.copy()
    for place, kind in zip(places, kinds, strict=True):
        column, missing = reader.read(place, kind)
        if missing.all() and train is None:
            raise reader.missing_value(place, 0, "So are all the others: list the column in task.ignore")
        if missing.any() and options.missing == "error":
            raise reader.missing_value(place, int(missing.argmax()), "Correct it, or set task.missing=drop or fill")
        columns.append(column)
        incomplete |= missing
    table = pa.table(columns, names=names)
    if incomplete.any():
        notes.append(missing_note(source.name, incomplete, options.missing))
        if options.missing == "drop":
            table, labels = table.filter(pa.array(~incomplete)), labels[~incomplete]
    # Other programs keep the spaces in a header, and number the columns that have no name.
    is_plain = not source.has_trimmed_names and not any(re.fullmatch(r"(column)?\d+", name) for name in names)
    return RawSplit(source.name, table, labels, tuple(notes), source.names[target], is_plain)


def kind_of(column: pa.ChunkedArray) -> Kind:
    return "text" if pa.types.is_dictionary(column.type) else "number"


def _named(source: RawTable, name: str, key: str) -> int:
    if source.find(name) is None and name.isdecimal() and source.find(f"column{name}") is not None:
        name = f"column{name}"
    return source.require(name, f"task.{key} names")


def _default_label(source: RawTable, candidates: list[int]) -> int:
    usual = [place for name in LABEL_NAMES if (place := source.find(name)) in candidates and place is not None]
    if source.find("y") in usual and (len(usual) > 1 or source.find("x") is not None):
        usual.pop()  # a coordinate
    if len(usual) > 1:
        raise InputError(
            f"{source.name}: the label could be any of {listed(source.names[place] for place in usual)}. "
            "Choose with task.label=COLUMN."
        )
    return usual[0] if usual else max(candidates, default=0)
