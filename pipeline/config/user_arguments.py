"""The arguments of a user's torch optimizer in a config, and how they are kept apart from built-in hyperparameters.

Names can clash: `alpha` is the step length here, and RMSprop has an `alpha` too. Everything under `optimizer.options`
is an argument of the torch optimizer. So is everything under `optimizer.space.options`, and any name in
`optimizer.space` that is not built in. A member of a tuple argument is written NAME.INDEX, as in `betas.0`.
"""

import dataclasses
from collections.abc import Collection, Iterator
from typing import Any

from pipeline.config.composition import merged
from pipeline.config.ranges import Range
from pipeline.methods.method import Method
from pipeline.methods.torch_source import OPTIONS_PREFIX, parse_tuple_member, read_signature
from tasks.errors import InputError

_RANGE_KEYS = {field.name for field in dataclasses.fields(Range)}
# Built-in names that a user could mistake for the torch optimizer's argument. Nobody does so with `alpha`.
_EASILY_MISTAKEN = ("beta", "epoch_length", "restart_every")
_INT_ANNOTATIONS = (int, "int", int | None, "int | None", "Optional[int]")


def flatten_space(space: dict[str, Any], builtin_names: Collection[str]) -> dict[str, Any]:
    """Return a nested search space with one range for each dotted name.

    A name keeps its prefix `options.` only where it would otherwise clash with one of `builtin_names`.
    """
    flat: dict[str, Any] = {}
    for name, search_range in _walk_ranges(space, prefix=""):
        bare_name = name.removeprefix(OPTIONS_PREFIX)
        clashes = bare_name.partition(".")[0] in builtin_names
        flat = merged(flat, {name if clashes else bare_name: search_range})
    return flat


def flatten_pins(pins: dict[str, Any], space: Collection[str], split_lists_of: Collection[str]) -> dict[str, Any]:
    """Return fixed hyperparameter values ("pins"), which may be nested, under the dotted names of a search space.

    `model: {width: 64}` becomes `model.width: 64` if the space has that name. Each member of a tuple gets a key too,
    so that `betas: {0: 0.8}` becomes `betas.0: 0.8`. A list is split in that way only if one of its members is among
    the names in `split_lists_of`.
    """
    if not isinstance(space, dict):  # it is refused later, with the rest of the section
        return pins
    searched = {name.removeprefix(OPTIONS_PREFIX) for name in space}
    members = [parse_tuple_member(name.removeprefix(OPTIONS_PREFIX)) for name in split_lists_of]
    split_tuples = {member[0] for member in members if member}
    flat, others = _take_searched(pins, searched)
    for name, value in others.items():
        if isinstance(value, list) and name in split_tuples:
            value = dict(enumerate(value))
        if isinstance(value, dict) and value and all(str(index).isdigit() for index in value):
            flat = {f"{name}.{index}": member for index, member in value.items()} | flat
        else:
            flat[name] = value
    return flat


def _take_searched(
    pins: dict[Any, Any], searched: Collection[str], prefix: str = ""
) -> tuple[dict[str, Any], dict[Any, Any]]:
    """Split nested hyperparameter values into those whose dotted name is in `searched`, and the others.

    The first part is flat and keyed by dotted name, while the second stays nested. `prefix` is the dotted path so
    far.
    """
    found = {}
    others = {}
    for key, value in pins.items():
        name = f"{prefix}{key}"
        if name in searched:
            found[name] = value
        elif isinstance(value, dict) and any(other.startswith(f"{name}.") for other in searched):
            found_inside, others_inside = _take_searched(value, searched, f"{name}.")
            found |= found_inside
            if others_inside or not found_inside:
                others[key] = others_inside
        else:
            others[key] = value
    return found, others


def checked_ranges(
    optimizer: str, method: Method, space: dict[str, Range], options: Collection[str]
) -> dict[str, Range]:
    """Check a search space against a torch optimizer's signature, and return it with `int` arguments made integer.

    Raises:
        InputError: if a name in the space could mean either a built-in hyperparameter or the optimizer's argument.
    """
    arguments = read_signature(method)
    # These built-in names, such as beta, are ones that a torch optimizer may use for something else.
    for name in _EASILY_MISTAKEN:
        if name in space and name in arguments and name not in options and OPTIONS_PREFIX + name not in space:
            raise InputError(
                f"{optimizer} has an argument {name}, but optimizer.space.{name} is the built-in hyperparameter of "
                f"that name: search the argument as optimizer.space.{OPTIONS_PREFIX}{name}, "
                f"or fix it with optimizer.{OPTIONS_PREFIX}{name}=VALUE"
            )
    checked = dict(space)
    for name, search_range in space.items():
        if name in ("alpha", "beta"):  # the step length and its decay, not the torch optimizer's arguments
            continue
        annotation = getattr(arguments.get(name.removeprefix(OPTIONS_PREFIX)), "annotation", None)
        if annotation in _INT_ANNOTATIONS and _could_be_integer(search_range):
            checked[name] = dataclasses.replace(search_range, integer=True)
    return checked


def integer_hints(optimizer: str, method: Method, space: dict[str, Range]) -> Iterator[str]:
    """Yield a hint for each argument that is searched over real numbers though its default is an integer.

    It is only a hint, because a default such as 10 may be a count, or a real number written without a point.
    """
    arguments = read_signature(method)
    # These three are built-in hyperparameters, not the torch optimizer's arguments.
    for name in sorted(space.keys() - {"alpha", "beta", "batch_size"}):
        default = getattr(arguments.get(name.removeprefix(OPTIONS_PREFIX)), "default", None)
        if type(default) is int and default > 0 and _could_be_integer(space[name]):
            yield (
                f"{optimizer}: {name} is searched over real numbers, though its default is {default}; "
                f"optimizer.space.{name}.integer=true makes them whole"
            )


def _could_be_integer(search_range: Range) -> bool:
    """Return whether a range has whole-number ends and does not say whether it is an integer."""
    if search_range.integer is not None or search_range.choices or search_range.unit != "1":
        return False
    return not any(end % 1 for end in search_range.ends)


def _walk_ranges(space: dict[Any, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    """Yield the dotted name and the range of each leaf of a nested search space."""
    for name, entry in space.items():
        # A list has a range, or null, for each member of a tuple.
        if isinstance(entry, list) and all(isinstance(member, dict | None) for member in entry):
            entry = {index: member for index, member in enumerate(entry) if member}
        if _holds_ranges(entry):
            yield from _walk_ranges(entry, f"{prefix}{name}.")
        else:
            yield f"{prefix}{name}", entry


def _holds_ranges(entry: Any) -> bool:
    """Return whether an entry of a search space is a dict of further ranges, rather than a range itself."""
    if not (isinstance(entry, dict) and entry):
        return False
    return all(isinstance(value, dict | list) for value in entry.values()) and not entry.keys() & _RANGE_KEYS
