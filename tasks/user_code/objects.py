"""Python objects that no other process can import: those of a notebook or a script, and data held in memory.

Each gets a dotted path from its content, so that a config can name it like any code, and an edit gives another path.
"""

import copy
import functools
import io
import pickle
import pkgutil
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from tasks.errors import InputError
from tasks.user_code.content import content_hash, is_importable

_PREFIX = "from_python"  # the made-up module in those paths
_THIS_PACKAGE = __name__.partition(".")[0]  # `tasks`, or the name of the copy that a logged model carries
_targets: dict[str, Any] = {}  # the registered objects, by path
_hashes_and_modules: dict[str, tuple[str, list[str]]] = {}  # the cache of `hash_and_modules`


@dataclass(frozen=True)
class Given:
    """A `_target_` that returns an object which exists already, such as a model or data set passed from Python.

    The names of this class, its module and its field go into the object's hash, so they must not change.
    """

    value: Any

    def __call__(self) -> Any:
        """Return the wrapped object, or a copy of it if it is a torch module, which training would change."""
        return copy.deepcopy(self.value) if self.is_module else self.value

    @property
    def is_module(self) -> bool:
        """Whether the value is a torch module. Each run then gets a copy, since training changes it."""
        return hasattr(self.value, "state_dict")


def path_of(target: Any) -> str:
    """Return a dotted path with which `find` can retrieve the target.

    A target that cannot be imported, such as a class from a notebook, is added to this process's registry under a
    made-up path that includes a hash of its content.
    """
    if is_importable(target):
        return f"{target.__module__}.{target.__qualname__}"
    # A `functools.partial` is named after its `func`.
    named = target.value if isinstance(target, Given) else getattr(target, "func", target)
    name = re.sub(r"\W", "", getattr(named, "__name__", type(named).__name__))
    modules: list[str] = []
    digest = content_hash(target, modules)
    path = f"{_PREFIX}.{name}_{digest[:12]}"
    _targets[path] = target
    _hashes_and_modules[path] = (digest, modules)
    return path


def hash_and_modules(path: str) -> tuple[str, list[str]]:
    """Return the content hash of the object at `path`, and the modules that it refers to.

    The result is cached, so that large data is hashed only once.
    """
    if path not in _hashes_and_modules:
        modules: list[str] = []
        digest = content_hash(find(path), modules)
        _hashes_and_modules[path] = (digest, modules)
    return _hashes_and_modules[path]


def bare_name_of(path: str) -> str:
    """Return the bare name of the class or function at `path`, without its module or hash."""
    name = re.split("[.:]", path)[-1]
    return name.rpartition("_")[0] if path.startswith(f"{_PREFIX}.") else name


def path_for_display(path: str) -> str:
    """Return the path as messages show it: whole if it can be imported, and else only the object's name."""
    return bare_name_of(path) if is_process_local(path) else path


def is_process_local(path: str) -> bool:
    """Return whether the path names an object that only this process has, so that others cannot import it."""
    return path.startswith((f"{_PREFIX}.", "__main__.", "__main__:"))


def find(path: str) -> Any:
    """Return the object at a dotted path, from the registry that `path_of` fills or else by importing it."""
    if path in _targets:
        return _targets[path]
    if path.startswith(f"{_PREFIX}."):
        raise InputError(
            f"{bare_name_of(path)} was passed from Python, and no file holds it. Pass it again from Python."
        )
    # A logged model carries this package under another name, so paths into `tasks` are redirected to that copy.
    return pkgutil.resolve_name(re.sub(r"^tasks(?=[.:])", _THIS_PACKAGE, path))


def forget() -> None:
    """Drop the cached content hashes, and the data sets that were registered under made-up paths.

    The Python API does this at the end of each call, to free the data and to let the next call notice any edit.
    Registered code and torch modules are kept.
    """
    _hashes_and_modules.clear()
    data_paths = [path for path, target in _targets.items() if isinstance(target, Given) and not target.is_module]
    for path in data_paths:
        del _targets[path]


@functools.cache
def pickler_class() -> Any:
    """Return the class of pickler that saves by value the classes and functions that cannot be imported."""
    import cloudpickle

    class Pickler(cloudpickle.Pickler):
        """A pickler that also takes cached properties, which on Python 3.11 hold a lock."""

        def reducer_override(self, value: Any) -> Any:
            if type(value) is functools.cached_property:
                return functools.cached_property, (value.func,), {"attrname": value.attrname}
            return super().reducer_override(value)

    return Pickler


def pickle_target(path: str) -> bytes:
    """Pickle the object at `path` with its code, for `receive` in another process or in a logged model."""
    target = find(path)
    # `Given` wraps a ready-made model or data set. Only its value is pickled, and `receive` wraps that again.
    is_given = isinstance(target, Given)
    buffer = io.BytesIO()
    pickler_class()(buffer).dump((is_given, target.value if is_given else target))
    return buffer.getvalue()


def receive(by_path: Mapping[str, bytes]) -> None:
    """Unpickle objects that another process sent, and register each under its path."""
    for path, content in by_path.items():
        is_given, value = pickle.loads(content)
        _targets[path] = Given(value) if is_given else value
