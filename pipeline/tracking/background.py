"""One background thread does all the talking to MLflow, so that its import and its writes overlap computing."""

import contextlib
import threading
import warnings
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from pipeline.storage import addresses
from pipeline.tracking.connecting import explained
from pipeline.tracking.remembering import RememberingClient
from pipeline.tracking.remote import RemoteClient

if TYPE_CHECKING:
    from pipeline.tracking.client import Client

T = TypeVar("T")

# MLflow and requests silence these while they are imported.
_IDLE_WARNINGS = ('Field name "schema" in "JsonSchemaSpec"', "SOCKS support in urllib3")


class TrackingThread:
    """Calls run in order. After one has failed, the rest fail at once with the same error.

    The client of those that write may be in another process, so they use only its methods that deal in plain data.
    """

    def __init__(self, store: Path, tracking_uri: str | None, only_reads: bool = False) -> None:
        addresses.guard(tracking_uri)
        # Numba restores the filters after compiling, which undoes any that the thread has set meanwhile.
        for message in _IDLE_WARNINGS:
            warnings.filterwarnings("ignore", message)
        self.location = addresses.public(tracking_uri) if tracking_uri else str(store / "mlflow.db")
        self._store, self._tracking_uri, self._only_reads = store, tracking_uri, only_reads
        self._thread = ThreadPoolExecutor(1, "tracking")
        self._client: Any = None
        self._failure: BaseException | None = None

    def call(self, write: Callable[["Client"], T]) -> Future[T]:
        return self._thread.submit(self._run, write)

    def call_later(self, seconds: float, write: Callable[["Client"], object]) -> None:
        """Unless this is closed by then."""

        def call() -> None:
            with contextlib.suppress(RuntimeError):
                self.call(write)

        timer = threading.Timer(seconds, call)
        timer.daemon = True
        timer.start()

    def check(self) -> None:
        if self._failure:
            raise self._failure

    def close(self) -> None:
        self._thread.shutdown(cancel_futures=True)
        if isinstance(self._client, RememberingClient) and not self._failure:
            self._client.remember()

    def _run(self, write: Callable[["Client"], T]) -> T:
        self.check()
        try:
            if self._client is None:
                is_own_file = not (self._tracking_uri or self._only_reads)
                self._client = RememberingClient(self._store, self._connect) if is_own_file else self._connect()
            return write(self._client)
        except Exception as error:
            self._failure = explained(error, self.location)
        raise self._failure from None

    def _connect(self) -> "Client":
        if not self._only_reads and (remote := RemoteClient.if_started(self._store, self._tracking_uri, self.location)):
            return remote
        from pipeline.tracking.client import Client

        return Client(self._store, self._tracking_uri, self._only_reads)
