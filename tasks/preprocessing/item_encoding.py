"""The inputs of a torch data set's items, which reach the module unchanged but for their type."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from tasks.encoding_types import ItemLayout
from tasks.errors import InputError
from tasks.messages import listed


def layout_of(rows: np.ndarray) -> ItemLayout:
    """Return the type and shape of one row, or of each of its members if the array is structured."""
    if rows.dtype.names:
        return {"members": {name: layout_of(rows[name]) for name in rows.dtype.names}}
    return {"type": rows.dtype.name, "shape": list(rows.shape[1:])}


def conform(raw_rows: Any, layout: ItemLayout, name: str = "The input") -> np.ndarray:
    """Check raw rows against the layout of the training items, and return them as one array of that layout.

    The rows may be an array, a DataFrame, a dict or tuple of arrays, or a list of items. Messages call them `name`.
    """
    if "members" not in layout:
        return _conform_array(raw_rows, layout, name)
    parts = {
        key: conform(_extract_member(raw_rows, key, layout, name), member_layout, f"The input's {key}")
        for key, member_layout in layout["members"].items()
    }
    lengths = set(map(len, parts.values()))
    if len(lengths) > 1:
        raise InputError(f"{name} has members of {listed(sorted(lengths))} rows. Give each the same number.")
    rows = np.empty(lengths.pop(), [(key, part.dtype, part.shape[1:]) for key, part in parts.items()])
    for key, part in parts.items():
        rows[key] = part
    return rows


def _extract_member(raw_rows: Any, key: str, layout: ItemLayout, name: str) -> Any:
    """Return the input named `key` for all raw rows, for a model that takes a dict or tuple of inputs.

    The rows may be a tuple or dict of arrays, a DataFrame, or a list of items. If the model has only one input, they
    may also be a bare array. `layout` lists the inputs, and `name` is what messages call the rows.
    """
    keys = list(layout["members"])
    if isinstance(raw_rows, np.ndarray) and raw_rows.dtype == object:
        raw_rows = raw_rows.tolist()
    try:
        if isinstance(raw_rows, tuple):
            return raw_rows[keys.index(key)]
        if isinstance(raw_rows, list) and isinstance(raw_rows[0], Mapping | tuple):
            return [item[key if isinstance(item, Mapping) else keys.index(key)] for item in raw_rows]
        is_named = isinstance(raw_rows, Mapping) or key in getattr(raw_rows, "columns", ())
        return raw_rows if len(keys) == 1 and not is_named else raw_rows[key]
    except (KeyError, IndexError, TypeError, ValueError):
        raise InputError(f"{name} has no member {key}. Give a dict of {listed(keys)}.") from None


def _conform_array(raw_rows: Any, layout: ItemLayout, name: str) -> np.ndarray:
    """Return raw rows as an array with the dtype and row shape that `layout` records from training.

    Values that are missing, or that the dtype cannot hold, raise an InputError.
    """
    shape = tuple(layout["shape"])
    dtype = np.dtype(layout["type"])
    # A row may have or lack a leading axis of size 1, or be flattened.
    accepted_shapes = [shape, (1, *shape), (np.prod(shape),)]
    if shape[:1] == (1,):
        accepted_shapes.append(shape[1:])
    try:
        values = np.asarray(raw_rows)
        if values.dtype.kind in "OU":  # a cell may hold a whole row
            values = np.array(values.tolist(), float)
        if values.shape[1:] not in accepted_shapes:
            raise ValueError(f"it has the shape {values.shape}")
        rows = values.reshape(len(values), *shape).astype(dtype)
    except (ValueError, TypeError) as error:
        raise InputError(f"{name} cannot be used: {error}. Give rows of numbers in the shape {shape}.") from None
    if not np.isfinite(values).all() or (dtype.kind != "f" and not np.array_equal(rows.ravel(), values.ravel())):
        raise InputError(f"{name} has a value that is missing, or does not fit the type {dtype.name}. Correct it.")
    return rows
