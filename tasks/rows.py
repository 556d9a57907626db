"""Data as it was read, before labels are coded, rows set aside and features encoded."""

import re
import unicodedata
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from scipy import sparse

from tasks.errors import InputError

Form = Literal["sparse", "dense", "images", "table"]
LABEL_NAMES = ("label", "target", "class", "y")
_PLAIN_NUMBER = re.compile(r"[-+]?([0-9]{1,99}(\.[0-9]*)?|\.[0-9]+)(e[-+][0-9]{1,2})?")


@dataclass(frozen=True, eq=False)
class Rows:
    name: str  # where they came from, for messages
    features: Any  # a CSR array, a float64 matrix, uint8 images [row, channel, y, x] or an Arrow table
    labels: np.ndarray
    notes: tuple[str, ...] = ()
    label_column: str | None = None

    @property
    def form(self) -> Form:
        if sparse.issparse(self.features):
            return "sparse"
        if isinstance(self.features, np.ndarray):
            return "images" if self.features.ndim == 4 else "dense"
        return "table"


@dataclass(frozen=True, eq=False)
class RawData:
    source: str
    train: Rows
    test: Rows | None
    notes: tuple[str, ...] = ()
    pixel_max: float = 255.0


def csr(values: np.ndarray, columns: np.ndarray, starts: np.ndarray, width: int) -> sparse.csr_array:
    """A CSR array with the types that the engines expect, sharing memory where it can."""
    parts = (
        values.astype(np.float64, copy=False),
        columns.astype(np.int32, copy=False),
        starts.astype(np.int32, copy=False),
    )
    return sparse.csr_array(parts, shape=(len(starts) - 1, width))


def row_starts(counts: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(counts, dtype=np.int64)])


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def quoted(value: object) -> str:
    """A user's value, safe and short enough for a one-line message."""
    text = str(value)
    return repr(text if len(text) <= 40 else text[:37] + "...")


def listed(values: Any, most: int = 8) -> str:
    values = list(values)
    shown = [quoted(value) if isinstance(value, str) else str(value) for value in values[:most]]
    return ", ".join(shown) + (", ..." if len(values) > most else "")


def folded(text: str) -> str:
    """What names, labels and categories are compared by: neither letter case nor spacing counts."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def canonical(value: object) -> int | float | str:
    """Equal for all spellings of a label or category: 1, +1 and 1.0, or Yes and yes."""
    text = folded(str(value)).replace("−", "-")
    if not _PLAIN_NUMBER.fullmatch(text):
        return text
    if text.lstrip("+-").isdecimal():
        return int(text)  # exact, however long an identifier is
    number = float(text)
    return int(number) if number.is_integer() else number


def missing_note(name: str, incomplete: np.ndarray, rule: str) -> str:
    rows = f"{incomplete.sum():,} of {counted(len(incomplete), 'row')}"
    if rule == "fill":
        return f"{name}: filled in missing values in {rows}."
    if incomplete.all():
        raise InputError(f"Every row of {name} has a missing value. Use task.missing=fill or task.ignore.")
    return f"{name}: dropped {rows} for missing values."
