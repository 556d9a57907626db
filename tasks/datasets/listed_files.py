"""The hash of `task.files`, which are the files and folders that a user's code reads by itself."""

import hashlib
import json
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from tasks.errors import InputError
from tasks.readers.streams import sha256

# These change by themselves, and no run reads them as data.
_IGNORED_NAMES = ("__pycache__", ".git", ".ipynb_checkpoints", ".DS_Store")
# The file that makes a folder a store of results, and its content, which tells it from a user's file of that name.
_STORE_MARKER = "store.json"
_STORE_MARKER_CONTENT = re.compile(rb'\{\s*"format": \d+\s*\}\s*')
_LONGEST_STORE_MARKER = 100  # bytes


def content_hash(listed: Sequence[str]) -> str:
    """Return a hash of what the listed files and folders hold, or "" if none is listed.

    The names inside a folder count. Where the listed ones lie, and how and in which order they are written, does not.

    Raises:
        InputError: if one is missing or cannot be read.
    """
    if not listed:
        return ""
    try:
        # Sorted by name and not by hash, so that two files which swap their contents are a change.
        paths = sorted({_existing_path(text) for text in listed}, key=lambda path: (path.name, path))
        hashes = [_folder_hashes(path) if path.is_dir() else sha256(path) for path in paths]
    except OSError as error:
        raise InputError(f"task.files: cannot read {error.filename} ({error.strerror})") from None
    return hashlib.sha256(json.dumps(hashes, sort_keys=True).encode()).hexdigest()


def _existing_path(text: str) -> Path:
    """Return the real path of a listed file or folder, or raise InputError if it is neither."""
    path = Path(os.path.realpath(os.path.expanduser(text)))  # noqa: PTH111 (Path raises for an unknown user)
    if not text.strip() or not (path.is_file() or path.is_dir()):
        raise InputError(f"task.files has {text!r}, but there is no such file or folder; paths start from {Path.cwd()}")
    if _is_store(path):
        raise InputError(f"task.files has {text!r}, which is a store of results; list only what your code reads")
    return path


def _folder_hashes(folder: Path) -> dict[str, str]:
    """Return the hash of each file under a folder, by its relative path."""
    return {path.relative_to(folder).as_posix(): sha256(path) for path in _files_under(folder, (folder,))}


def _files_under(folder: Path, ancestors: tuple[Path, ...]) -> Iterator[Path]:
    """Yield the regular files under a folder. Links are followed, unless they lead back to one of `ancestors`."""
    for path in folder.iterdir():
        # Entries such as __pycache__ and .git change by themselves, and no run reads them as data.
        if path.name in _IGNORED_NAMES:
            continue
        if path.is_file():
            yield path
        elif path.is_dir() and path.resolve() not in ancestors and not _is_store(path):
            yield from _files_under(path, (*ancestors, path.resolve()))


def _is_store(path: Path) -> bool:
    marker = path / _STORE_MARKER
    # A store of results has a short marker file. Its content tells it from a user's file of the same name.
    if not marker.is_file() or marker.stat().st_size > _LONGEST_STORE_MARKER:
        return False
    return bool(_STORE_MARKER_CONTENT.fullmatch(marker.read_bytes()))
