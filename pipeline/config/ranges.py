"""The search range of one hyperparameter, and the ways in which a config can write a space of them."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from decimal import Decimal
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, PositiveFloat, model_validator

from pipeline.config.limits import MAX_TRIALS
from pipeline.config.sweeps import NOT_A_RANGE, range_keys_of
from tasks.options.checking import OneOrMore, checked_dataclass


def with_dotted_names(values: Any) -> Any:
    """Return nested dicts as one dict with dotted keys, as Hydra nests what `module.width=…` gives.

    Anything but a dict is returned as it is.
    """
    if not isinstance(values, dict):
        return values
    flat: dict[Any, Any] = {}
    for name, value in values.items():
        if isinstance(value, dict) and value:
            flat |= {f"{name}.{inner_name}": inner for inner_name, inner in with_dotted_names(value).items()}
        else:
            flat[name] = value
    return flat


@checked_dataclass
class Range:
    """The values over which one hyperparameter is searched: from `low` to `high`, or among `choices`."""

    low: float | None = None
    high: float | None = None
    choices: tuple[Any, ...] = ()
    log: bool = False  # whether to search on a log scale
    integer: bool | None = None  # None: only if the user's code takes the argument as an int
    unit: Literal["1", "1/L", "1/sqrt(L)"] = "1"  # what the numbers are multiplied by; L is the task's smoothness
    default: Any = None  # the value when the hyperparameter is neither searched nor pinned
    net_default: Any = None  # replaces `default` on a neural net
    bounded: Literal["low", "high"] | None = None  # an end that defines the method, so widening it is never suggested
    step: PositiveFloat | None = None  # only low, low + step, low + 2·step and so on are searched
    # The hyperparameter is active only in trials in which each of these others has one of the listed values.
    when: Annotated[dict[str, OneOrMore[Any]], BeforeValidator(lambda value: with_dotted_names(value or {}))] = (
        dataclasses.field(default_factory=dict)
    )

    @model_validator(mode="wrap")
    @classmethod
    def _from_config(cls, value: Any, validate: Callable[[Any], "Range"]) -> "Range":
        """Accept a text in Hydra's sweep syntax, and take whole steps from a whole number to be integers."""
        if isinstance(value, list | int | float):
            raise ValueError(NOT_A_RANGE)
        keys = range_keys_of(value) if isinstance(value, str) else value
        # The fields are floats, so only here can 50 still be told from 50.0.
        if isinstance(keys, dict) and all(type(keys.get(name)) is int for name in ("low", "high", "step")):
            keys = {"integer": True} | keys
        checked = validate(keys)
        return TextRange(**vars(checked)) if isinstance(value, str) else checked

    def __post_init__(self) -> None:
        if self.choices:
            if self.step:
                raise ValueError("has choices, so it takes no step")
            return
        if (self.low is None) != (self.high is None):
            raise ValueError("needs low ≤ high, or choices; a range that was written as text is replaced as a whole")
        if self.low is None or self.high is None or self.low > self.high:
            raise ValueError("needs low ≤ high, or choices")
        if self.log and self.low <= 0:
            raise ValueError("needs low > 0, as it is searched on a log scale")
        if self.integer and (self.low % 1 or self.high % 1 or self.unit != "1"):
            raise ValueError("needs whole numbers for low and high, and no unit, as it is an integer")
        if self.step:
            self._check_step(self.step, self.high - self.low)

    def _check_step(self, step: float, length: float) -> None:
        """Raise ValueError if `step` conflicts with another key, or does not suit a range of this length."""
        if self.integer and step % 1:
            raise ValueError("needs a whole number for step, as it is an integer")
        if self.unit != "1":
            raise ValueError("cannot have both a step and a unit; set unit to '1'")
        if self.log and not (self.integer and step == 1):
            raise ValueError("cannot have both a step and a log scale; set log to false, or list the choices")
        if length / step > MAX_TRIALS:
            raise ValueError(f"has more than {MAX_TRIALS:,} steps; leave step out")

    def default_for(self, is_linear: bool) -> Any:
        """Return the default value for a linear task, or else for a neural net."""
        return self.default if is_linear or self.net_default is None else self.net_default

    @property
    def ends(self) -> tuple[Any, ...]:
        """The pair (low, high), or all of the choices if the range has choices."""
        number = int if self.integer else float
        return self.choices or (number(self.low or 0), number(self.high or 0))

    @property
    def values(self) -> Sequence[Any] | None:
        """All of its values, or None if it has every real number between its ends."""
        if self.choices:
            return self.choices
        low, high = self.ends
        if self.integer:
            return range(low, high + 1, int(self.step or 1))
        if not self.step:
            return None
        # Decimals make the third step of 0.1 end at 0.3, and not at 0.30000000000000004.
        low, high, step = (Decimal(str(number)) for number in (low, high, self.step))
        return [float(low + index * step) for index in range(int((high - low) / step) + 1)]

    @property
    def could_be_integer(self) -> bool:
        """Whether it has whole-number ends and steps, and does not say whether it is an integer."""
        if self.integer is not None or self.choices or self.unit != "1":
            return False
        return not any(number % 1 for number in (*self.ends, self.step or 0))


@checked_dataclass
class TextRange(Range):
    """A range that the config wrote in the sweep syntax, so that an override cannot change one of its ends alone."""


RANGE_KEYS = tuple(field.name for field in dataclasses.fields(Range))


def flat_ranges(space: Mapping[Any, Any], rename: Callable[[str], str] = str) -> dict[str, Any]:
    """Return a nested search space with one entry for each dotted name, which is not checked yet.

    A name may occur twice, since a file writes `module.width` as one key and an override nests it. The later entry
    then changes the earlier one. An entry that is null is left out. `rename` is applied to each name first.
    """
    flat: dict[str, Any] = {}
    for full_name, entry in _walk_ranges(space, prefix=""):
        name = rename(full_name)
        earlier = as_range_keys(flat.get(name)) if isinstance(entry, dict) else None
        flat[name] = earlier | entry if earlier else entry
    return {name: entry for name, entry in flat.items() if entry is not None}


def as_range_keys(entry: Any) -> dict[str, Any]:
    """Return the keys of an unchecked entry of a space, which may be a text, or {} if it is not a range."""
    try:
        keys = range_keys_of(entry) if isinstance(entry, str) else entry
    except ValueError:
        return {}
    return keys if isinstance(keys, dict) else {}


def _walk_ranges(space: Mapping[Any, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    """Yield the dotted name and the range of each leaf of a nested search space."""
    for name, entry in space.items():
        # A list has a range, or null, for each member of a tuple.
        if isinstance(entry, list) and all(member is None or as_range_keys(member) for member in entry):
            entry = {index: member for index, member in enumerate(entry) if member}
        if _holds_ranges(entry):
            yield from _walk_ranges(entry, f"{prefix}{name}.")
        else:
            yield f"{prefix}{name}", entry


def _holds_ranges(entry: Any) -> bool:
    """Return whether an entry of a search space is a dict of further ranges, rather than a range itself."""
    if not (isinstance(entry, dict) and entry):
        return False
    return all(_names_ranges(name, value) for name, value in entry.items())


def _names_ranges(name: Any, value: Any) -> bool:
    """Return whether a key of a dict in a search space is the name of a range, or of a section of ranges."""
    if name in ("step", "when"):  # these two can also be the last part of a name, as in `solver.step`
        return bool(as_range_keys(value).keys() & {"low", "high", "choices"})
    return name not in RANGE_KEYS and isinstance(value, dict | list | str | None)
