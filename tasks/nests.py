"""Nests: dicts and tuples of arrays, to any depth, as the items of a torch data set can be.

A nest's rows are stored as one structured array, so that they can be indexed like those of any other array.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np


def members(value: Any) -> dict[str, Any] | None:
    """Return the entries of a nest (a dict, or a tuple or list of arrays) by name, or None for any other value.

    The entries of a tuple or list are named by their index. A list of numbers, or of lists of numbers, stands for a
    single array and is not a nest.
    """
    if isinstance(value, Mapping):
        return {str(name): member for name, member in value.items()}
    if not isinstance(value, tuple | list):
        return None
    holds_arrays = any(getattr(member, "ndim", 0) or members(member) for member in value)
    is_matrix = holds_arrays and isinstance(value, list) and all(isinstance(member, list) for member in value)
    if not holds_arrays or is_matrix:
        return None
    return {str(index): member for index, member in enumerate(value)}


def unpack_rows(rows: np.ndarray, convert: Callable[[np.ndarray], Any]) -> Any:
    """Turn a structured array into a dict of its fields, applying `convert` to each plain array.

    Fields named "0", "1" and so on give a tuple instead. An array without fields is simply converted.
    """
    names = rows.dtype.names
    if not names:
        return convert(rows)
    parts = {name: unpack_rows(rows[name].copy(), convert) for name in names}
    return tuple(parts.values()) if all(map(str.isdigit, names)) else parts


def map_leaves(function: Callable[..., Any], first: Any, *others: Any) -> Any:
    """Apply `function` to each array or tensor in the nested dicts, tuples and lists `first`, keeping the structure.

    The `others` must have the same structure, and their arrays at the same position are passed as further arguments.
    Values that are not arrays are kept as they are.
    """
    if isinstance(first, Mapping):
        parts = {name: map_leaves(function, first[name], *(other[name] for other in others)) for name in first}
        return parts if type(first) is dict else type(first)(**parts)
    if isinstance(first, tuple | list):
        items = [map_leaves(function, *group) for group in zip(first, *others, strict=True)]
        rebuild = getattr(first, "_make", type(first))  # a named tuple has `_make`
        return rebuild(items)
    return function(first, *others) if hasattr(first, "shape") else first


def leaves(nest: Any) -> list[Any]:
    """Return all arrays or tensors in nested dicts, tuples and lists, in order."""
    arrays: list[Any] = []

    def collect(leaf: Any) -> Any:
        arrays.append(leaf)
        return leaf

    map_leaves(collect, nest)
    return arrays
