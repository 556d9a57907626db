"""A cache of parsed files, keyed by their content. If it cannot be read or written, files are simply parsed."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np

from tasks.atomic_write import atomic_file, remove_abandoned_files
from tasks.cache import cache_dir
from tasks.readers.streams import sha256

VERSION = 1
Arrays = dict[str, np.ndarray]


def parsed_copy(path: Path, parser_key: str, parse: Callable[[], Arrays]) -> Arrays:
    """Return the arrays that `parse` makes of the file, from the cache if it has them.

    `parser_key` must name everything that the result depends on besides the file's content, such as the format.
    """
    key = hashlib.sha256(f"{sha256(path)} {parser_key}".encode()).hexdigest()
    cache_path = cache_dir() / "parsed" / f"v{VERSION}-{key}.npz"
    # A missing or damaged cache file can raise many kinds of exception. Zip's checksums catch corrupt data.
    with suppress(Exception), cache_path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
        # "contents" lists the names of the arrays, so a file that has lost one of them is not used.
        return {name: stored[name] for name in stored["contents"].tolist()}
    arrays = parse()
    with suppress(OSError):
        _store(cache_path, {"contents": np.array(list(arrays)), **arrays})
    return arrays


def _store(cache_path: Path, arrays: Arrays) -> None:
    """Save the arrays as an npz file, or raise an OSError at once if another command is saving the same file."""
    from filelock import FileLock

    cache_path.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(cache_path.with_suffix(".lock"), timeout=0):
        remove_abandoned_files(cache_path)
        with atomic_file(cache_path) as file:
            np.savez(file, **arrays)  # type: ignore[arg-type]
