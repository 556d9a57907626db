"""The inputs of a torch data set's items, which reach the module unchanged but for their type."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from tasks.errors import InputError
from tasks.messages import listed

Layout = dict[str, Any]  # {"members": {name: Layout}}, or {"type": str, "shape": list}


def layout_of(rows: np.ndarray) -> Layout:
    if rows.dtype.names:
        return {"members": {name: layout_of(rows[name]) for name in rows.dtype.names}}
    return {"type": rows.dtype.name, "shape": list(rows.shape[1:])}


def conform(raw_rows: Any, layout: Layout, name: str = "The input") -> np.ndarray:
    """From an array, a DataFrame, a dict or tuple of arrays, or a list of items."""
    if "members" not in layout:
        return _plain(raw_rows, layout, name)
    parts = {
        key: conform(_member(raw_rows, key, layout, name), inner, f"The input's {key}")
        for key, inner in layout["members"].items()
    }
    lengths = set(map(len, parts.values()))
    if len(lengths) > 1:
        raise InputError(f"{name} has members of {listed(sorted(lengths))} rows. Give each the same number.")
    rows = np.empty(lengths.pop(), [(key, part.dtype, part.shape[1:]) for key, part in parts.items()])
    for key, part in parts.items():
        rows[key] = part
    return rows


def _member(raw_rows: Any, key: str, layout: Layout, name: str) -> Any:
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


def _plain(raw_rows: Any, layout: Layout, name: str) -> np.ndarray:
    shape = tuple(layout["shape"])
    kind = np.dtype(layout["type"])
    try:
        given = np.asarray(raw_rows)
        given = np.array(given.tolist(), float) if given.dtype.kind in "OU" else given  # a cell may hold a whole row
        if given.shape[1:] not in (shape, (1, *shape), shape[1:] if shape[:1] == (1,) else shape, (np.prod(shape),)):
            raise ValueError(f"it has the shape {given.shape}")
        rows = given.reshape(len(given), *shape).astype(kind)
    except (ValueError, TypeError) as error:
        raise InputError(f"{name} cannot be used: {error}. Give rows of numbers in the shape {shape}.") from None
    if not np.isfinite(given).all() or (kind.kind != "f" and not np.array_equal(rows.ravel(), given.ravel())):
        raise InputError(f"{name} has a value that is missing, or is no {kind.name} as in training. Correct it.")
    return rows
