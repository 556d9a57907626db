"""A command keeps MLflow in a process of its own, where importing it and writing to it hold up no worker."""

import contextlib
import functools
import gc
import importlib
import os
import pickle
import traceback
from pathlib import Path
from typing import Any

from pipeline.execution.child import Child, ChildEndedError
from pipeline.storage import addresses
from pipeline.tracking.connecting import explained
from tasks.errors import InputError

_started: dict[int, Child] = {}  # by the process that may use it, which a fork is not


def start() -> None:
    """The sooner the better, as MLflow's import is most of a short command."""
    with contextlib.suppress(OSError):
        _started[os.getpid()] = Child(f"{__name__}:_Server")


class RemoteClient:
    """Has the methods of `Client`."""

    def __init__(self, child: Child, store: Path, tracking_uri: str | None, location: str) -> None:
        self._child = child
        self._call("connect", store, tracking_uri, location, Path.cwd(), dict(os.environ))

    @classmethod
    def if_started(cls, store: Path, tracking_uri: str | None, location: str) -> Any:
        child = _started.get(os.getpid())
        return cls(child, store, tracking_uri, location) if child and child.is_alive else None

    def __getattr__(self, method: str) -> Any:
        return functools.partial(self._call, method)

    def _call(self, method: str, *arguments: Any) -> Any:
        try:
            answer = self._child.ask(method, *arguments)
        except ChildEndedError:
            raise InputError(
                "the process that writes to MLflow has ended, perhaps for lack of memory. What was computed is kept: "
                "the same command completes the record"
            ) from None
        if isinstance(answer, Exception):
            raise answer
        return answer


class _Server:
    def __init__(self) -> None:
        self._client: Any = None
        self._location = ""
        gc.disable()  # until it is connected, as it only imports
        with contextlib.suppress(Exception):  # `_connect` meets it again, and has someone to tell
            importlib.import_module("pipeline.tracking.client")

    def __call__(self, method: str, *arguments: Any) -> Any:
        try:
            return (self._connect if method == "connect" else getattr(self._client, method))(*arguments)
        except Exception as error:
            return _portable(explained(error, self._location))

    def _connect(
        self, store: Path, tracking_uri: str | None, location: str, folder: Path, environment: dict[str, str]
    ) -> None:
        """Hydra may have given the job another folder and other variables."""
        from pipeline.tracking.client import Client

        self._location = location
        addresses.guard(tracking_uri)
        os.chdir(folder)
        os.environ.clear()
        os.environ.update(environment)
        try:
            self._client = Client(store, tracking_uri)
        finally:
            gc.freeze()
            gc.enable()


def _portable(error: Exception) -> Exception:
    """With its traceback, which a pickle leaves behind."""
    if isinstance(error, InputError):
        return error
    story = addresses.scrub("".join(traceback.format_exception(error)))
    try:
        copy = pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(story)
    copy.add_note(story)
    return copy
