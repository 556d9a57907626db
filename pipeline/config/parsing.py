"""Conversion between plain values and checked dataclasses, with pydantic's errors put in terms of config keys."""

import dataclasses
import functools
import typing
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import pydantic

from pipeline.config.suggestions import unknown_key_message
from tasks.errors import InputError

T = TypeVar("T")
_adapter: Callable[[Any], pydantic.TypeAdapter[Any]] = functools.cache(pydantic.TypeAdapter)


def parse(kind: type[T], values: Any, prefix: str = "") -> T:
    """Check `values` against the type `kind`, and return them as that type.

    Raises:
        InputError: with the config key at fault and what it takes. `prefix` is the key of `values` as a whole.
    """
    try:
        return _adapter(kind).validate_python(values)
    except pydantic.ValidationError as errors:
        raise InputError(_describe_error(errors.errors()[0], kind, prefix)) from None


def parse_fields(kind: type[T], config: Mapping[str, Any]) -> T:
    """Build the dataclass `kind` from those keys of a whole config that are its fields, and ignore the rest."""
    names = [field.name for field in dataclasses.fields(kind)]  # type: ignore[arg-type]
    return parse(kind, {name: config[name] for name in names if name in config})


def as_plain(spec: Any) -> dict[str, Any]:
    """Return a spec as JSON values, which `parse` turns back into the spec."""
    return _adapter(type(spec)).dump_python(spec, mode="json")


def without_defaults(spec: Any) -> dict[str, Any]:
    """Return a spec as JSON values, without the fields that are at their defaults.

    The result stays the same when a later version adds a field with a default, so it can go into the hash by
    which a stored study is found.
    """
    return _adapter(type(spec)).dump_python(spec, mode="json", exclude_defaults=True)


def _describe_error(error: Mapping[str, Any], kind: Any, prefix: str) -> str:
    """Return a one-line message for an error that pydantic found in a value of the type `kind`."""
    # In a union, pydantic adds the member's name to the location.
    path = [str(part) for part in error["loc"] if str(part).isidentifier() and part not in ("float", "int")]
    key = ".".join(filter(None, [prefix, *path]))
    if error["type"] == "unexpected_keyword_argument":
        return _describe_unknown_key(kind, [str(part) for part in error["loc"]], prefix)
    if error["type"] == "missing":
        return f"{key} must be set"
    reason = error["msg"].removeprefix("Value error, ").removeprefix("Input ")
    if isinstance(error["input"], dict):
        return f"{key}: {reason}"
    return f"{key}={error['input']} {reason}"


def _describe_unknown_key(kind: Any, path: Sequence[str], prefix: str) -> str:
    """Return the message for a key, at `path` inside a value of the type `kind`, that is not a field there."""
    section = [prefix, *path[:-1]] if prefix else list(path[:-1])
    section_keys = [".".join([*section, name]) for name in _field_names_at(kind, path[:-1])]
    other_keys = []
    if section in (["task"], ["search"]):  # a user's file may have put a key of another section here
        from pipeline.config.composition import known_keys  # only now, as it imports Hydra

        other_keys = known_keys("compare")
    return unknown_key_message(".".join([*section, path[-1]]), section_keys, other_keys)


def _field_names_at(kind: Any, path: Sequence[str]) -> list[str]:
    """Return the fields of the dataclass at `path` inside nested dataclasses and dicts, or none if it is not found."""
    for part in path:
        if dataclasses.is_dataclass(kind):
            kind = typing.get_type_hints(kind).get(part)
        elif typing.get_origin(kind) is dict:
            _, kind = typing.get_args(kind)
        else:
            return []
    return [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
