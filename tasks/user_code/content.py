"""A hash of what a Python object is made of. It is the same in a new process that has run the same cells."""

import contextlib
import functools
import hashlib
import inspect
import sys
from collections.abc import Iterator
from types import CodeType
from typing import Any

import numpy as np

from tasks.user_code.bytecode import describe_bytecode
from tasks.user_code.installed import is_installed

# Attributes of a class that are not hashed: those that Python keeps for itself, or that do not change its behaviour.
_INCIDENTAL = ("__dict__", "__weakref__", "__doc__", "__module__", "__firstlineno__", "__slotnames__", "_abc_impl")


def is_importable(target: Any) -> bool:
    """Return whether the target is a class or function that another process can import by its name."""
    module = getattr(target, "__module__", None)
    if not (inspect.isclass(target) or inspect.isroutine(target)) or module == "__main__":
        return False
    if not hasattr(target, "__qualname__"):  # `inspect` counts descriptors such as cached properties as routines
        return False
    resolved: Any = sys.modules.get(module or "")
    if getattr(resolved, "__spec__", None) is None:
        return False
    for name in target.__qualname__.split("."):
        resolved = getattr(resolved, name, None)
    return resolved is target


def content_hash(target: Any, modules: list[str] | None = None) -> str:
    """Return the SHA-256 of an object's code, and of the values that it holds or refers to.

    Modules and importable classes and functions count by name only. Their modules are appended to `modules`.
    """
    digest = hashlib.sha256()
    for part in _hash_inputs(target, [] if modules is None else modules, {}):
        digest.update(part.encode(errors="backslashreplace") if isinstance(part, str) else part)
    return digest.hexdigest()


def _hash_inputs(value: Any, modules: list[str], seen: dict[int, tuple[int, Any]]) -> Iterator[Any]:
    """Yield the texts and buffers that stand for a value and all that it holds, in a fixed order.

    Args:
        value: the object to hash.
        modules: gets the name of each module that is referred to.
        seen: by id, each object visited so far and its position in the order of visits. This stops cycles.
    """
    value = _strip_library_wrappers(value)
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
        for member in _constituents(value):
            yield from _hash_inputs(member, modules, seen)
        yield ")"


def _constituents(value: Any) -> list[Any]:
    """Return the objects that a container, function, class, tensor or other object is made of."""
    if type(value) in (list, tuple):
        return list(value)
    if type(value) is dict:
        return [member for item in value.items() for member in item]
    if inspect.isfunction(value):
        namespace = value.__globals__
        used_globals = {name: namespace[name] for name in _referenced_names(value.__code__) if name in namespace}
        code = describe_bytecode(value.__code__)
        return [code, value.__defaults__, value.__kwdefaults__, used_globals, *_closure_values(value)]
    if inspect.isclass(value):
        attributes = {name: member for name, member in vars(value).items() if _is_written_by_author(name, member)}
        return [value.__name__, value.__bases__, attributes]
    # A descriptor, such as a property, is made of the functions that it wraps.
    if isinstance(value, property | staticmethod | classmethod) or hasattr(type(value), "attrname"):
        return [getattr(value, name, None) for name in ("fget", "fset", "__func__", "func")]
    if isinstance(value, functools.singledispatchmethod):  # without its cache, which changes with use
        return [dict(value.dispatcher.registry)]
    torch = sys.modules.get("torch")
    if torch and torch.is_tensor(value):  # a tensor's pickle holds an address
        dense = value.detach().cpu().to_dense()
        if "bfloat" in str(value.dtype):  # NumPy has no such type
            dense = dense.float()
        return [str(value.dtype), dense.numpy()]
    # Any other object is made of what pickle would save. One that cannot be pickled is left out of the hash. A change
    # in it is left to the run that checks a stored study's results before that study is reused.
    with contextlib.suppress(Exception):
        reduced = value.__reduce_ex__(4)
        if isinstance(reduced, str):  # such as a function that a cache wraps
            return [reduced, getattr(value, "__wrapped__", None)]
        return [list(part) if isinstance(part, Iterator) else part for part in reduced]
    return []


def _strip_library_wrappers(value: Any) -> Any:
    """Return the function inside any wrappers that installed libraries have put around it.

    For example, torch wraps an optimizer's `step` when it is first used, and that must not change the optimizer's hash.
    """
    while inspect.isfunction(value) and is_installed(value.__code__.co_filename) and not is_importable(value):
        if not hasattr(value, "__wrapped__"):
            break
        value = value.__wrapped__
    return value


def _is_written_by_author(name: str, member: Any) -> bool:
    """Return whether a class's attribute was written by its author, and not added by a library."""
    code = getattr(_strip_library_wrappers(member), "__code__", None)
    if name in _INCIDENTAL:
        return False
    is_library_wrapper = code and is_installed(code.co_filename) and hasattr(member, "__wrapped__")
    return not is_library_wrapper


def _referenced_names(code: CodeType) -> Iterator[str]:
    """Yield the global and attribute names that the code uses, with those of the functions nested in it."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _referenced_names(constant)


def _closure_values(function: Any) -> Iterator[Any]:
    """Yield the values of the variables that the function closes over."""
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # it has no value yet
            yield cell.cell_contents
