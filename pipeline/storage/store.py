"""The folder of everything recorded, and safe ways to write to it."""

import contextlib
import hashlib
import json
import os
import re
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import filelock

from tasks.errors import InputError

FORMAT = 1  # of the store: its folders, studies, saved runs, MLflow tags and result.json


def check_format(found: object, what: str) -> None:
    if str(found) != str(FORMAT):
        raise InputError(f"{what} has format {found} and this version reads {FORMAT}; upgrade svrg-pipeline")


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


def slug(text: str) -> str:
    """Users' text as part of a file name."""
    return re.sub(r"[^A-Za-z0-9_]+", "_", text).strip("_")[:40] or "x"


def write_atomically(path: Path, content: bytes) -> None:
    """A reader, or a run after a crash, finds the old file or the new one."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{os.getpid()}.{threading.get_ident()}")
    try:
        with partial.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_json(path: Path, value: Any) -> None:
    write_atomically(path, (json.dumps(value, indent=2, allow_nan=False) + "\n").encode())


@contextlib.contextmanager
def locked(folder: Path, waiting: Callable[[], None] = lambda: None) -> Iterator[None]:
    """Be the only writer in `folder`. The system frees the lock when its holder dies."""
    folder.mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(folder / ".lock")
    try:
        lock.acquire(blocking=False)
    except filelock.Timeout:
        waiting()
        lock.acquire()
    try:
        yield
    finally:
        lock.release()


def open_store(folder: str | Path) -> Path:
    """Create the store if need be, and fail now if it cannot be written."""
    store = Path(folder).expanduser().resolve()
    marker = store / "store.json"
    try:
        if marker.exists():
            check_format(json.loads(marker.read_bytes())["format"], f"the store {store}")
        write_json(marker, {"format": FORMAT})
    except OSError as error:
        raise InputError(f"cannot write to the store {store} ({error.strerror}); mend that, or set store=") from None
    except (json.JSONDecodeError, KeyError, TypeError):
        raise InputError(f"{marker} is not this program's file; set store= to another folder") from None
    return store
