"""Dicts and tuples of arrays. In memory they are one structured array, so that rows are picked as from any other."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np


def members(value: Any) -> dict[str, Any] | None:
    """Those of a dict, or of a tuple by their places. None for anything else, such as a list of numbers."""
    if isinstance(value, Mapping):
        return {str(name): member for name, member in value.items()}
    if isinstance(value, tuple | list) and any(getattr(member, "ndim", 0) or members(member) for member in value):
        is_matrix = isinstance(value, list) and all(isinstance(member, list) for member in value)
        return None if is_matrix else {str(place): member for place, member in enumerate(value)}
    return None


def unpacked(rows: np.ndarray, convert: Callable[[np.ndarray], Any]) -> Any:
    """A structured array as the dict or tuple that it was made from, with each plain array converted."""
    if not (names := rows.dtype.names):
        return convert(rows)
    parts = {name: unpacked(rows[name].copy(), convert) for name in names}
    return tuple(parts.values()) if all(map(str.isdigit, names)) else parts


def map_leaves(function: Callable[..., Any], first: Any, *others: Any) -> Any:
    """Apply it to the tensors or arrays of a nest of dicts and tuples, and to those in the same places of others."""
    if isinstance(first, Mapping):
        parts = {name: map_leaves(function, first[name], *(other[name] for other in others)) for name in first}
        return parts if type(first) is dict else type(first)(**parts)
    if isinstance(first, tuple | list):
        items = [map_leaves(function, *group) for group in zip(first, *others, strict=True)]
        return getattr(first, "_make", type(first))(items)
    return function(first, *others) if hasattr(first, "shape") else first


def leaves(nest: Any) -> list[Any]:
    found: list[Any] = []
    map_leaves(lambda leaf: found.append(leaf) or leaf, nest)  # type: ignore[func-returns-value]
    return found
