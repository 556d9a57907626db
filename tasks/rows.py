"""Data as it was read, before labels are coded, rows set aside and features encoded."""

import unicodedata
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from scipy import sparse

Form = Literal["sparse", "dense", "images", "table"]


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
