"""The recorder, which runs calls to MLflow in the background, so that its import and its writes overlap computing.

A workflow calls, for example, `recorder.call(Client.write, group, entries)`, and gets a future. The recorder's one
thread takes the calls in order, and passes each to a `_Server`, which holds the `Client` and calls the method on it.

- A command starts a child process first of all (`recorder_process`), and the server lives there, where it competes with
  no worker for the GIL. Requests and answers are pickled, which is why they are the plain data of `schema.py`.
- From the Python API there is no such process, and the server runs in the recorder's thread.

Calls that are still queued when a command dies are lost. That does no harm: Optuna's journal has the results, and the
client's writes are idempotent, so running the command again adds what MLflow lacks.
"""

import contextlib
import dataclasses
import functools
import gc
import importlib
import os
import traceback
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any, Concatenate, NamedTuple, ParamSpec, TypeVar

from pipeline.execution.child import Child, ChildEndedError
from pipeline.storage import addresses
from pipeline.tracking import database
from pipeline.tracking.client import Client
from pipeline.tracking.connecting import as_input_error, describe_location, with_driver
from pipeline.tracking.schema import Entry, Group
from tasks.errors import InputError

P = ParamSpec("P")
T = TypeVar("T")

# MLflow and requests silence these while they are imported.
_HARMLESS_WARNINGS = ('Field name "schema" in "JsonSchemaSpec"', "SOCKS support in urllib3")
_server_processes: list[Child] = []  # holds one inside `recorder_process`


@contextlib.contextmanager
def recorder_process() -> Iterator[None]:
    """Start a child process that imports MLflow, and through which any `Recorder` made in this context will write.

    Enter the context as early as possible, since that import is most of a short command's time. If no process can be
    started, each recorder calls MLflow from its own thread.
    """
    with contextlib.suppress(OSError):
        _server_processes.append(Child(f"{__name__}:_serve"))
    try:
        yield
    finally:
        while _server_processes:
            _server_processes.pop().kill()  # it has nothing left to write, and would take half a second to exit


class _Setup(NamedTuple):
    """What a recorder sends with its first request, from which the server makes a new client."""

    store: Path
    tracking_uri: str | None
    # For a server in another process, the working folder and environment variables to adopt. Hydra may have given this
    # job others than that process began with.
    folder_and_variables: tuple[Path, dict[str, str]] | None


class Recorder:
    """A queue of calls to the MLflow client, which run in order in the background.

    After one call has failed, the rest fail at once with the same error.
    """

    def __init__(self, store: Path, tracking_uri: str | None) -> None:
        """Set up the queue of calls. MLflow is not contacted until the first call."""
        addresses.remember_secrets(tracking_uri)
        # Filter these now. Numba restores the warning filters after compiling, which would undo any filter that the
        # recorder's thread had added in the meantime.
        for message in _HARMLESS_WARNINGS:
            warnings.filterwarnings("ignore", message)
        self.location = describe_location(store, tracking_uri)  # for messages
        self.store = store
        self._tracking_uri = tracking_uri
        self._child = next((child for child in _server_processes if child.is_alive), None)
        # The server holds the MLflow client. It is in the child process if there is one, and otherwise in this one.
        self._ask_server = self._child.ask if self._child else _Server()
        self._has_begun = False
        self._thread = ThreadPoolExecutor(1, "recorder")
        self._failure: BaseException | None = None
        self._has_connected = False  # whether any call has succeeded
        self._is_closing = False

    def call(self, method: Callable[Concatenate[Client, P], T], *arguments: P.args, **keywords: P.kwargs) -> Future[T]:
        """Queue the call `method(client, *arguments, **keywords)`, and return the future of its result.

        `method` is a method of `Client`, or a module-level function that takes a client first.
        """
        return self._thread.submit(self._run, method, arguments, keywords)

    @property
    def has_begun(self) -> bool:
        """Whether any call has started, and so whether MLflow has been contacted."""
        return self._has_begun

    @functools.cached_property
    def uri(self) -> str:
        """The tracking URI by which a user's code reaches the same runs."""
        store, tracking_uri = database.resolve_destination(self.store, self._tracking_uri)
        if not tracking_uri:
            return database.sqlite_uri(store / database.FILE)
        path = database.sqlite_file(tracking_uri)  # made absolute, since the user's code may change folder
        return database.sqlite_uri(path) if path else with_driver(tracking_uri)

    def check(self) -> None:
        """Raise the error of an earlier call, if one has failed."""
        if self._failure:
            raise self._failure

    def close(self, parent_status: str = "KILLED") -> None:
        """Wait for the queued calls to MLflow, refuse later ones, and end the MLflow runs that are still RUNNING.

        Parent runs, such as studies, get `parent_status`, and unfinished training runs become KILLED.
        """
        with contextlib.suppress(RuntimeError):  # it is closed already
            self._thread.submit(self._end_open_runs, parent_status)
        self._thread.shutdown()

    def interrupt(self) -> None:
        """Close the recorder after Ctrl-C: drop the queued calls, and end the MLflow runs that are still RUNNING.

        If no call has succeeded yet, MLflow may still be being imported, so this returns without waiting.
        """
        self._is_closing = True
        if self._has_connected:
            self.close()

    def _end_open_runs(self, parent_status: str) -> None:
        """End the MLflow runs that this command has left RUNNING, as the recorder's last call.

        If that is not possible, the next command that records in this store ends them.
        """
        self._is_closing = True
        if self._has_connected and not self._failure:
            with contextlib.suppress(ChildEndedError):
                self._ask_server(None, Client.end_open_runs, (parent_status,), {})

    def _run(self, method: Any, arguments: Any, keywords: Any) -> Any:
        """Carry out one queued call to the MLflow client, and return its result or raise its error.

        This runs in the recorder's thread. The client is held by a `_Server`, which may be in a child process and which
        returns errors as values. The first call also sends the `setup` from which the server creates the client. Once a
        call has failed, every later one raises the same error.
        """
        if self._is_closing:
            raise CancelledError
        self.check()
        setup = None
        if not self._has_begun:
            self._has_begun = True
            folder_and_variables = (Path.cwd(), dict(os.environ)) if self._child else None
            setup = _Setup(self.store, self._tracking_uri, folder_and_variables)
        try:
            answer = self._ask_server(setup, method, arguments, keywords)
        except ChildEndedError:
            answer = InputError(
                "the process that writes to MLflow has ended, perhaps for lack of memory. What was computed is kept: "
                "the same command completes the record"
            )
        if isinstance(answer, Exception):
            self._failure = answer
        self.check()
        self._has_connected = True
        return answer


def record_group(recorder: Recorder, experiment: str, parent: Entry, children: Sequence[Entry] = ()) -> str:
    """Record a finished parent run with its children, wait for that, and return the parent's run ID.

    Recording the same parent again adds only what is missing.
    """
    group = Group(experiment, parent)
    recorder.call(Client.write, group, children)
    return recorder.call(Client.finish, group, dataclasses.replace(parent, tags={})).result()


class _Server:
    """The holder of the `Client`, in the recorder's process or thread."""

    def __call__(self, setup: _Setup | None, method: Any, arguments: Any, keywords: Any) -> Any:
        """Call `method` on the MLflow client, and return the result.

        A `setup` comes with each recorder's first request, and says how to create a new client. An error is returned
        and not raised, so that it can be sent to another process.
        """
        if setup and setup.folder_and_variables:
            folder, variables = setup.folder_and_variables
            os.chdir(folder)
            os.environ.clear()
            os.environ.update(variables)
        try:
            if setup:
                self._location = describe_location(setup.store, setup.tracking_uri)
                self._client = Client(setup.store, setup.tracking_uri)
            return method(self._client, *arguments, **keywords)
        except Exception as error:
            # As text, since pickling drops a traceback.
            traceback_text = addresses.scrub("".join(traceback.format_exception(error)))
            return as_input_error(error, self._location) or RuntimeError(traceback_text)


def _serve() -> _Server:
    """Import MLflow, and return the request handler. The recorder's process runs this as it starts."""
    gc.disable()  # imports make no garbage
    with contextlib.suppress(Exception):  # creating the client raises any error again, and reports it
        importlib.import_module("mlflow.store.tracking.sqlalchemy_store")
    gc.freeze()
    gc.enable()
    return _Server()
