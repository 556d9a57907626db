"""Writing a file so that a reader, or a run after a crash, finds either its old content or all of the new."""

import os
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO


@contextmanager
def atomic_file(path: Path) -> Iterator[BinaryIO]:
    """Yield a temporary binary file that replaces `path` when the block ends without an exception.

    Missing parent folders are made. The temporary file is beside `path`, because a rename is atomic only within one
    file system. Its name differs for each process and thread, so concurrent writers do not mix their bytes.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{path.name}.{os.getpid()}.{threading.get_ident()}")
    try:
        with temporary.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def write_atomically(path: Path, content: bytes) -> None:
    """Replace the file at `path` with `content` in one step, making its parent folders if necessary."""
    with atomic_file(path) as file:
        file.write(content)


def remove_abandoned_files(path: Path) -> None:
    """Delete the temporary files that killed processes left while writing `path`.

    The caller must hold a lock that keeps other writers of `path` out, or it would delete their files too.
    """
    temporary_name = re.compile(rf"\.{re.escape(path.name)}\.\d+\.\d+")
    for sibling in path.parent.glob(".*"):
        if temporary_name.fullmatch(sibling.name):
            sibling.unlink(missing_ok=True)
