"""Parts: the losses and the pieces of methods. Each is one class in one file, which its package finds by itself."""

import importlib
import pkgutil
from collections.abc import Mapping
from typing import ClassVar, TypeVar

from pydantic import AfterValidator


class Part:
    """The base class of everything that a config picks by name, such as a loss or a step rule.

    A part has no state, so a compiled kernel can take it as an argument and inline its methods. The methods that
    kernels call must be written in the operations of `tasks.arithmetic`.
    """

    name: ClassVar[str]  # in configs, and so in what is stored: it never changes
    plain_name: ClassVar[str] = ""  # a clearer alias, which configs may use too


P = TypeVar("P", bound=Part)


def discover(package: str, kind: type[P]) -> dict[str, P]:
    """Import a package's modules, and return an instance of each subclass of `kind` by its `name`."""
    parts = {}
    for entry in pkgutil.iter_modules(importlib.import_module(package).__path__):
        module = importlib.import_module(f"{package}.{entry.name}")
        for member in vars(module).values():
            if isinstance(member, type) and issubclass(member, kind) and "name" in vars(member):
                parts[member.name] = member()
    return parts


def one_of(parts: Mapping[str, Part]) -> AfterValidator:
    """Return a pydantic validator for a field that names one of `parts`. It turns an alias into the stored name.

    `parts` is keyed by the names that are stored in results. A part's `plain_name` is an alias that configs may use.
    """
    stored_name_by_alias = {part.plain_name or name: name for name, part in parts.items()}

    def check(name: str) -> str:
        if name not in parts and name not in stored_name_by_alias:
            *others, last = map(repr, sorted(stored_name_by_alias))
            raise ValueError(f"should be {', '.join(others)} or {last}")
        return stored_name_by_alias.get(name, name)

    return AfterValidator(check)
