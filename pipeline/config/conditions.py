"""The `when` of ranges, which makes a hyperparameter active only for some values of others, its parents."""

import dataclasses
import graphlib
from collections.abc import Collection, Mapping
from typing import Any

from pipeline.config.ranges import Range
from pipeline.config.suggestions import advise_on_name
from tasks.errors import InputError

Condition = Mapping[str, tuple[Any, ...]]  # by parent, the values of which it must have one


def holds(condition: Condition, params: Mapping[str, Any]) -> bool:
    """Return whether each parent has one of its listed values. A parent that is absent from `params` has none."""
    return all(parent in params and params[parent] in values for parent, values in condition.items())


def parents_first(conditions: Mapping[str, Condition]) -> list[str]:
    """Return the names in `conditions` and their parents, in an order in which each follows its parents."""
    return list(graphlib.TopologicalSorter(conditions).static_order())


def with_checked_conditions(
    ranges: Mapping[str, Range], section: str, other_ranges: Mapping[str, Range], integers: Collection[str] = ()
) -> dict[str, Range]:
    """Check the `when` of each range, and return the ranges with each parent under its full name.

    Args:
        ranges: the ranges by name.
        section: "optimizer" or "task", the section whose `space` has them.
        other_ranges: further hyperparameters that can be parents.
        integers: the hyperparameters that are integers even if their range does not say so.

    Raises:
        InputError: if a parent is unknown, if a condition can never hold, or if conditions form a circle.
    """
    candidates = {**other_ranges, **ranges}
    checked = dict(ranges)
    for name, search_range in ranges.items():
        if not search_range.when:
            continue
        key = f"{section}.space.{name}.when"
        condition = {}
        for written, values in search_range.when.items():
            parent = _full_name(written, name, section, candidates, key)
            _check_can_hold(f"{key}.{written}", values, parent, candidates[parent], parent in integers)
            condition[parent] = values
        checked[name] = dataclasses.replace(search_range, when=condition)
    try:
        parents_first({name: search_range.when for name, search_range in checked.items()})
    except graphlib.CycleError as error:
        raise InputError(f"the `when` in {section}.space go round in a circle: {' -> '.join(error.args[1])}") from None
    return checked


def possible_names(written: str, child: str, section: str) -> tuple[str, ...]:
    """Return what a name in a child's `when` can stand for. It may add the section, or leave out the child's prefix."""
    return written, written.removeprefix(f"{section}."), f"{child.rpartition('.')[0]}.{written}"


def _full_name(written: str, child: str, section: str, names: Collection[str], key: str) -> str:
    """Return the hyperparameter that a `when` means, or raise InputError if it is none of `names`."""
    for name in possible_names(written, child, section):
        if name in names:
            return name
    others = [name for name in names if name != child]
    advice = advise_on_name(written, others) if others else "give it a range, or leave `when` out"
    raise InputError(f"{key} names {written}, which has no range in {section}.space; {advice}")


def _check_can_hold(key: str, values: tuple[Any, ...], parent: str, parent_range: Range, is_integer: bool) -> None:
    """Raise InputError if the parent's range has none of the values, or has real numbers, which never recur."""
    if is_integer and parent_range.could_be_integer:
        parent_range = dataclasses.replace(parent_range, integer=True)
    possible = parent_range.values
    if possible is None:
        raise InputError(
            f"{key} can never hold, as {parent} is a real number: give it choices, a step or integer: true"
        )
    if not any(value in possible for value in values):
        takes = ", ".join(map(str, parent_range.choices)) or "values from {:g} to {:g}".format(*parent_range.ends)
        listed = " or ".join(map(str, values)) or "in an empty list"
        raise InputError(
            f"{key} can never hold, as {parent} is never {listed}: it takes {takes}. "
            f"Correct it, or remove the range with {key.partition('.when.')[0]}=null"
        )
