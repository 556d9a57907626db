"""Python objects that no other process can import: those of a notebook or a script, and data held in memory.

Each gets a dotted path from its content, so that a config can name it like any code, and an edit gives another path.
"""

import copy
import pickle
import pkgutil
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from tasks.errors import InputError
from tasks.user_code.content import content_hash, is_importable

_HOME = "from_python"
_known: dict[str, Any] = {}
_described: dict[str, tuple[str, list[str]]] = {}


@dataclass(frozen=True)
class Given:
    """Makes an object that is there already, as a recipe's target would."""

    value: Any

    def __call__(self) -> Any:
        return copy.deepcopy(self.value) if self.is_module else self.value

    @property
    def is_module(self) -> bool:
        """Then each run gets a copy, since training changes it."""
        return hasattr(self.value, "state_dict")


def path_of(target: Any) -> str:
    if is_importable(target):
        return f"{target.__module__}.{target.__qualname__}"
    named = target.value if isinstance(target, Given) else getattr(target, "func", target)
    name = re.sub(r"\W", "", getattr(named, "__name__", type(named).__name__))
    hashed = content_hash(target, modules := list[str]())
    path = f"{_HOME}.{name}_{hashed[:12]}"
    _known[path] = target
    _described[path] = (hashed, modules)
    return path


def described(path: str) -> tuple[str, list[str]]:
    """Its hash, and the modules that it names. Large data is hashed only once."""
    if path not in _described:
        _described[path] = content_hash(find(path), modules := list[str]()), modules
    return _described[path]


def name_in(path: str) -> str:
    """Of the class or function, for people."""
    name = re.split("[.:]", path)[-1]
    return name.rpartition("_")[0] if path.startswith(f"{_HOME}.") else name


def shown(path: str) -> str:
    return name_in(path) if is_only_here(path) else path


def is_only_here(path: str) -> bool:
    return path.startswith((f"{_HOME}.", "__main__.", "__main__:"))


def find(path: str) -> Any:
    if path in _known:
        return _known[path]
    if path.startswith(f"{_HOME}."):
        raise InputError(f"{name_in(path)} was passed from Python, and no file holds it. Pass it again from Python.")
    return pkgutil.resolve_name(path)


def forget() -> None:
    """At the end of a call from Python, so that its data is freed and the next call sees any edit."""
    _described.clear()
    for path in [path for path, target in _known.items() if isinstance(target, Given) and not target.is_module]:
        del _known[path]


def packed(path: str) -> bytes:
    import cloudpickle

    target = find(path)
    return cloudpickle.dumps((isinstance(target, Given), target.value if isinstance(target, Given) else target))


def receive(by_path: Mapping[str, bytes]) -> None:
    for path, content in by_path.items():
        is_given, value = pickle.loads(content)
        _known[path] = Given(value) if is_given else value
