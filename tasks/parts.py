"""Losses and the pieces of methods are parts: one class in one file, which its package finds by itself."""

import importlib
import pkgutil
from collections.abc import Mapping
from typing import ClassVar, TypeVar

from pydantic import AfterValidator


class Part:
    """A part has no state of its own, so a compiled kernel can take it as an argument and inline its methods.

    Methods that are called so are written in the operations of `tasks.arithmetic`.
    """

    name: ClassVar[str]  # in configs, and so in what is stored: it never changes
    plain_name: ClassVar[str] = ""  # a better one, which configs may use too


P = TypeVar("P", bound=Part)


def discover(package: str, kind: type[P]) -> dict[str, P]:
    """By name, the parts of this kind that the package's modules define."""
    found = {}
    for entry in pkgutil.iter_modules(importlib.import_module(package).__path__):
        module = importlib.import_module(f"{package}.{entry.name}")
        for member in vars(module).values():
            if isinstance(member, type) and issubclass(member, kind) and "name" in vars(member):
                found[member.name] = member()
    return found


def one_of(parts: Mapping[str, Part]) -> AfterValidator:
    """For a field that names a part."""
    stored = {part.plain_name or name: name for name, part in parts.items()}

    def check(name: str) -> str:
        if name not in parts and name not in stored:
            *others, last = map(repr, sorted(stored))
            raise ValueError(f"should be {', '.join(others)} or {last}")
        return stored.get(name, name)

    return AfterValidator(check)
