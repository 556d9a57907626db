"""Parsed copies of files, kept by content. A copy that cannot be read or written is done without."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np

from tasks.cache import cache_dir
from tasks.readers.streams import sha256

VERSION = 1
Arrays = dict[str, np.ndarray]


def parsed_copy(path: Path, recipe: str, parse: Callable[[], Arrays]) -> Arrays:
    """What `parse` makes of the file. `recipe` names all that the result depends on but the content."""
    key = hashlib.sha256(f"{sha256(path)} {recipe}".encode()).hexdigest()
    copy = cache_dir() / "parsed" / f"v{VERSION}-{key}.npz"
    # Damage shows as one of many exceptions; zip's checksums catch the kind that would not.
    with suppress(Exception), copy.open("rb") as file, np.load(file, allow_pickle=False) as stored:
        return {name: stored[name] for name in stored["contents"].tolist()}
    arrays = parse()
    with suppress(OSError):
        _store(copy, {"contents": np.array(list(arrays)), **arrays})
    return arrays


def _store(copy: Path, arrays: Arrays) -> None:
    from filelock import FileLock

    copy.parent.mkdir(parents=True, exist_ok=True)
    partial = copy.with_suffix(".part")
    # If the lock is taken, another command is writing this very copy.
    with FileLock(copy.with_suffix(".lock"), timeout=0):
        try:
            with partial.open("wb") as file:
                np.savez(file, **arrays)  # type: ignore[arg-type]
            partial.replace(copy)
        finally:
            partial.unlink(missing_ok=True)
