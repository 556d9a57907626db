"""The types of an encoding: the record of how raw rows become features.

An encoding is plain JSON, and logged models store it. `tasks.preprocessing.encoding` fits and applies it.
"""

from typing import Literal, NotRequired, TypedDict


class ColumnEncoding(TypedDict):
    """One feature column of a table."""

    name: str
    kind: Literal["number", "text"]
    categories: NotRequired[list[str]]  # a text column's values, in the order of their one-hot features


class ItemLayout(TypedDict, total=False):
    """The inputs of a torch data set's item: either `members`, or the `type` and `shape` of one array."""

    members: dict[str, "ItemLayout"]  # of a dict by name, or of a tuple by index
    type: str  # the name of a NumPy dtype
    shape: list[int]  # without the axis of the rows


class TargetScale(TypedDict):
    """The scaling of a regression's target. The model is trained on (target − shift)/divisor."""

    shift: float
    divisor: float


class Encoding(TypedDict, total=False):
    """How raw rows become features. Which keys it has depends on `form`, and a user's loop has none."""

    version: int
    form: Literal["sparse", "dense", "images", "items", "table"]  # of the training rows
    shape: list[int]  # of one raw row
    fill: list[float] | None  # for each number column, what replaces a missing value; None if that is an error
    shift: list[float] | None  # for each number column, what is subtracted; None for nothing
    divisor: list[float] | None  # for each number column, what it is then divided by; None for nothing
    intercept: bool  # whether a last feature of 1 is added
    layout: ItemLayout  # for items, which reach a module as they are
    pixel_max: float | None  # for images: what pixels are divided by when they are flattened; None if they stay images
    columns: list[ColumnEncoding]  # for tables
    decimal: Literal["point", "comma"] | None  # for tables: the decimal mark, if it was a guess
    missing_values: list[str]  # for tables: the codes for a missing value, if any were given
    target: TargetScale  # for a regression
