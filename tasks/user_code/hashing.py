"""Hashes of the code that dotted paths name.

A hash covers the user's own files. Installed libraries and environment variables are left to the check by behaviour,
so that an upgrade which alters no result loses no study.
"""

import ast
import contextlib
import functools
import hashlib
import importlib.machinery
import importlib.util
import sys
from collections.abc import Iterable, Mapping
from importlib.machinery import ModuleSpec
from typing import NamedTuple

from tasks.errors import InputError
from tasks.user_code import objects
from tasks.user_code.content import is_installed

_NOT_THE_USERS = {"pipeline", "tasks", *sys.stdlib_module_names}


class _Source(NamedTuple):
    hash: str
    imports: tuple[str, ...]


# By module, its source as it was when it was imported, with the spec of that import. Its file may have changed since.
_as_imported: dict[str, tuple[ModuleSpec | None, _Source | None]] = {}


def code_hashes(paths: Iterable[str], of_files_only: bool = False) -> dict[str, str]:
    """By module, of the user's files that these name and that those import. It imports none of them."""
    hashes: dict[str, str] = {}
    waiting = []
    for path in paths:
        waiting.append(path.replace(":", "."))
        if objects.is_only_here(path):  # a script also holds the call, and a notebook has no file
            with contextlib.suppress(AttributeError, InputError):
                hashed, modules = objects.described(path)
                hashes |= {} if of_files_only else {path: hashed[:16]}
                waiting += modules
    while waiting:
        for module in _with_parents(waiting.pop()):
            if module not in hashes and _is_the_users(module) and (source := _source(module)):
                hashes[module] = source.hash
                waiting += source.imports
    return dict(sorted(hashes.items()))


def differing(hashes: Mapping[str, str]) -> list[str]:
    """The modules that this process has in another version than the one that made `hashes`."""
    return [module for module, theirs in hashes.items() if (ours := _source(module)) and ours.hash != theirs]


def _with_parents(name: str) -> list[str]:
    parts = name.split(".")
    return [".".join(parts[:end]) for end in range(1, len(parts) + 1)]


def _is_the_users(module: str) -> bool:
    top = module.partition(".")[0]
    spec = None if top in _NOT_THE_USERS else _find(top)
    return spec is not None and not is_installed(spec.origin or spec.submodule_search_locations)


def _find(module: str) -> ModuleSpec | None:
    """Unlike `importlib.util.find_spec`, it imports no parent."""
    parent = module.rpartition(".")[0]
    if module in sys.modules or not parent:
        with contextlib.suppress(ValueError):
            return None if module == "__main__" else importlib.util.find_spec(module)
    elif folders := getattr(_find(parent), "submodule_search_locations", None):
        with contextlib.suppress(KeyError):  # from a folder without __init__.py, in a package that is not imported
            return importlib.machinery.PathFinder.find_spec(module, list(folders))
        return ModuleSpec(module, None, is_package=True)
    return None


def _source(module: str) -> _Source | None:
    imported = getattr(sys.modules.get(module), "__spec__", None)
    then, source = _as_imported.get(module, (None, None))
    if not (source and imported and (then is None or then is imported)):
        source = None
        spec = _find(module)
        with contextlib.suppress(AttributeError, ImportError, SyntaxError, ValueError, TypeError):
            source = _parsed(spec.loader.get_source(module), spec.parent)  # type: ignore[union-attr]
    _as_imported[module] = imported, source
    return source


@functools.cache
def _parsed(text: str, package: str) -> _Source:
    """Comments and layout do not count."""
    tree = ast.parse(text)
    imports = list[str]()
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            imports += [each.name for each in node.names]
        elif isinstance(node, ast.ImportFrom) and (package or not node.level):
            home = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            imports += [f"{home}.{each.name}" for each in node.names]
    return _Source(_hash(ast.unparse(tree)), tuple(imports))


def _hash(text: str) -> str:
    return hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()[:16]
