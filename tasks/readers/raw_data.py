"""Data as it was read, before labels are coded, rows are set aside and features are encoded."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from scipy import sparse

from tasks.errors import InputError
from tasks.messages import Remark, counted

Form = Literal["sparse", "dense", "images", "items", "table"]


@dataclass(frozen=True)
class TableDecisions:
    """The decisions that were made in reading a table, which its test table and the notes for the user depend on."""

    label_is_a_guess: bool = False  # whether the label column was chosen without task.label
    left_out: tuple[str, ...] = ()  # the columns that were found not to be features, such as identifiers
    decimal: Literal["point", "comma"] | None = None  # the decimal mark of its numbers
    decimal_is_a_guess: bool = False  # whether its numbers could also be read with the other mark


@dataclass(frozen=True, eq=False)
class RawSplit:
    """The training rows or the test rows, as a reader returns them."""

    name: str  # where the rows came from, for messages
    features: Any  # a CSR array, a NumPy array or an Arrow table: see `form`
    labels: np.ndarray  # as they were written, so possibly text
    notes: tuple[str, ...] = ()  # what to tell the user about the reading
    label_column: str | None = None  # in a table, the name of the column that held the labels
    has_plain_names: bool = False  # in a table, whether other programs would give the feature columns the same names
    has_missing_features: bool = False  # whether some feature values are missing, and have to be filled in
    dropped: int = 0  # the number of rows that were left out for missing values
    table: TableDecisions = TableDecisions()
    source_rows: np.ndarray | None = None  # where rows can be dropped, each row's index before that
    line_of_row: Callable[[int], int] | None = None  # for text files: from such an index to its line number

    def locate_row(self, row: int) -> str:
        """Return a row's place in the user's data for a message, such as "FILE, line N", allowing for dropped rows."""
        source_row = row if self.source_rows is None else int(self.source_rows[row])
        return row_location(self.name, source_row, self.line_of_row)

    @property
    def form(self) -> Form:
        """The kind of container that `features` is.

        "sparse" is a CSR array, "dense" a float64 matrix, "images" a uint8 array [row, channel, y, x], "items" any
        other array whose rows have several axes, and "table" an Arrow table.
        """
        if sparse.issparse(self.features):
            return "sparse"
        if not isinstance(self.features, np.ndarray):
            return "table"
        if self.features.ndim == 4 and self.features.dtype == np.uint8:
            return "images"
        return "items" if self.features.ndim > 2 else "dense"


@dataclass(frozen=True, eq=False)
class RawData:
    """The training and test rows of a task, as the readers return them."""

    source: str  # what reports call the data
    train: RawSplit
    test: RawSplit | None
    notes: tuple[str, ...] = ()  # what to tell the user, besides the notes of the splits
    pixel_max: float = 255.0  # for images, the value of the brightest possible pixel


def row_location(name: str, row: int, line_of_row: Callable[[int], int] | None) -> str:
    """Return "FILE, line N" for a row of a text file, and otherwise "NAME, row N". Both count from 1."""
    return f"{name}, line {line_of_row(row)}" if line_of_row else f"{name}, row {row + 1}"


def select_usable_rows(
    name: str, unlabelled: np.ndarray, incomplete: np.ndarray, missing_rule: str | None
) -> tuple[np.ndarray, list[str]]:
    """Return a mask of the rows to keep, and notes on those that are dropped or will be filled in.

    Args:
        name: what messages call the data.
        unlabelled: a mask of the rows without a label. They are always dropped.
        incomplete: a mask of the rows that lack a feature value. They are dropped if the rule is "drop".
        missing_rule: the value of `task.missing`.
    """
    is_dropped = unlabelled | incomplete if missing_rule == "drop" else unlabelled
    if unlabelled.all():
        raise InputError(f"{name} has no labels: they are all missing. Give each row its label.")
    if is_dropped.all():
        raise InputError(f"Every row of {name} has a missing value. Use task.missing=fill or task.ignore.")

    all_rows = counted(len(unlabelled), "row")
    notes = []
    if is_dropped.any():
        dropped = f"{name}: dropped {is_dropped.sum():,} of {all_rows}"
        if missing_rule == "drop":
            notes.append(f"{dropped} for missing values.")
        else:
            notes.append(Remark(f"{dropped} that have no label", "task.missing=error refuses them"))
    filled_count = int((incomplete & ~is_dropped).sum())
    if filled_count:
        filled = f"{name}: filled in missing values in {filled_count:,} of {all_rows}"
        notes.append(f"{filled}." if missing_rule else Remark(filled, "task.missing=drop or error does otherwise"))
    return ~is_dropped, notes
