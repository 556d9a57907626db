"""A hash of what a Python object is made of. It is the same in a new process that has run the same cells."""

import contextlib
import hashlib
import inspect
import re
import sys
from collections.abc import Iterator
from types import CodeType
from typing import Any

import numpy as np

from tasks.user_code.bytecode import essence

# Of a class: what Python keeps for itself, and what does not change its work.
_INCIDENTAL = ("__dict__", "__weakref__", "__doc__", "__module__", "__firstlineno__", "__slotnames__", "_abc_impl")


def is_importable(target: Any) -> bool:
    """Whether it is a class or function that another process finds by its name."""
    module = getattr(target, "__module__", None)
    if not (inspect.isclass(target) or inspect.isroutine(target)) or module == "__main__":
        return False
    found: Any = sys.modules.get(module or "")
    if getattr(found, "__spec__", None) is None:
        return False
    for name in target.__qualname__.split("."):
        found = getattr(found, name, None)
    return found is target


def is_installed(place: object) -> bool:
    return re.search(r"(site|dist)-packages", str(place)) is not None


def content_hash(target: Any, modules: list[str] | None = None) -> str:
    """Of its code, and of the values that it holds or names. The modules that it names go into `modules`."""
    digest = hashlib.sha256()
    for part in _parts(target, [] if modules is None else modules, {}):
        digest.update(part.encode(errors="backslashreplace") if isinstance(part, str) else part)
    return digest.hexdigest()


def _parts(value: Any, modules: list[str], seen: dict[int, tuple[int, Any]]) -> Iterator[Any]:
    value = _unwrapped(value)
    if value is None or isinstance(value, bool | int | float | complex | str | bytes):
        yield f"{value!r},"
    elif inspect.ismodule(value) or is_importable(value):
        modules.append(value.__name__ if inspect.ismodule(value) else value.__module__)
        yield f"{modules[-1]}.{getattr(value, '__qualname__', '')},"
    elif isinstance(value, np.ndarray) and not value.dtype.hasobject:
        yield f"{value.dtype}{value.shape}"
        yield np.ascontiguousarray(value).reshape(-1).view(np.uint8).data
    elif isinstance(value, set | frozenset):  # its order differs from process to process
        yield repr(sorted(content_hash(member, modules) for member in value))
    elif id(value) in seen and not isinstance(value, tuple):
        yield f"again {seen[id(value)][0]},"
    else:
        seen[id(value)] = len(seen), value  # it is kept, so that no other object gets its id
        yield f"{type(value).__name__}("
        for member in _members(value):
            yield from _parts(member, modules, seen)
        yield ")"


def _members(value: Any) -> list[Any]:
    if type(value) in (list, tuple):
        return list(value)
    if type(value) is dict:
        return [member for item in value.items() for member in item]
    if inspect.isfunction(value):
        named = {name: value.__globals__[name] for name in _names(value.__code__) if name in value.__globals__}
        return [essence(value.__code__), value.__defaults__, value.__kwdefaults__, named, *_closed_over(value)]
    if inspect.isclass(value):
        return [
            value.__name__,
            value.__bases__,
            {name: each for name, each in vars(value).items() if _is_own(name, each)},
        ]
    if isinstance(value, property | staticmethod | classmethod) or hasattr(type(value), "attrname"):
        return [getattr(value, name, None) for name in ("fget", "fset", "__func__", "func")]
    if (torch := sys.modules.get("torch")) and torch.is_tensor(value):  # its pickle holds an address
        dense = value.detach().cpu().to_dense()
        return [str(value.dtype), (dense.float() if "bfloat" in str(value.dtype) else dense).numpy()]
    with contextlib.suppress(Exception):  # what no pickle can hold is left to the check by behaviour
        reduced = value.__reduce_ex__(4)
        if isinstance(reduced, str):  # such as a function that a cache wraps
            return [reduced, getattr(value, "__wrapped__", None)]
        return [list(part) if isinstance(part, Iterator) else part for part in reduced]
    return []


def _unwrapped(value: Any) -> Any:
    """Without a library's wrappers. torch puts one around an optimizer's `step` when it is first used."""
    while inspect.isfunction(value) and is_installed(value.__code__.co_filename) and not is_importable(value):
        if not hasattr(value, "__wrapped__"):
            break
        value = value.__wrapped__
    return value


def _is_own(name: str, member: Any) -> bool:
    """Whether the class's author wrote it, and no library put it there."""
    code = getattr(_unwrapped(member), "__code__", None)
    return name not in _INCIDENTAL and not (code and is_installed(code.co_filename) and hasattr(member, "__wrapped__"))


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        yield from _names(inner) if isinstance(inner, CodeType) else ()


def _closed_over(function: Any) -> Iterator[Any]:
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # it has no value yet
            yield cell.cell_contents
