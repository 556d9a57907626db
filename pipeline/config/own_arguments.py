"""How a config spells the arguments of a user's torch optimizer, and how they are kept apart from our settings.

Whatever is under `options` is the optimizer's own. In `space`, so is whatever is under `options`, and any name that
we have no use for. A member of a tuple is NAME.PLACE.
"""

import dataclasses
from collections.abc import Collection, Iterator
from typing import Any

from pipeline.config.composition import merged
from pipeline.config.ranges import Range
from pipeline.methods.method import Method
from pipeline.methods.torch_source import OWN, arguments_of, member_of
from tasks.errors import InputError

_RANGE_KEYS = {field.name for field in dataclasses.fields(Range)}
_EASILY_MISTAKEN = ("beta", "epoch_length", "restart_every")  # no optimizer's `alpha` is mistaken for the step


def flat_space(space: dict[str, Any], ours: Collection[str]) -> dict[str, Any]:
    """One range for each name. A name keeps its `options.` only where it would otherwise be one of `ours`."""
    flat: dict[str, Any] = {}
    for name, given in _ranges(space, ""):
        plain = name.removeprefix(OWN)
        flat = merged(flat, {name if plain.partition(".")[0] in ours else plain: given})
    return flat


def flat_members(options: dict[str, Any], searched: Collection[str] = ()) -> dict[str, Any]:
    """`betas: {0: 0.8}` becomes `betas.0: 0.8`, and so does a list that is to pin some `searched` members."""
    tuples = {member[0] for name in searched if (member := member_of(name.removeprefix(OWN)))}
    flat: dict[str, Any] = {}
    for name, value in options.items():
        if isinstance(value, list) and name in tuples:
            value = dict(enumerate(value))
        if isinstance(value, dict) and value and all(str(place).isdigit() for place in value):
            flat |= {f"{name}.{place}": member for place, member in value.items()}
        else:
            flat[name] = value
    return flat


def checked_ranges(
    optimizer: str, method: Method, space: dict[str, Range], options: Collection[str]
) -> dict[str, Range]:
    """Held against the optimizer's signature. What it declares an `int` is searched in whole numbers."""
    arguments = arguments_of(method)
    for name in _EASILY_MISTAKEN:
        if name in space and name in arguments and name not in options and OWN + name not in space:
            raise InputError(
                f"{optimizer} has an argument {name} of its own, and optimizer.space.{name} is ours: search its own as "
                f"optimizer.space.{OWN}{name}, or fix that with optimizer.{OWN}{name}=VALUE to keep ours"
            )

    def is_whole(name: str, given: Range) -> bool:
        declared = getattr(arguments.get(name.removeprefix(OWN)), "annotation", None)
        return declared in (int, "int", int | None, "int | None", "Optional[int]") and _could_be_whole(given)

    return {
        name: dataclasses.replace(given, integer=True)
        if name not in ("alpha", "beta") and is_whole(name, given)
        else given
        for name, given in space.items()
    }


def doubts(optimizer: str, method: Method, space: dict[str, Range]) -> Iterator[str]:
    """A default such as 10 may be a count, or a real number that someone wrote without a point."""
    arguments = arguments_of(method)
    for name in sorted(space.keys() - {"alpha", "beta", "batch_size"}):
        default = getattr(arguments.get(name.removeprefix(OWN)), "default", None)
        if type(default) is int and default > 0 and _could_be_whole(space[name]):
            yield (
                f"{optimizer}: {name} is searched over real numbers, though its default is {default}; "
                f"optimizer.space.{name}.integer=true makes them whole"
            )


def _could_be_whole(given: Range) -> bool:
    return given.integer is None and not given.choices and given.unit == "1" and not any(end % 1 for end in given.ends)


def _ranges(space: dict[Any, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    for name, given in space.items():
        if isinstance(given, list) and all(isinstance(member, dict | None) for member in given):
            given = {place: member for place, member in enumerate(given) if member}
        holds_ranges = (
            isinstance(given, dict) and given and all(isinstance(each, dict | list) for each in given.values())
        )
        if holds_ranges and not given.keys() & _RANGE_KEYS:
            yield from _ranges(given, f"{prefix}{name}.")
        else:
            yield f"{prefix}{name}", given
