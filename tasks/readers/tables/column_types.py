"""Reading of a table's columns as numbers, categories or labels."""

from collections.abc import Collection
from typing import Literal

import numpy as np
import pyarrow as pa

from tasks.errors import InputError, KeysNeeded
from tasks.messages import Remark, listed, quoted
from tasks.readers.tables import cell_values
from tasks.readers.tables.cell_values import AmbiguousNumber, DecimalMark, ParsedNumbers
from tasks.readers.tables.raw_table import RawTable

ColumnKind = Literal["number", "text"]  # a text column holds categories
FEW_VALUES = 20  # a column with no more distinct cells than this is plausible as categories
_MIN_REPEATS = 3  # a word among numbers that occurs so often is a category like "3+", and not a typing error
_SHORT_NAME = r"^\pL{0,2}\d{0,2}\pL?( \w{1,2})*$"  # such as 7, A4 or 12b


class ColumnReader:
    """A converter of a RawTable's columns, all with one decimal mark. Columns are given by their index.

    Args:
        table: the table to read.
        number_columns: the columns that may hold numbers, from which the decimal mark is detected.
        decimal: the decimal mark, if the user stated it.
        training_decimal: the decimal mark of the training data, which is used if this table's is ambiguous.
    """

    def __init__(
        self,
        table: RawTable,
        number_columns: list[int],
        decimal: DecimalMark | None,
        training_decimal: DecimalMark | None = None,
    ) -> None:
        self.table = table
        self.decimal_note = ""  # for the user, if the decimal mark had to be guessed
        self.decimal: DecimalMark = decimal or self._detect_decimal_mark(number_columns, training_decimal)
        self._parsed_columns: dict[int, ParsedNumbers] = {}

    def infer_kind(self, index: int) -> ColumnKind | None:
        """Return whether a column holds numbers or text, or None if it holds neither, such as lists.

        It holds numbers if most of its cells do, so that one typing error does not turn it into categories.
        """
        column = self.table.columns[index]
        if self.table.column_names[index] in self.table.categorical or pa.types.is_boolean(column.type):
            return "text"
        if cell_values.is_numeric(column):
            return "number"
        if not cell_values.is_text(column):
            return "text" if pa.types.is_dictionary(column.type) else None
        parsed = self._parse(index)
        if np.isfinite(parsed.values).sum() < parsed.unreadable.sum():
            return "text"
        is_word = self._find_words(index)
        if is_word.any() and _words_are_categories(column, is_word):
            return "text"
        return "number"

    def has_leading_zeros(self, index: int) -> bool:
        """Return whether a column has only whole numbers, some with a leading zero, as postal codes have.

        Two-digit cells such as "07" do not count, since hours and months are written that way.
        """
        column = self.table.columns[index]
        if not (cell_values.is_text(column) and cell_values.any_starts_with(column, "0")):
            return False
        values = self.unchecked_numbers(index)
        are_whole = not (values[np.isfinite(values)] % 1).any()
        return are_whole and cell_values.share_matching(column, r"^0\d\d+$") > 0

    def holds_words(self, index: int) -> bool:
        """Return whether a column has text that is neither a number nor a usual spelling of a missing value."""
        return cell_values.is_text(self.table.columns[index]) and bool(self._parse(index).unreadable.any())

    def read(self, index: int, kind: ColumnKind, categories: Collection[str] = ()) -> tuple[pa.Array, np.ndarray]:
        """Return a column as float64 numbers or as dictionary-encoded categories, and a mask of its missing cells.

        `categories` are those known to occur. If "na" is among them, NA is that category and not a missing value.
        """
        if kind == "number":
            values = self.read_numbers(index)
            return pa.array(values), ~np.isfinite(values)
        missing_as = {}
        if "na" in categories:
            missing_as["na"] = "na"
            if not self.table.separator and "" not in categories:
                # The table is not delimited text, so pandas may already have turned NA into a null. Turn it back.
                missing_as[""] = "na"
        try:
            column = cell_values.parse_categories(self.table.columns[index], missing_as)
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
            raise self.wrong_type_error(index) from None
        missing_code = column.dictionary.index("").as_py()
        return column, column.indices.to_numpy() == missing_code

    def read_numbers(self, index: int) -> np.ndarray:
        """Return a column as numbers, which are not finite where a cell is missing.

        A word among them, or a mixture of units, raises an error that suggests ignoring the column.
        """
        name = self.table.column_names[index]
        column = self.table.columns[index]
        is_word = self._find_words(index)
        if is_word.any():
            row = int(is_word.argmax())
            raise KeysNeeded(
                f"{self.table.locate_row(row)}: {quoted(column[row].as_py())} in column {quoted(name)} is not a number "
                f"with a decimal {self.decimal}. Correct it, or list the column in task.categorical or task.ignore.",
                ignore=[name],
            )
        unit_signs = cell_values.find_unit_signs(column)
        if len(unit_signs) > 1:
            problem = f"{self.table.name}: column {quoted(name)} mixes {listed(sorted(unit_signs))}"
            raise KeysNeeded(f"{problem}. Give it one unit, or list it in task.ignore.", ignore=[name])
        values = self._parse(index).values
        if unit_signs == {"%"}:
            # Among percentages, 0.5 may well mean 50%, but 50 has probably lost its sign.
            cells, cell_of_row = cell_values.distinct_cells(column)
            lacks_sign = ~cell_values.match_cells(cells, "%")[cell_of_row] & (np.abs(values) > 1)
            if lacks_sign.any():
                location = self.table.locate_row(int(lacks_sign.argmax()))
                problem = f"{location}: column {quoted(name)} has percentages, and here no %"
                raise KeysNeeded(f"{problem}. Add it, or list the column in task.ignore.", ignore=[name])
        return values

    def unchecked_numbers(self, index: int) -> np.ndarray:
        """Return a column as numbers like `read_numbers`, but with NaN instead of an error for a cell with a word."""
        return self._parse(index).values

    def read_labels(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        """Return a column as labels, which are booleans, numbers or text, and a mask of the missing ones."""
        column = self.table.columns[index]
        if pa.types.is_boolean(column.type):
            return np.array(column.to_pylist(), object), column.is_null().to_numpy(zero_copy_only=False)
        parsed = self._parse(index)
        if not parsed.unreadable.any() and not cell_values.find_unit_signs(column):
            return parsed.values, ~np.isfinite(parsed.values)
        cells, cell_of_row = cell_values.distinct_cells(column)
        # Many distinct values that are mostly numbers are numeric labels, in which a word is an error and not a class.
        if len(cells) > FEW_VALUES and self.infer_kind(index) == "number":
            try:
                values = self.read_numbers(index)
            except KeysNeeded as error:
                # The advice to ignore the column does not apply to the labels.
                raise InputError(f"{str(error).rpartition(', or list')[0]}.") from None
            return values, ~np.isfinite(values)
        labels = np.array(cells.to_pylist(), object)[cell_of_row]
        _, is_missing = self.read(index, "text")
        return labels, is_missing

    def missing_value_error(self, index: int, row: int, advice: str) -> InputError:
        """Return the error for a cell that is missing or infinite, ending with `advice`."""
        cell = self.table.columns[index][row].as_py()
        content = "is empty" if cell is None or not str(cell).strip() else f"holds {quoted(cell)}"
        return InputError(
            f"{self.table.locate_row(row)}: column {quoted(self.table.column_names[index])} {content}, "
            f"a missing or infinite value. {advice}."
        )

    def wrong_type_error(self, index: int) -> InputError:
        """Return the error for a column whose Arrow type is neither numbers nor text."""
        return InputError(
            f"{self.table.name}: column {quoted(self.table.column_names[index])} is of type "
            f"{quoted(self.table.columns[index].type)}. Make it numbers or text, or leave it out."
        )

    def _detect_decimal_mark(self, number_columns: list[int], training_decimal: DecimalMark | None) -> DecimalMark:
        """Return the decimal mark that these columns require, or else the training data's, or else a guess."""
        columns = [self.table.columns[index] for index in number_columns]
        detected = cell_values.find_decimal_mark(columns, points_are_decimal=self.table.separator != ";")
        if isinstance(detected, AmbiguousNumber):
            return training_decimal or self._guess_decimal_mark(detected)
        return detected

    def _guess_decimal_mark(self, ambiguous: AmbiguousNumber) -> DecimalMark:
        """Choose the decimal mark when the only evidence is an ambiguous cell such as "1,234".

        If the comma probably separates thousands, return "point" and record the guess in `decimal_note`. Otherwise
        raise an error that asks for `task.decimal`.
        """
        table = self.table
        cell = quoted(ambiguous.cell)
        if ambiguous.suggests_thousands or table.separator == ",":
            finding = f"{table.name}: took the comma in {cell} for thousands"
            self.decimal_note = Remark(finding, "task.decimal=comma does otherwise")
            return "point"
        problem = f"{table.locate_row(ambiguous.row)}: {cell} could be thousands or a fraction."
        raise KeysNeeded(f"{problem} Set task.decimal=point or task.decimal=comma.", decimal="comma")

    def _parse(self, index: int) -> ParsedNumbers:
        """Return a column parsed as numbers, which is done only once for each column."""
        if index not in self._parsed_columns:
            try:
                self._parsed_columns[index] = cell_values.parse_numbers(self.table.columns[index], self.decimal)
            except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
                raise self.wrong_type_error(index) from None
        return self._parsed_columns[index]

    def _find_words(self, index: int) -> np.ndarray:
        """Return a mask of the cells in a column that hold words.

        Numbers, missing values, and placeholders for a missing number such as "unknown" do not count as words.
        """
        unreadable = self._parse(index).unreadable
        if not unreadable.any():
            return unreadable
        cells, cell_of_row = cell_values.distinct_cells(self.table.columns[index])
        return unreadable & ~cell_values.match_cells(cells, cell_values.WORD_FOR_NO_NUMBER)[cell_of_row]


def _words_are_categories(column: pa.Array, is_word: np.ndarray) -> bool:
    """Return whether the words in a column of mostly numbers show it to be categorical, and are not typing errors."""
    cells, cell_of_row = cell_values.distinct_cells(column)
    _, word_counts = np.unique(cell_of_row[is_word], return_counts=True)
    words_are_common = is_word.mean() > 0.05
    # A word that recurs is a category, whereas a rare one may be a typing error.
    if len(cells) <= FEW_VALUES and word_counts.min() >= _MIN_REPEATS:
        return True  # a scale, such as 0, 1, 2 and 3+
    if len(word_counts) > FEW_VALUES and words_are_common:
        return True  # codes, of which some have letters
    # A few short names, of which most happen to be whole numbers.
    could_be_names = len(cells) <= 2 * FEW_VALUES and len(word_counts) > 1 and words_are_common
    return bool(could_be_names and cell_values.share_matching(column, _SHORT_NAME) >= 1)


def converted_column_kind(column: pa.ChunkedArray) -> ColumnKind:
    """Return the kind of a column that `ColumnReader.read` has already converted."""
    return "text" if pa.types.is_dictionary(column.type) else "number"
