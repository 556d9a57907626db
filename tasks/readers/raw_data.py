"""Data as it was read, before labels are coded, rows set aside and features encoded."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from scipy import sparse

from tasks.errors import InputError
from tasks.messages import counted

Form = Literal["sparse", "dense", "images", "table"]


@dataclass(frozen=True, eq=False)
class RawSplit:
    name: str  # where they came from, for messages
    features: Any  # a CSR array, a float64 matrix, uint8 images [row, channel, y, x] or an Arrow table
    labels: np.ndarray
    notes: tuple[str, ...] = ()
    label_column: str | None = None
    has_plain_names: bool = False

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
    train: RawSplit
    test: RawSplit | None
    notes: tuple[str, ...] = ()
    pixel_max: float = 255.0


def missing_note(name: str, incomplete: np.ndarray, rule: str) -> str:
    rows = f"{incomplete.sum():,} of {counted(len(incomplete), 'row')}"
    if rule == "fill":
        return f"{name}: filled in missing values in {rows}."
    if incomplete.all():
        raise InputError(f"Every row of {name} has a missing value. Use task.missing=fill or task.ignore.")
    return f"{name}: dropped {rows} for missing values."
