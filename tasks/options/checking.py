"""Frozen dataclasses that check their fields, for values that come from users."""

import dataclasses
from typing import Annotated, TypeVar, cast, dataclass_transform

import pydantic

T = TypeVar("T")
# A list, for which a single value will do.
OneOrMore = Annotated[
    tuple[T, ...], pydantic.BeforeValidator(lambda value: value if isinstance(value, list | tuple) else [value])
]

_CONFIG = pydantic.ConfigDict(extra="forbid", allow_inf_nan=False, coerce_numbers_to_str=True, defer_build=True)


@dataclass_transform(frozen_default=True, kw_only_default=True, field_specifiers=(dataclasses.field,))
def checked_dataclass(cls: type[T]) -> type[T]:
    """Turn a class into a frozen, keyword-only pydantic dataclass that refuses unknown keys."""
    return cast(type[T], pydantic.dataclasses.dataclass(cls, frozen=True, kw_only=True, config=_CONFIG))
