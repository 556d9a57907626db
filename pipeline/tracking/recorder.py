"""The way to MLflow. Calls go to a client in the background, so that its import and its writes overlap computing.

A command keeps the client in a process of its own, where it holds up no worker. Elsewhere it is in a thread.
"""

import contextlib
import gc
import importlib
import os
import traceback
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any, Concatenate, ParamSpec, TypeVar

from pipeline.execution.child import Child, ChildEndedError
from pipeline.storage import addresses
from pipeline.tracking.client import Client
from pipeline.tracking.connecting import explained, location
from tasks.errors import InputError

P = ParamSpec("P")
T = TypeVar("T")

# MLflow and requests silence these while they are imported.
_IDLE_WARNINGS = ('Field name "schema" in "JsonSchemaSpec"', "SOCKS support in urllib3")
_process: list[Child] = []


@contextlib.contextmanager
def in_own_process() -> Iterator[None]:
    """For the recorders that are made inside. The sooner the better, as MLflow's import is most of a short command."""
    with contextlib.suppress(OSError):
        _process.append(Child(f"{__name__}:_serve"))
    try:
        yield
    finally:
        while _process:
            _process.pop().kill()  # it has nothing left to write, and would take half a second to unload


class Recorder:
    """Calls run in order. After one has failed, the rest fail at once with the same error."""

    def __init__(self, store: Path, tracking_uri: str | None) -> None:
        addresses.guard(tracking_uri)
        # Numba restores the filters after compiling, which undoes any that the thread has set meanwhile.
        for message in _IDLE_WARNINGS:
            warnings.filterwarnings("ignore", message)
        self.location = location(store, tracking_uri)
        self._child = next((child for child in _process if child.is_alive), None)
        self._ask = self._child.ask if self._child else _Desk()
        self._opening: tuple[Any, ...] | None = (store, tracking_uri)
        self._thread = ThreadPoolExecutor(1, "recorder")
        self._failure: BaseException | None = None

    def call(self, method: Callable[Concatenate[Client, P], T], *arguments: P.args, **keywords: P.kwargs) -> Future[T]:
        """`method` is one of `Client`, or another function of a module that takes a client."""
        return self._thread.submit(self._run, method, arguments, keywords)

    @property
    def has_begun(self) -> bool:
        return self._opening is None

    def check(self) -> None:
        if self._failure:
            raise self._failure

    def close(self) -> None:
        self._thread.shutdown(cancel_futures=True)

    def _run(self, *request: Any) -> Any:
        self.check()
        opening = self._opening
        self._opening = None
        # Hydra may have given this job another folder and other variables than the process began with.
        surroundings = (Path.cwd(), dict(os.environ)) if opening and self._child else None
        try:
            answer = self._ask(surroundings, opening, *request)
        except ChildEndedError:
            answer = InputError(
                "the process that writes to MLflow has ended, perhaps for lack of memory. What was computed is kept: "
                "the same command completes the record"
            )
        if isinstance(answer, Exception):
            self._failure = answer
        self.check()
        return answer


class _Desk:
    """Holds the client, and answers a request with its result or its error."""

    def __call__(self, surroundings: Any, opening: Any, method: Any, arguments: Any, keywords: Any) -> Any:
        if surroundings:
            os.chdir(surroundings[0])
            os.environ.clear()
            os.environ.update(surroundings[1])
        try:
            if opening:
                self._location = location(*opening)
                self._client = Client(*opening)
            return method(self._client, *arguments, **keywords)
        except Exception as error:
            story = addresses.scrub("".join(traceback.format_exception(error)))  # a pickle leaves a traceback behind
            return explained(error, self._location) or RuntimeError(story)


def _serve() -> _Desk:
    gc.disable()  # imports make no garbage
    with contextlib.suppress(Exception):  # the client meets it again, and has someone to tell
        importlib.import_module("mlflow.store.tracking.sqlalchemy_store")
    gc.freeze()
    gc.enable()
    return _Desk()
