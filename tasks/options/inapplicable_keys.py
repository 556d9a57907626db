"""The refusal of task keys that are set but would have no effect."""

import dataclasses
from collections.abc import Iterable

from tasks.errors import InputError
from tasks.options.data import DataOptions

USER_DATA = ("file", "arrays")  # the values of `task.data` for a user's rows
LAYOUT_KEYS = ("separator", "decimal", "header", "footer")  # they say how a table is laid out in its file
_PREPARATION = ("positive", "flip", "validation", "seed", "intercept", "scale", "class_weight", "subset")
_COLUMNS = ("label", "ignore", "keep", "categorical", "missing", "missing_values")
_FILES = ("train", "test", "encoding")
_KEYS_IN_USE = {
    "file": (*_PREPARATION, *_COLUMNS, *_FILES, *LAYOUT_KEYS, "sheet", "holdout"),
    "arrays": (*_PREPARATION, *_COLUMNS, "holdout"),
    "synthetic": (*_PREPARATION, "rows", "features", "density", "noise"),
    "shakespeare": ("validation", "context"),
    "custom": (*_PREPARATION, "label", "ignore"),  # its loader refuses those of them that it cannot honour
}


def keys_in_use(data: str | None) -> tuple[str, ...]:
    """Return the keys of `DataOptions` that have an effect with this value of `task.data`."""
    keys_of_published_data = (*_PREPARATION, *_FILES)
    return "data", *_KEYS_IN_USE.get(data or "", keys_of_published_data)


def reject_inapplicable_keys(options: DataOptions) -> None:
    """Raise InputError if a key is set that this kind of data never uses. No file is read."""
    used = keys_in_use(options.data)
    unused = [field.name for field in dataclasses.fields(DataOptions) if field.name not in used]
    reject_keys(options, unused, f"to {options.data} data")


def reject_keys(options: DataOptions, keys: Iterable[str], where: str) -> None:
    """Raise InputError if any of `keys` differs from its default.

    `where` completes the message "task.KEY does not apply ...".
    """
    defaults = DataOptions(data=options.data)
    for key in keys:
        # Configs stored by earlier releases have missing=error as their default, and must still be accepted.
        is_former_default = key == "missing" and options.missing == "error"
        if getattr(options, key) != getattr(defaults, key) and not is_former_default:
            raise InputError(f"task.{key} does not apply {where}. Leave it out.")
