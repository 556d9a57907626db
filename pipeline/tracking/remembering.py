"""What the last command found in the store's own database, for as long as nothing else has touched that file.

A finished command that is run again only asks whether its record is complete. With this it need not wait for MLflow.
"""

import contextlib
import dataclasses
import functools
import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from pipeline.storage.store import FORMAT, digest, write_atomically
from pipeline.tracking.database import FILE
from pipeline.tracking.schema import Entry, Experiment, Group
from tasks.cache import cache_dir


class RememberingClient:
    """Has the methods of `Client`, and connects only once it needs to."""

    def __init__(self, store: Path, connect: Callable[[], Any]) -> None:
        self._database, self._connect = store / FILE, functools.cache(connect)
        self._path = cache_dir() / "records" / f"{digest(str(store))[:16]}.json"
        self._state, self._is_disturbed = self._present_state(), False
        self._remembered = self._read()
        self._groups: dict[str, Group] = {}
        self._finished: dict[str, Mapping[str, str]] = {}  # by run ID, the tags that it got then

    def __getattr__(self, method: str) -> Any:
        return functools.partial(self._call, method)

    def open_group(self, experiment: str, entry: Entry) -> Group:
        self._notice_others()
        name = digest([experiment, entry.key])
        known = self._remembered.pop(name, None)
        self._groups[name] = group = known or self._call("open_group", experiment, entry)
        return group

    def finish(self, run_id: str, tags: Mapping[str, str]) -> None:
        self._call("finish", run_id, tags)
        self._finished[run_id] = {**self._finished.get(run_id, {}), **tags}

    def remember(self) -> None:
        self._notice_others()
        groups = {
            name: dataclasses.asdict(group.experiment)
            | {"run": group.run_id, "tags": {**group.tags, **self._finished.get(group.run_id, {})}}
            | {"children": group.children}
            for name, group in self._groups.items()
            if (group.finished or group.run_id in self._finished) and not group.unfinished
        }
        if groups and self._state and not self._is_disturbed:
            with contextlib.suppress(OSError):
                content = {"format": FORMAT, "state": self._state, "groups": groups}
                write_atomically(self._path, json.dumps(content).encode())

    def _call(self, method: str, *arguments: Any) -> Any:
        client = self._connect()  # it takes seconds, so a change meanwhile is noticed below
        self._notice_others()
        answer = getattr(client, method)(*arguments)
        self._state = self._present_state()
        return answer

    def _notice_others(self) -> None:
        """Before anything has been taken for known, a change does no harm but to what was remembered."""
        if (state := self._present_state()) != self._state:
            self._state, self._remembered = state, {}
            self._is_disturbed |= bool(self._groups)

    def _present_state(self) -> str | None:
        """None if there is no file, or if its changes may be in a write-ahead log."""
        with contextlib.suppress(OSError):
            about = self._database.stat()
            if not Path(f"{self._database}-wal").exists():
                return f"{about.st_ino} {about.st_size} {about.st_mtime_ns} {about.st_ctime_ns}"
        return None

    def _read(self) -> dict[str, Group]:
        with contextlib.suppress(OSError, ValueError, KeyError, TypeError, AttributeError):
            content = json.loads(self._path.read_bytes())
            if (content["format"], content["state"]) == (FORMAT, self._state):
                return {
                    name: Group(
                        Experiment(each["id"], each["artifacts"]), each["run"], each["tags"], True, each["children"]
                    )
                    for name, each in content["groups"].items()
                }
        return {}
