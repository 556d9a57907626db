"""Hashes of the code that dotted paths name.

A hash covers the user's files. Changes in installed libraries and environment variables are left to the check run that
is made before a stored study is reused, so that an upgrade which alters no result loses no study.
"""

import ast
import contextlib
import functools
import hashlib
import importlib.machinery
import importlib.util
import sys
from collections.abc import Iterable, Iterator, Mapping
from importlib.machinery import ModuleSpec
from pathlib import Path
from typing import NamedTuple

from tasks.errors import InputError
from tasks.user_code import objects
from tasks.user_code.installed import is_installed

_NOT_USER_PACKAGES = {"pipeline", "tasks", *sys.stdlib_module_names}


class _Source(NamedTuple):
    """The hash of a module's source, and the dotted names that it imports."""

    hash: str
    imports: tuple[str, ...]


# By module, its source as it was when it was imported, with the spec of that import. Its file may have changed since.
_as_imported: dict[str, tuple[ModuleSpec | None, _Source | None]] = {}


def code_hashes(paths: Iterable[str], of_files_only: bool = False) -> dict[str, str]:
    """Return a hash for each of the user's modules that the dotted paths name, or that those modules import.

    The modules are parsed, but not imported. An object defined in a notebook or the main script has no module to hash,
    so its content is hashed and listed under its path. `of_files_only` leaves those entries out.
    """
    hashes: dict[str, str] = {}
    pending = []
    for path in paths:
        pending.append(path.replace(":", "."))
        if objects.is_process_local(path):  # a notebook has no file, and a script's file holds more than the object
            with contextlib.suppress(AttributeError, InputError):
                digest, modules = objects.hash_and_modules(path)
                if not of_files_only:
                    hashes[path] = digest[:16]
                pending += modules
    while pending:
        for module in _with_parents(pending.pop()):
            if module in hashes or not _is_user_module(module):
                continue
            source = _module_source(module)
            if source:
                hashes[module] = source.hash
                pending += source.imports
    return dict(sorted(hashes.items()))


def imported_files(script: Path) -> list[Path]:
    """Return the files of the user's modules that a Python script imports, directly or through each other.

    The script may run in another environment, so modules are looked for only beside it and in the working folder.
    """
    found = [script]
    for file in found:  # the list grows meanwhile
        for module in _imported_paths(file, roots=(script.parent, Path())):
            for candidate in (module / "__init__.py", Path(f"{module}.py")):
                if candidate.is_file() and candidate not in found:
                    found.append(candidate)
    return found[1:]


def _imported_paths(file: Path, roots: Iterable[Path]) -> Iterator[Path]:
    """Yield each path, without a suffix, at which a module that a file imports may lie under one of `roots`."""
    try:
        tree = ast.parse(file.read_bytes())
    except (SyntaxError, ValueError):  # it may be for another version of Python
        return
    for node in ast.walk(tree):
        if not isinstance(node, ast.Import | ast.ImportFrom):
            continue
        level = getattr(node, "level", 0)
        folders = file.absolute().parents[level - 1 : level] if level else roots
        for alias in node.names:
            name = ".".join(filter(None, [getattr(node, "module", None), alias.name]))
            yield from (folder.joinpath(*module.split(".")) for folder in folders for module in _with_parents(name))


def find_changed_modules(hashes: Mapping[str, str]) -> list[str]:
    """Return the modules whose source in this process does not match `hashes`, which another process made."""
    modules = []
    for module, expected in hashes.items():
        source = _module_source(module)
        if source and source.hash != expected:
            modules.append(module)
    return modules


def _with_parents(name: str) -> list[str]:
    """Return a dotted name after its parents: "a.b.c" gives "a", "a.b" and "a.b.c"."""
    parts = name.split(".")
    return [".".join(parts[:end]) for end in range(1, len(parts) + 1)]


def _is_user_module(module: str) -> bool:
    """Return whether the module can be found, and belongs neither to Python, a library nor this project."""
    top = module.partition(".")[0]
    spec = None if top in _NOT_USER_PACKAGES else _find_spec(top)
    if spec is None:
        return False
    locations = [spec.origin] if spec.origin else spec.submodule_search_locations or []
    return not any(map(is_installed, locations))


def _find_spec(module: str) -> ModuleSpec | None:
    """Return the module's import spec, or None. Unlike `importlib.util.find_spec`, it imports no parent."""
    parent = module.rpartition(".")[0]
    if module in sys.modules or not parent:
        with contextlib.suppress(ValueError):
            return None if module == "__main__" else importlib.util.find_spec(module)
    elif folders := getattr(_find_spec(parent), "submodule_search_locations", None):
        with contextlib.suppress(KeyError):  # from a folder without __init__.py, in a package that is not imported
            return importlib.machinery.PathFinder.find_spec(module, list(folders))
        return ModuleSpec(module, None, is_package=True)
    return None


def _module_source(module: str) -> _Source | None:
    """Return the hash and the imports of the module as this process runs it, or None if it has no source.

    A file may be edited after it is imported, while the process keeps running the old code. `_as_imported` therefore
    remembers each module's source, together with the spec of the import that it belongs to. The file is read on every
    call until the module is imported, and after that only if the module is imported again.
    """
    current_spec = getattr(sys.modules.get(module), "__spec__", None)
    remembered_spec, source = _as_imported.get(module, (None, None))
    is_same_import = current_spec and (remembered_spec is None or remembered_spec is current_spec)
    if not (source and is_same_import):
        source = None
        spec = _find_spec(module)
        with contextlib.suppress(AttributeError, ImportError, SyntaxError, ValueError, TypeError):
            source = _parse_source(spec.loader.get_source(module), spec.parent)  # type: ignore[union-attr]
    _as_imported[module] = current_spec, source
    return source


@functools.cache
def _parse_source(text: str, package: str) -> _Source:
    """Return the hash and the imports of a module's text. Comments and layout do not affect the hash.

    `package` is the package against which relative imports are resolved.
    """
    tree = ast.parse(text)
    imports = list[str]()
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            imports += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom) and (package or not node.level):
            imported_from = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            imports += [f"{imported_from}.{alias.name}" for alias in node.names]
    return _Source(_short_hash(ast.unparse(tree)), tuple(imports))


def _short_hash(text: str) -> str:
    return hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()[:16]
