"""The store, which is the folder that holds all recorded results, and safe ways to write to it."""

import contextlib
import hashlib
import json
import os
import re
import shutil
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import filelock

from tasks.atomic_write import write_atomically
from tasks.errors import InputError

FORMAT = 1  # of the store: its folders, studies, saved runs, MLflow tags and result.json
_MARKER = "store.json"  # makes a folder a store, and holds its format
_REPORT_MANIFEST = ".report.json"  # lists the files that `copy_report` put into a folder
_CONTENTS = (_MARKER, "mlflow.db", "artifacts", "studies", "runs", "comparisons", "nightly", "paper", "multirun")


def check_format(stored_format: object, what: str) -> None:
    """Raise `InputError` if stored data has another format than this version reads. `what` names the data."""
    if str(stored_format) != str(FORMAT):
        raise InputError(f"{what} has format {stored_format} and this version reads {FORMAT}; upgrade svrg-pipeline")


def digest(value: Any) -> str:
    """Return the SHA-256, in hex, of a value as JSON with sorted keys."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


def slug(text: str) -> str:
    """Return a user's text as part of a file name: 1 to 40 ASCII letters, digits and underscores."""
    return re.sub(r"[^A-Za-z0-9_]+", "_", text).strip("_")[:40] or "x"


def write_json(path: Path, value: Any) -> None:
    """Write a value atomically as indented JSON. NaN and infinity are refused."""
    write_atomically(path, (json.dumps(value, indent=2, allow_nan=False) + "\n").encode())


@contextlib.contextmanager
def locked(folder: Path, waiting: Callable[[], None] = lambda: None) -> Iterator[None]:
    """Hold a folder's lock, which makes the caller its only writer. The system frees the lock if its holder dies.

    `waiting` is called repeatedly while another holds the lock, and may raise to give up.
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
    """Copy a report's folder into `out`, in place of the report that was copied there before."""
    _remove_previous_report(out)
    shutil.copytree(report, out, dirs_exist_ok=True)
    write_json(out / _REPORT_MANIFEST, {"format": FORMAT, "files": file_hashes(report)})


def _remove_previous_report(out: Path) -> None:
    """Delete the report that was last copied into `out`, except for files that someone has changed since.

    `copy_report` leaves a manifest in `out` with the path and hash of each file that it copied.
    """
    # A manifest that is missing or damaged leaves the files alone.
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError, AttributeError):
        manifest = json.loads((out / _REPORT_MANIFEST).read_bytes())
        for name, listed_hash in manifest["files"].items():
            path = out / name
            is_inside = out in path.resolve().parents
            if is_inside and path.is_file() and _file_hash(path) == listed_hash:
                path.unlink()
                with contextlib.suppress(OSError):
                    os.removedirs(path.parent)  # only empty folders, and `out` still holds the manifest


def file_hashes(folder: Path) -> dict[str, str]:
    """Return a short hash of each file under a folder, by its relative path."""
    files = [path for path in sorted(folder.rglob("*")) if path.is_file()]
    return {path.relative_to(folder).as_posix(): _file_hash(path) for path in files}


def _file_hash(path: Path) -> str:
    """Return the first 16 hex digits of a file's SHA-256."""
    return hashlib.sha256(path.read_bytes()).hexdigest()[:16]


def cached_json(path: Path, field: str, compute: Callable[[], Any]) -> Any:
    """Return the value cached under `field` in a JSON file, or compute and save it if the file is missing or damaged.

    A new value passes through JSON too, so that the first call returns the same as later ones.
    """
    try:
        content = json.loads(path.read_bytes())
        stored_format = content["format"]
        value = content[field]
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        text = json.dumps({"format": FORMAT, field: compute()}, allow_nan=False)
        write_atomically(path, text.encode())
        return json.loads(text)[field]
    check_format(stored_format, str(path))
    return value


def locate_store(folder: str | os.PathLike[str]) -> Path:
    """Return the absolute path of the folder in which results are kept (the store), given the option `store=folder`.

    Normally that is `folder` itself. But MLflow's old file-based backend may already use that folder, and it would
    mistake our subfolders for broken experiments. The results then go into `NAME-pipeline` beside it.
    """
    if not str(folder).strip():
        raise InputError("store= is empty; name a folder, or write store=. for this one")
    requested = Path(folder).expanduser().resolve()
    if is_store(requested):
        return requested
    # A folder directly inside `mlruns` would equally disturb a file-based backend that uses `mlruns`.
    base = requested.parent if requested.parent.name == "mlruns" else requested
    if not base.name:  # the root of the file system has nothing beside it
        return requested
    beside = base.with_name(f"{base.name}-pipeline") / requested.relative_to(base)
    return beside if is_store(beside) or _is_mlflow_file_store(base) else requested


def store_note(folder: str | Path) -> str | None:
    """Return a note for the user if the results folder clashes with MLflow's old file-based backend, or else None.

    That backend, which MLflow calls a file store, also uses `mlruns` by default. There are two cases: our results were
    redirected to another folder to avoid it, or they already share one folder with it and should be moved.
    """
    requested = Path(folder).expanduser().resolve()
    store = locate_store(folder)
    if store != requested:
        return f"Recording in {store}, to keep out of the way of MLflow's own file store."
    if _is_mlflow_file_store(store):
        names_to_move = [name for name in _CONTENTS if (store / name).exists()]
        return (
            f"{store} is also an MLflow file store, which takes our folders for broken experiments. "
            f"Move {', '.join(names_to_move)} into a new folder {store.name}-pipeline beside it, "
            "where they will be found."
        )
    return None


def is_store(folder: Path) -> bool:
    """Return whether a folder holds this program's results, which the file store.json in it shows."""
    return os.path.isfile(folder / _MARKER)  # noqa: PTH113 (Path.is_file raises if permission is denied)


def _is_mlflow_file_store(folder: Path) -> bool:
    """Return whether a folder has the layout of MLflow's old file-based tracking store."""
    with contextlib.suppress(OSError):
        return (folder / ".trash").is_dir() or any(folder.glob("[0-9]*/meta.yaml"))
    return False


def open_store(folder: str | Path) -> Path:
    """Return the path of the results folder (the store), after creating it if need be.

    Its marker file is always rewritten, so that an unwritable folder raises `InputError` before any work is done.
    """
    store = locate_store(folder)
    marker = store / _MARKER
    try:
        if marker.exists():
            check_format(json.loads(marker.read_bytes())["format"], f"the store {store}")
        write_json(marker, {"format": FORMAT})
    except OSError as error:
        raise InputError(f"cannot write to the store {store} ({error.strerror}); fix that, or set store=") from None
    except (json.JSONDecodeError, KeyError, TypeError):
        raise InputError(f"{marker} is not this program's file; set store= to another folder") from None
    return store
