"""Reading of a torch data set's items into two arrays, one of inputs and one of targets.

An item is a tuple or a dict, whose entries are called its members. Several inputs are kept in one structured array.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from tasks.errors import InputError
from tasks.messages import Remark, listed
from tasks.nests import members
from tasks.problem import Split
from tasks.spec import TaskSpec

_TARGET_NAMES = ("label", "labels", "target", "targets", "y")


class ItemReader:
    """A reader of a map-style data set, whose items must all have the structure, shapes and types of the first.

    A bad item raises a ValueError or a TypeError, which the caller turns into a message about the data set.
    """

    def __init__(self, dataset: Any, spec: TaskSpec) -> None:
        if not len(dataset):
            raise ValueError("it has no items")
        self._dataset = dataset
        first_item = dataset[0]
        self._splitter = _ItemSplitter(first_item, spec)
        inputs, target = self._splitter.split(first_item, 0)
        self._input_dtype = _row_dtype(inputs)
        self._target_dtype = _row_dtype(target)
        self.notes = self._splitter.notes  # what to tell the user

    def read(self, indices: Sequence[int]) -> Split:
        """Fetch the items at these indices, once each and in order, and return their inputs and targets.

        Integer and boolean targets are converted to int64.
        """
        features = np.empty(len(indices), self._input_dtype)
        targets = np.empty(len(indices), self._target_dtype)
        for row, index in enumerate(indices):
            inputs, target = self._splitter.split(self._dataset[index], index)
            _copy_into_row(features[row : row + 1], inputs, index)
            _copy_into_row(targets[row : row + 1], target, index)
        if targets.dtype.kind in "biu":
            targets = targets.astype(np.int64)
        return Split(features, targets)


class _ItemSplitter:
    """A splitter of items into inputs and a target. The first item decides which member is which.

    Members that `task.ignore` names are left out, and so are those that hold text or None.
    """

    def __init__(self, first_item: Any, spec: TaskSpec) -> None:
        """Decide from the first item which members (tuple or dict entries) are inputs, and which is the target."""
        item_members = _top_level_members(first_item, 0)
        self.notes: list[str] = []
        self._ignored = set(spec.ignore)
        self._is_dict = isinstance(first_item, Mapping)
        all_names = _all_member_names(item_members)
        if unknown := self._ignored - all_names:
            raise InputError(f"task.ignore has {min(unknown)}, and an item has only {listed(sorted(all_names))}")

        candidates = [name for name in item_members if name not in self._ignored]
        self._target_name = self._choose_target(candidates, spec.label)
        inputs = {name: member for name, member in item_members.items() if name != self._target_name}
        text_names = sorted(_text_member_names(inputs) - self._ignored)
        if text_names:
            self._ignored |= set(text_names)
            self.notes.append(f"Left out the items' {listed(text_names)}, which hold no numbers.")
        self._input_names = [name for name in inputs if name not in self._ignored]
        if not self._input_names:
            raise ValueError("item 0 has no input beside its target")
        # A number in task.ignore names a position in the item itself, and not in a tuple inside it.
        self._ignored_when_nested = {name for name in self._ignored if not name.isdigit()}

    def split(self, item: Any, index: int) -> tuple[Any, Any]:
        """Return an item's inputs and its target, each as an array or as nested dicts of arrays.

        The members (tuple or dict entries) to use were chosen from the data set's first item. `index` is only for error
        messages.
        """
        item_members = _top_level_members(item, index)
        if missing := {self._target_name, *self._input_names} - item_members.keys():
            raise ValueError(f"item {index} has no {min(missing)}")
        inputs = {name: self._to_numpy(item_members[name]) for name in self._input_names}
        target = self._to_numpy(item_members[self._target_name])
        if len(inputs) == 1 and not self._is_dict:
            return inputs[self._input_names[0]], target
        return inputs, target

    def _to_numpy(self, value: Any) -> Any:
        """Convert one entry of an item to an array.

        An entry that is itself a dict or tuple of arrays becomes a dict, without the entries that are to be ignored.
        """
        nested = members(value)
        if nested is None:
            return np.asarray(value.numpy(force=True) if hasattr(value, "numpy") else value)
        return {
            name: self._to_numpy(member) for name, member in nested.items() if name not in self._ignored_when_nested
        }

    def _choose_target(self, names: list[str], label: str | None) -> str:
        """Return which of an item's entries, given by their `names`, is the target.

        `label`, the value of `task.label`, decides if it is set. Otherwise the target is the dict entry with a usual
        name such as "label", or the last entry of a tuple.
        """
        if label is not None:
            if label not in names:
                raise InputError(f"task.label={label} is not in an item; choose from {listed(names)}")
            return label
        likely_names = [name for name in names if name.lower() in _TARGET_NAMES] if self._is_dict else names[-1:]
        if len(likely_names) != 1:
            raise InputError(f"Which of an item's {listed(names)} is the target? Name it with task.label")
        if self._is_dict or len(names) > 2:
            finding = f"Took member {likely_names[0]} of each item as its target"
            self.notes.append(Remark(finding, "task.label names another"))
        return likely_names[0]


def _top_level_members(item: Any, index: int) -> dict[str, Any]:
    """Return an item's members by name: a dict's by their keys, and a tuple's as "0", "1" and so on."""
    if isinstance(item, Mapping):
        return {str(name): member for name, member in item.items()}
    if isinstance(item, tuple | list) and len(item) > 1:
        return {str(position): member for position, member in enumerate(item)}
    raise TypeError(f"item {index} is not a pair, a longer tuple or a dict")


def _all_member_names(named_members: dict[str, Any]) -> set[str]:
    """Return the names of these members, and of all members nested in them."""
    names = set(named_members)
    for member in named_members.values():
        names |= _all_member_names(members(member) or {})
    return names


def _text_member_names(named_members: dict[str, Any]) -> set[str]:
    """Return the names of the members, at any depth, that hold text or None."""
    names = set()
    for name, member in named_members.items():
        if member is None or isinstance(member, str | bytes):
            names.add(name)
        names |= _text_member_names(members(member) or {})
    return names


def _row_dtype(value: Any) -> np.dtype:
    """Return a dtype whose single element can hold all of `value`, which is an array or nested dicts of arrays."""
    if isinstance(value, dict):
        return np.dtype([(name, _row_dtype(member)) for name, member in value.items()])
    if value.dtype.kind not in "biuf":
        raise TypeError("item 0 holds something other than numbers")
    return np.dtype((value.dtype, value.shape))


def _copy_into_row(row: np.ndarray, value: Any, index: int) -> None:
    """Copy an item's inputs or target into a one-row slice, after checking their members, shapes and finiteness.

    If `value` is a dict, `row` is a structured array with a field for each member (key). `index` is the item's index in
    the data set, for error messages.
    """
    member_names = set(value) if isinstance(value, dict) else set()
    if member_names != set(row.dtype.names or ()):
        raise ValueError(f"item {index} has other members than item 0")
    if isinstance(value, dict):
        for name, member in value.items():
            _copy_into_row(row[name], member, index)
    elif value.shape != row.shape[1:]:
        raise ValueError(f"item {index} has the shape {value.shape}, not {row.shape[1:]}")
    elif not np.isfinite(value).all():
        raise ValueError(f"item {index} is not finite")
    else:
        np.copyto(row, value, casting="same_kind")
