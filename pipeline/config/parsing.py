"""Between plain values and checked dataclasses."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import pydantic

from tasks.errors import InputError

T = TypeVar("T")
_adapter: Callable[[Any], pydantic.TypeAdapter[Any]] = functools.cache(pydantic.TypeAdapter)


def parse(kind: type[T], values: Any, prefix: str = "") -> T:
    """Check `values` against `kind`; the error names the config key and what it takes."""
    try:
        return _adapter(kind).validate_python(values)
    except pydantic.ValidationError as errors:
        error = errors.errors()[0]
        # In a union, pydantic adds the member's name to the location.
        parts = [str(part) for part in error["loc"] if str(part).isidentifier() and part not in ("float", "int")]
        key = ".".join(filter(None, [prefix, *parts]))
        if error["type"] == "unexpected_keyword_argument":
            known = [f.name for f in dataclasses.fields(kind)] if len(parts) == 1 else []  # type: ignore[arg-type]
            raise InputError(f"unknown key {key}" + (f"; choose from {', '.join(known)}" if known else "")) from None
        if error["type"] == "missing":
            raise InputError(f"{key} must be set") from None
        reason = error["msg"].removeprefix("Value error, ").removeprefix("Input ")
        given = "" if isinstance(error["input"], dict) else f"={error['input']}"
        raise InputError(f"{key}{given} {reason}" if given else f"{key}: {reason}") from None


def parse_fields(kind: type[T], config: Mapping[str, Any]) -> T:
    """From those keys of a whole config that are its fields."""
    names = [field.name for field in dataclasses.fields(kind)]  # type: ignore[arg-type]
    return parse(kind, {name: config[name] for name in names if name in config})


def as_plain(spec: Any) -> dict[str, Any]:
    """JSON values, which `parse` turns back into the spec."""
    return _adapter(type(spec)).dump_python(spec, mode="json")


def without_defaults(spec: Any) -> dict[str, Any]:
    """Like `as_plain`, and unchanged when a later version adds a field with a default."""
    return _adapter(type(spec)).dump_python(spec, mode="json", exclude_defaults=True)
