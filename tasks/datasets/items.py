"""The items of a torch data set as two arrays: the inputs and the targets."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from tasks.errors import InputError
from tasks.messages import listed
from tasks.nests import members
from tasks.problem import Split
from tasks.spec import TaskSpec

_TARGET_NAMES = ("label", "labels", "target", "targets", "y")


class ItemReader:
    """A fault of an item is a ValueError or a TypeError."""

    def __init__(self, dataset: Any, spec: TaskSpec) -> None:
        if not len(dataset):
            raise ValueError("it has no items")
        self._dataset = dataset
        self._parting = _Parting(dataset[0], spec)
        self._types = [_type_of(part) for part in self._parting.first]
        self.notes = self._parting.notes

    def read(self, items: Sequence[int]) -> Split:
        arrays = [np.empty(len(items), kind) for kind in self._types]
        for row, item in enumerate(items):
            for array, part in zip(arrays, self._parting.parts(self._dataset[item], item), strict=True):
                _store(array[row : row + 1], part, item)
        features, targets = arrays
        return Split(features, targets.astype(np.int64) if targets.dtype.kind in "biu" else targets)


class _Parting:
    """Which member of an item is the target, and which are inputs. The first item decides."""

    def __init__(self, item: Any, spec: TaskSpec) -> None:
        found = _top_members(item, 0)
        self.notes = []
        self._ignored = set(spec.ignore)
        self._is_dict = isinstance(item, Mapping)
        everywhere = _all_names(found)
        if unknown := self._ignored - everywhere:
            raise InputError(f"task.ignore has {min(unknown)}, and an item has only {listed(sorted(everywhere))}")
        self._target = self._find_target([name for name in found if name not in self._ignored], spec.label)
        inputs = {name: member for name, member in found.items() if name != self._target}
        if text := sorted(_text_names(inputs) - self._ignored):
            self._ignored |= set(text)
            self.notes.append(f"Left out the items' {listed(text)}, which hold no numbers.")
        self._inputs = [name for name in inputs if name not in self._ignored]
        if not self._inputs:
            raise ValueError("item 0 has no input beside its target")
        self.first = self.parts(item, 0)

    def parts(self, item: Any, row: int) -> list[Any]:
        found = _top_members(item, row)
        if missing := {self._target, *self._inputs} - found.keys():
            raise ValueError(f"item {row} has no {min(missing)}")
        inputs = {name: self._numbers(found[name]) for name in self._inputs}
        is_pair = len(inputs) == 1 and not self._is_dict
        return [inputs[self._inputs[0]] if is_pair else inputs, self._numbers(found[self._target])]

    def _numbers(self, value: Any) -> Any:
        if (inner := members(value)) is not None:
            return {name: self._numbers(each) for name, each in inner.items() if name not in self._nested_ignored}
        return np.asarray(value.numpy(force=True) if hasattr(value, "numpy") else value)

    @property
    def _nested_ignored(self) -> set[str]:
        """A number names a place in the item itself, and not in a tuple inside it."""
        return {name for name in self._ignored if not name.isdigit()}

    def _find_target(self, names: list[str], label: str | None) -> str:
        if label is not None:
            if label not in names:
                raise InputError(f"task.label={label} is not in an item; choose from {listed(names)}")
            return label
        likely = [name for name in names if name.lower() in _TARGET_NAMES] if self._is_dict else names[-1:]
        if len(likely) != 1:
            raise InputError(f"Which of an item's {listed(names)} is the target? Name it with task.label")
        if self._is_dict or len(names) > 2:
            self.notes.append(f"Took member {likely[0]} of each item as its target; task.label names another.")
        return likely[0]


def _top_members(item: Any, row: int) -> dict[str, Any]:
    if isinstance(item, Mapping):
        return {str(name): member for name, member in item.items()}
    if isinstance(item, tuple | list) and len(item) > 1:
        return {str(place): member for place, member in enumerate(item)}
    raise TypeError(f"item {row} is not a pair, a longer tuple or a dict")


def _all_names(found: dict[str, Any]) -> set[str]:
    return set(found).union(*(_all_names(members(member) or {}) for member in found.values()))


def _text_names(found: dict[str, Any]) -> set[str]:
    names = {name for name, member in found.items() if member is None or isinstance(member, str | bytes)}
    return names.union(*(_text_names(members(member) or {}) for member in found.values()))


def _type_of(part: Any) -> np.dtype:
    if isinstance(part, dict):
        return np.dtype([(name, _type_of(member)) for name, member in part.items()])
    if part.dtype.kind not in "biuf":
        raise TypeError("item 0 holds something other than numbers")
    return np.dtype((part.dtype, part.shape))


def _store(place: np.ndarray, part: Any, row: int) -> None:
    if set(part if isinstance(part, dict) else ()) != set(place.dtype.names or ()):
        raise ValueError(f"item {row} has other members than item 0")
    if isinstance(part, dict):
        for name, member in part.items():
            _store(place[name], member, row)
    elif part.shape != place.shape[1:]:
        raise ValueError(f"item {row} has the shape {part.shape}, not {place.shape[1:]}")
    elif not np.isfinite(part).all():
        raise ValueError(f"item {row} is not finite")
    else:
        np.copyto(place, part, casting="same_kind")
