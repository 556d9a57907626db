"""Data as it was read, before labels are coded, rows set aside and features encoded."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from scipy import sparse

from tasks.errors import InputError
from tasks.messages import counted

Form = Literal["sparse", "dense", "images", "items", "table"]


@dataclass(frozen=True)
class TableReading:
    """What was decided in reading a table."""

    label_is_a_guess: bool = False
    left_out: tuple[str, ...] = ()
    decimal: Literal["point", "comma"] | None = None
    decimal_is_a_guess: bool = False


@dataclass(frozen=True, eq=False)
class RawSplit:
    name: str  # where they came from, for messages
    features: Any  # a CSR array, a float64 matrix, uint8 images [row, channel, y, x] or an Arrow table
    labels: np.ndarray
    notes: tuple[str, ...] = ()
    label_column: str | None = None
    has_plain_names: bool = False
    has_gaps: bool = False  # missing features, to be filled in
    dropped: int = 0  # rows
    table: TableReading = TableReading()

    @property
    def form(self) -> Form:
        if sparse.issparse(self.features):
            return "sparse"
        if isinstance(self.features, np.ndarray):
            is_images = self.features.ndim == 4 and self.features.dtype == np.uint8
            return "images" if is_images else "items" if self.features.ndim > 2 else "dense"
        return "table"


@dataclass(frozen=True, eq=False)
class RawData:
    source: str
    train: RawSplit
    test: RawSplit | None
    notes: tuple[str, ...] = ()
    pixel_max: float = 255.0


def sort_out_missing(
    name: str, unlabelled: np.ndarray, incomplete: np.ndarray, rule: str | None
) -> tuple[np.ndarray, list[str]]:
    """Which rows stay, and what to tell the user. `incomplete` rows lack a feature."""
    rows = counted(len(unlabelled), "row")
    notes = []
    is_dropped = unlabelled | incomplete if rule == "drop" else unlabelled
    if unlabelled.all():
        raise InputError(f"{name} has no labels: they are all missing. Give each row its label.")
    if is_dropped.all():
        raise InputError(f"Every row of {name} has a missing value. Use task.missing=fill or task.ignore.")
    if is_dropped.any():
        why = "for missing values" if rule == "drop" else "that have no label; task.missing=error refuses them"
        notes.append(f"{name}: dropped {is_dropped.sum():,} of {rows} {why}.")
    if filled := int((incomplete & ~is_dropped).sum()):
        other = "" if rule else "; task.missing=drop or error does otherwise"
        notes.append(f"{name}: filled in missing values in {filled:,} of {rows}{other}.")
    return ~is_dropped, notes
