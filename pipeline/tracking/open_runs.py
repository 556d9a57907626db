"""The list of the MLflow runs that a command has set to RUNNING, by which they are put right if it is killed.

Each command that records keeps a file in the store's folder `.running`, and holds a lock on it. The system frees the
lock when the command dies, in whatever way. So a file that can be locked lists runs that nobody will ever end.
"""

import contextlib
import uuid
from collections.abc import Iterator
from pathlib import Path

import filelock

from pipeline.storage.store import digest

_FOLDER = ".running"


class OpenRuns:
    """The runs that this command has set to RUNNING at one `location`, and has not yet ended."""

    def __init__(self, store: Path, location: str) -> None:
        self._folder = store / _FOLDER
        self._prefix = digest(location)[:12]  # one store may be recorded in several places
        self._path = self._folder / f"{self._prefix}-{uuid.uuid4().hex}.runs"
        self._lock = _lock_for(self._path)
        self.ids: set[str] = set()

    def add(self, run_id: str) -> None:
        """Note that a run is RUNNING."""
        if not self._lock.is_locked:
            self._folder.mkdir(parents=True, exist_ok=True)
            self._lock.acquire()
        if run_id not in self.ids:
            self.ids.add(run_id)
            with self._path.open("a") as file:
                file.write(f"{run_id}\n")

    def close(self) -> None:
        """Delete the list, after all of its runs have been ended."""
        self.ids.clear()
        if self._lock.is_locked:
            _delete(self._path, self._lock)

    def abandoned_ids(self) -> Iterator[str]:
        """Yield the runs that dead commands have listed. Each list is deleted once all of it has been yielded."""
        for path in self._folder.glob(f"{self._prefix}-*.runs"):
            if path == self._path:
                continue
            lock = _lock_for(path)
            with contextlib.suppress(filelock.Timeout, FileNotFoundError), lock.acquire(timeout=0):
                yield from path.read_text().split()
                _delete(path, lock)

    @property
    def any_listed(self) -> bool:
        """Whether any command, dead or alive, has a list for this location."""
        return any(self._folder.glob(f"{self._prefix}-*.runs"))


def _lock_for(path: Path) -> filelock.BaseFileLock:
    """Return the lock that a command holds on its list."""
    return filelock.FileLock(path.with_suffix(".lock"), thread_local=False)


def _delete(path: Path, lock: filelock.BaseFileLock) -> None:
    """Delete a list, and release and delete its lock."""
    path.unlink(missing_ok=True)
    lock.release(force=True)
    Path(lock.lock_file).unlink(missing_ok=True)
