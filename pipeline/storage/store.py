"""The folder of everything recorded, and safe ways to write to it."""

import contextlib
import hashlib
import json
import os
import re
import shutil
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import filelock

from tasks.errors import InputError

FORMAT = 1  # of the store: its folders, studies, saved runs, MLflow tags and result.json
_MARKER = "store.json"
_COPIED = ".report.json"
_ENTRIES = (_MARKER, "mlflow.db", "artifacts", "studies", "runs", "comparisons", "nightly", "paper", "multirun")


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
    """Be the only writer in `folder`. The system frees the lock when its holder dies.

    `waiting` is called again and again while another has it, and may raise.
    """
    folder.mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(folder / ".lock")
    while not lock.is_locked:
        try:
            lock.acquire(timeout=0.1)
        except filelock.Timeout:
            waiting()
    try:
        yield
    finally:
        lock.release()


def copy_report(report: Path, out: Path) -> None:
    """What an earlier report left in `out` goes, unless someone has changed it. A list there says what that is."""
    listing = out / _COPIED
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError, AttributeError):
        for name, hashed in json.loads(listing.read_bytes())["files"].items():
            path = out / name
            if out in path.resolve().parents and path.is_file() and _hash_of(path) == hashed:
                path.unlink()
                with contextlib.suppress(OSError):
                    os.removedirs(path.parent)  # those that are empty; the list keeps `out` from that
    shutil.copytree(report, out, dirs_exist_ok=True)
    write_json(listing, {"format": FORMAT, "files": file_hashes(report)})


def file_hashes(folder: Path) -> dict[str, str]:
    return {path.relative_to(folder).as_posix(): _hash_of(path) for path in sorted(folder.rglob("*")) if path.is_file()}


def _hash_of(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()[:16]


def derived_json(path: Path, field: str, compute: Callable[[], Any]) -> Any:
    """What was computed and kept earlier, or else now. A file that cannot be read is simply made again."""
    try:
        content = json.loads(path.read_bytes())
        found = content["format"]
        value = content[field]
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        text = json.dumps({"format": FORMAT, field: compute()}, allow_nan=False)
        write_atomically(path, text.encode())
        return json.loads(text)[field]
    check_format(found, str(path))
    return value


def locate_store(folder: str | os.PathLike[str]) -> Path:
    """Where `store=` leads. MLflow's old file store takes our folders for broken experiments, so we go beside it."""
    if not str(folder).strip():
        raise InputError("store= is empty; name a folder, or write store=. for this one")
    store = Path(folder).expanduser().resolve()
    base = store.parent if store.parent.name == "mlruns" else store
    beside = base.with_name(f"{base.name}-pipeline") / store.relative_to(base) if base.name else store
    if is_store(store):
        return store
    return beside if is_store(beside) or _is_mlflow_file_store(base) else store


def store_note(folder: str | Path) -> str | None:
    """What the user should know about where things are recorded."""
    given = Path(folder).expanduser().resolve()
    store = locate_store(folder)
    if store != given:
        return f"Recording in {store}, to keep out of the way of MLflow's own file store."
    if _is_mlflow_file_store(store):
        ours = [name for name in _ENTRIES if (store / name).exists()]
        return (
            f"{store} is also an MLflow file store, which takes our folders for broken experiments. "
            f"Move {', '.join(ours)} into a new folder {store.name}-pipeline beside it, where they will be found."
        )
    return None


def is_store(folder: Path) -> bool:
    return os.path.isfile(folder / _MARKER)  # noqa: PTH113 (Path.is_file raises where it may not look)


def _is_mlflow_file_store(folder: Path) -> bool:
    with contextlib.suppress(OSError):
        return (folder / ".trash").is_dir() or any(folder.glob("[0-9]*/meta.yaml"))
    return False


def open_store(folder: str | Path) -> Path:
    """Create the store if need be, and fail now if it cannot be written."""
    store = locate_store(folder)
    marker = store / _MARKER
    try:
        if marker.exists():
            check_format(json.loads(marker.read_bytes())["format"], f"the store {store}")
        write_json(marker, {"format": FORMAT})
    except OSError as error:
        raise InputError(f"cannot write to the store {store} ({error.strerror}); mend that, or set store=") from None
    except (json.JSONDecodeError, KeyError, TypeError):
        raise InputError(f"{marker} is not this program's file; set store= to another folder") from None
    return store
