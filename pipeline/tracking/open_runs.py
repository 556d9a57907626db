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
        """Choose the file that will list this command's RUNNING runs. `location` is MLflow's address or file."""
        self._folder = store / _FOLDER
        self._prefix = digest(location)[:12]  # one store may be recorded in several places
        self._path = self._folder / f"{self._prefix}-{uuid.uuid4().hex}.runs"
        self._lock = _lock_for(self._path)
        self.ids: set[str] = set()

    def add(self, run_id: str) -> None:
        """Add a RUNNING run to this command's list file, so that a later command can end it if this one is killed.

        The file's lock is taken on the first call and then held, which shows other commands that this one is alive.
        """
        if not self._lock.is_locked:
            self._folder.mkdir(parents=True, exist_ok=True)
            self._lock.acquire()
        if run_id not in self.ids:
            self.ids.add(run_id)
            with self._path.open("a") as file:
                file.write(f"{run_id}\n")

    def close(self) -> None:
        """Delete this command's file of RUNNING runs. The caller must have ended all of those runs."""
        self.ids.clear()
        if self._lock.is_locked:
            _delete(self._path, self._lock)

    def abandoned_ids(self) -> Iterator[str]:
        """Yield the IDs of the MLflow runs that commands which have since died may have left RUNNING.

        Each command lists its runs in a file, and holds that file's lock while it lives. So a file that can be locked
        is a dead command's. The file is deleted once all of its IDs have been yielded.
        """
        for path in self._folder.glob(f"{self._prefix}-*.runs"):
            if path == self._path:
                continue
            lock = _lock_for(path)
            with contextlib.suppress(filelock.Timeout, FileNotFoundError), lock.acquire(timeout=0):
                yield from path.read_text().split()
                _delete(path, lock)

    @property
    def any_listed(self) -> bool:
        """Whether any command, dead or alive, has a file that lists RUNNING runs at this MLflow location."""
        return any(self._folder.glob(f"{self._prefix}-*.runs"))


def _lock_for(path: Path) -> filelock.BaseFileLock:
    """Return the lock that a command holds on its file of RUNNING runs for as long as it lives."""
    return filelock.FileLock(path.with_suffix(".lock"), thread_local=False)


def _delete(path: Path, lock: filelock.BaseFileLock) -> None:
    """Delete a command's file of RUNNING runs, and release and delete that file's lock."""
    path.unlink(missing_ok=True)
    lock.release(force=True)
    Path(lock.lock_file).unlink(missing_ok=True)
