"""Decides what each column of a table is, a label, numbers or text, and reads it as that."""

from typing import Literal

import numpy as np
import pyarrow as pa

from tasks.data_options import DataOptions
from tasks.errors import InputError
from tasks.readers import cells
from tasks.readers.frames import Frame
from tasks.rows import LABEL_NAMES, Rows, listed, missing_note, quoted

Kind = Literal["number", "text"]
_NUMBER_WITH_UNIT = r"^[^\pL\d]{0,2}\d[\d.,]* ?\D{0,6}$"


class ColumnReader:
    def __init__(self, frame: Frame, places: list[int], decimal: cells.Decimal | None) -> None:
        """`places` are the columns that may hold numbers."""
        self.frame = frame
        style = decimal or cells.decimal_style((frame.arrays[place] for place in places), frame.separator != ";")
        if isinstance(style, tuple):
            cure = "Set task.decimal=point or task.decimal=comma" if frame.separator else "Store it as a number"
            raise InputError(f"{frame.place(style[0])}: {quoted(style[1])} could be thousands or a fraction. {cure}.")
        self.decimal: cells.Decimal = style
        self._numbers: dict[int, cells.Numbers] = {}

    def kind(self, place: int) -> Kind:
        """A column is numbers if most of it is, so that one typing error does not turn it into categories."""
        column, name = self.frame.arrays[place], self.frame.names[place]
        if cells.is_numeric(column):
            return "number"
        if pa.types.is_boolean(column.type) or (pa.types.is_dictionary(column.type) and not cells.is_text(column)):
            return "text"
        if not cells.is_text(column):
            raise self._wrong_type(place)
        numbers = self._parsed(place)
        if np.isfinite(numbers.values).sum() >= numbers.unreadable.sum():
            return "number"
        distinct, rows = cells.distinct_cells(column)
        almost = cells.matches(distinct, _NUMBER_WITH_UNIT)
        if almost.sum() > 20 and 2 * almost[rows].sum() > len(rows):
            raise self._not_a_number(place, int(numbers.unreadable.argmax()), name)
        return "text"

    def read(self, place: int, kind: Kind) -> tuple[pa.Array, np.ndarray]:
        """The column, and which of its cells are missing."""
        try:
            if kind == "text":
                text = cells.as_categories(self.frame.arrays[place])
                return text, text.indices.to_numpy() == text.dictionary.index("").as_py()
            numbers = self._parsed(place)
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
            raise self._wrong_type(place) from None
        if numbers.unreadable.any():
            raise self._not_a_number(place, int(numbers.unreadable.argmax()), self.frame.names[place])
        return pa.array(numbers.values), ~np.isfinite(numbers.values)

    def labels(self, place: int) -> tuple[np.ndarray, np.ndarray]:
        column = self.frame.arrays[place]
        if pa.types.is_boolean(column.type):
            return np.array(column.to_pylist(), object), column.is_null().to_numpy(zero_copy_only=False)
        _, missing = self.read(place, "text")
        numbers = self._parsed(place)
        distinct, rows = cells.distinct_cells(column)
        written = np.array(distinct.to_pylist(), object)[rows]
        if not numbers.unreadable.any():
            return numbers.values, ~np.isfinite(numbers.values)
        return written, missing

    def missing_value(self, place: int, row: int, cure: str) -> InputError:
        cell = self.frame.arrays[place][row].as_py()
        what = "is empty" if cell is None or not str(cell).strip() else f"holds {quoted(cell)}"
        return InputError(
            f"{self.frame.place(row)}: column {quoted(self.frame.names[place])} {what}, "
            f"a missing or infinite value. {cure}."
        )

    def _parsed(self, place: int) -> cells.Numbers:
        if place not in self._numbers:
            self._numbers[place] = cells.as_numbers(self.frame.arrays[place], self.decimal)
        return self._numbers[place]

    def _not_a_number(self, place: int, row: int, name: str) -> InputError:
        return InputError(
            f"{self.frame.place(row)}: {quoted(self.frame.arrays[place][row].as_py())} in column "
            f"{quoted(name)} is not a number with a decimal {self.decimal}. Correct it, or list "
            "the column in task.categorical or task.ignore."
        )

    def _wrong_type(self, place: int) -> InputError:
        return InputError(
            f"{self.frame.name}: column {quoted(self.frame.names[place])} is of type "
            f"{quoted(self.frame.arrays[place].type)}. Make it numbers or text, or list it in task.ignore."
        )


def table_rows(frame: Frame, options: DataOptions, label: str | None, train: Rows | None = None) -> Rows:
    """Labels and typed features. A test table takes its columns and their kinds from `train`."""
    notes = list(frame.notes)
    if train is None:
        ignored = {_named(frame, name, "ignore") for name in options.ignore}
        forced = {_named(frame, name, "categorical") for name in options.categorical}
        candidates = [place for place in range(len(frame.names)) if place not in ignored]
        target = _named(frame, label, "label") if label is not None else _default_label(frame, candidates)
        places = [place for place in candidates if place != target]
        if not places:
            raise InputError(f"{frame.name} has labels but no features. Add a column, or ignore fewer.")
        reader = ColumnReader(frame, [place for place in (*places, target) if place not in forced], options.decimal)
        names = [frame.names[place] for place in places]
        kinds: list[Kind] = ["text" if place in forced else reader.kind(place) for place in places]
        retyped = [
            n for n, p, k in zip(names, places, kinds, strict=True) if k == "number" and cells.is_text(frame.arrays[p])
        ]
        if retyped and not frame.separator:
            notes.append(f"{frame.name}: read the text in {listed(retyped)} as numbers.")
    else:
        names, kinds = train.features.column_names, [kind_of(column) for column in train.features.columns]
        target = frame.require(str(train.label_column), "holds the training labels")
        places = [frame.require(name, "the training data has") for name in names]
        numeric = [place for place, kind in zip(places, kinds, strict=True) if kind == "number"]
        reader = ColumnReader(frame, [*numeric, target], options.decimal)
        known = {target, *places, *map(frame.find, options.ignore)}
        if extra := [name for place, name in enumerate(frame.names) if place not in known]:
            notes.append(f"{frame.name}: not in the training data, so not used: {listed(extra)}.")
    if reader.decimal == "comma":
        notes.append(f"{frame.name}: numbers have decimal commas.")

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
        notes.append(missing_note(frame.name, incomplete, options.missing))
        if options.missing == "drop":
            table, labels = table.filter(pa.array(~incomplete)), labels[~incomplete]
    return Rows(frame.name, table, labels, tuple(notes), frame.names[target])


def kind_of(column: pa.ChunkedArray) -> Kind:
    return "text" if pa.types.is_dictionary(column.type) else "number"


def _named(frame: Frame, name: str, key: str) -> int:
    if frame.find(name) is None and name.isdecimal() and frame.find(f"column{name}") is not None:
        name = f"column{name}"
    return frame.require(name, f"task.{key} names")


def _default_label(frame: Frame, candidates: list[int]) -> int:
    usual = [place for name in LABEL_NAMES if (place := frame.find(name)) in candidates and place is not None]
    if frame.find("y") in usual and (len(usual) > 1 or frame.find("x") is not None):
        usual.pop()  # a coordinate
    if len(usual) > 1:
        raise InputError(
            f"{frame.name}: the label could be any of {listed(frame.names[place] for place in usual)}. "
            "Choose with task.label=COLUMN."
        )
    return usual[0] if usual else max(candidates, default=0)
