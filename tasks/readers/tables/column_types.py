"""Reads a table's columns as labels, numbers or text."""

from collections.abc import Collection
from typing import Literal

import numpy as np
import pyarrow as pa

from tasks.errors import InputError, KeysNeeded
from tasks.messages import listed, quoted
from tasks.readers.tables import cell_values
from tasks.readers.tables.cell_values import Decimal
from tasks.readers.tables.raw_table import RawTable

Kind = Literal["number", "text"]
FEW = 20  # different cells
_LEAST_REPEATS = 3  # of a word among numbers that is a category like "3+", and no typing error


class ColumnReader:
    def __init__(
        self, source: RawTable, places: list[int], decimal: Decimal | None, usual: Decimal | None = None
    ) -> None:
        """`places` are the columns that may hold numbers. The `usual` decimal mark settles a doubt."""
        self.source = source
        self.guess = ""
        style = decimal or cell_values.decimal_style(
            (source.arrays[place] for place in places), source.separator != ";"
        )
        if isinstance(style, cell_values.Doubt):
            style = usual or self._guessed(style)
        self.decimal: Decimal = style
        self._numbers: dict[int, cell_values.Numbers] = {}

    def kind(self, place: int) -> Kind | None:
        """A column is numbers if most of it is, so that one typing error does not turn it into categories.

        None for one of neither kind, such as lists.
        """
        column = self.source.arrays[place]
        if self.source.names[place] in self.source.categorical or pa.types.is_boolean(column.type):
            return "text"
        if cell_values.is_numeric(column):
            return "number"
        if not cell_values.is_text(column):
            return "text" if pa.types.is_dictionary(column.type) else None
        numbers = self._parsed(place)
        if np.isfinite(numbers.values).sum() < numbers.unreadable.sum():
            return "text"
        if not (words := self._words(place)).any():
            return "number"
        cells, rows = cell_values.distinct_cells(column)
        repeats = np.unique(rows[words], return_counts=True)[1]
        is_scale = len(cells) <= FEW and repeats.min() >= _LEAST_REPEATS
        are_codes = len(repeats) > FEW and words.mean() > 0.05
        # No measurements with a typing error: a few short names, of which most happen to be whole numbers.
        are_names = len(cells) <= 2 * FEW and len(repeats) > 1 and words.mean() > 0.05
        are_names = are_names and cell_values.share_matching(column, r"^\pL{0,2}\d{0,2}\pL?( \w{1,2})*$") >= 1
        return "text" if is_scale or are_codes or are_names else "number"

    def has_leading_zeros(self, place: int) -> bool:
        """In whole numbers that are longer than an hour or a month."""
        column = self.source.arrays[place]
        if not (cell_values.is_text(column) and cell_values.any_starts_with(column, "0")):
            return False
        values = self.values(place)
        is_whole = not (values[np.isfinite(values)] % 1).any()
        return is_whole and cell_values.share_matching(column, r"^0\d\d+$") > 0

    def numbers(self, place: int) -> np.ndarray:
        """Not finite where a cell is missing."""
        name = self.source.names[place]
        column = self.source.arrays[place]
        if (words := self._words(place)).any():
            row = int(words.argmax())
            raise KeysNeeded(
                f"{self.source.place(row)}: {quoted(column[row].as_py())} in column {quoted(name)} is not a number "
                f"with a decimal {self.decimal}. Correct it, or list the column in task.categorical or task.ignore.",
                ignore=[name],
            )
        if len(signs := cell_values.signs_in(column)) > 1:
            mixed = f"{self.source.name}: column {quoted(name)} mixes {listed(sorted(signs))}"
            raise KeysNeeded(f"{mixed}. Give it one unit, or list it in task.ignore.", ignore=[name])
        values = self._parsed(place).values
        if signs == {"%"}:
            cells, rows = cell_values.distinct_cells(column)
            if len(bare := np.flatnonzero(~cell_values.matches(cells, "%")[rows] & (np.abs(values) > 1))):
                lacking = f"{self.source.place(int(bare[0]))}: column {quoted(name)} has percentages, and here no %"
                raise KeysNeeded(f"{lacking}. Add it, or list the column in task.ignore.", ignore=[name])
        return values

    def read(self, place: int, kind: Kind, categories: Collection[str] = ()) -> tuple[pa.Array, np.ndarray]:
        """The column, and which of its cells are missing. Among known `categories`, NA may be a code."""
        if kind == "number":
            values = self.numbers(place)
            return pa.array(values), ~np.isfinite(values)
        missing_as = {"na": "na"} if "na" in categories else {}
        if missing_as and not self.source.separator and "" not in categories:
            missing_as[""] = "na"  # pandas has read it as missing
        try:
            text = cell_values.as_categories(self.source.arrays[place], missing_as)
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
            raise self.wrong_type(place) from None
        return text, text.indices.to_numpy() == text.dictionary.index("").as_py()

    def values(self, place: int) -> np.ndarray:
        """Like `numbers`, with no check."""
        return self._parsed(place).values

    def holds_words(self, place: int) -> bool:
        return cell_values.is_text(self.source.arrays[place]) and bool(self._parsed(place).unreadable.any())

    def labels(self, place: int) -> tuple[np.ndarray, np.ndarray]:
        column = self.source.arrays[place]
        if pa.types.is_boolean(column.type):
            return np.array(column.to_pylist(), object), column.is_null().to_numpy(zero_copy_only=False)
        numbers = self._parsed(place)
        if not numbers.unreadable.any() and not cell_values.signs_in(column):
            return numbers.values, ~np.isfinite(numbers.values)
        distinct, rows = cell_values.distinct_cells(column)
        if len(distinct) > FEW and self.kind(place) == "number":
            try:
                values = self.numbers(place)
            except KeysNeeded as error:
                raise InputError(f"{str(error).rpartition(', or list')[0]}.") from None
            return values, ~np.isfinite(values)
        return np.array(distinct.to_pylist(), object)[rows], self.read(place, "text")[1]

    def missing_value(self, place: int, row: int, advice: str) -> InputError:
        cell = self.source.arrays[place][row].as_py()
        what = "is empty" if cell is None or not str(cell).strip() else f"holds {quoted(cell)}"
        return InputError(
            f"{self.source.place(row)}: column {quoted(self.source.names[place])} {what}, "
            f"a missing or infinite value. {advice}."
        )

    def wrong_type(self, place: int) -> InputError:
        return InputError(
            f"{self.source.name}: column {quoted(self.source.names[place])} is of type "
            f"{quoted(self.source.arrays[place].type)}. Make it numbers or text, or leave it out."
        )

    def _guessed(self, doubt: cell_values.Doubt) -> Decimal:
        source = self.source
        cell = quoted(doubt.cell)
        if doubt.suggests_thousands or source.separator == ",":
            self.guess = f"{source.name}: took the comma in {cell} for thousands; task.decimal=comma does otherwise."
            return "point"
        message = f"{source.place(doubt.row)}: {cell} could be thousands or a fraction."
        raise KeysNeeded(f"{message} Set task.decimal=point or task.decimal=comma.", decimal="comma")

    def _parsed(self, place: int) -> cell_values.Numbers:
        if place not in self._numbers:
            try:
                self._numbers[place] = cell_values.as_numbers(self.source.arrays[place], self.decimal)
            except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
                raise self.wrong_type(place) from None
        return self._numbers[place]

    def _words(self, place: int) -> np.ndarray:
        """The rows that hold neither a number nor a way to say that there is none."""
        unreadable = self._parsed(place).unreadable
        if not unreadable.any():
            return unreadable
        cells, rows = cell_values.distinct_cells(self.source.arrays[place])
        return unreadable & ~cell_values.matches(cells, cell_values.NO_NUMBER)[rows]


def kind_of(column: pa.ChunkedArray) -> Kind:
    return "text" if pa.types.is_dictionary(column.type) else "number"
