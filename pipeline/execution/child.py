"""Another Python that answers requests. It ends when its input does, so it cannot outlive this one."""

import gc
import os
import pickle
import pkgutil
import queue
import subprocess
import sys
import threading
import warnings
from typing import Any

_START = f"import pickle, sys; sys.path[:] = pickle.load(sys.stdin.buffer); import {__name__} as c; c._serve()"
# Set by a command. In someone else's program, no process is started for work that may never come.
may_start_ahead = threading.Event()


class ChildEndedError(Exception):
    pass


class Child:
    def __init__(self, server: str) -> None:
        """`server` is module:class. The child makes one of these at once, and calls it with each request."""
        words = [sys.executable, "-P", "-c", _START, server]
        self._process: Any = subprocess.Popen(
            words, stdin=subprocess.PIPE, stdout=subprocess.PIPE, start_new_session=True
        )
        self._send(sys.path)

    @property
    def is_alive(self) -> bool:
        return self._process.poll() is None

    def ask(self, *request: Any) -> Any:
        """One thread at a time may ask."""
        try:
            self._send(request)
            return pickle.load(self._process.stdout)
        except (OSError, EOFError, pickle.PickleError):
            self.end()
            raise ChildEndedError from None

    def end(self) -> None:
        self._process.kill()
        self._process.wait()

    def _send(self, message: Any) -> None:
        pickle.dump(message, self._process.stdin, pickle.HIGHEST_PROTOCOL)
        self._process.stdin.flush()


def collect_garbage_rarely() -> None:
    """Imports make millions of objects and no garbage."""
    gc.set_threshold(200_000, 20, 100)


def _serve() -> None:
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # users' code may print
    warnings.showwarning = lambda *_, **__: None  # they are the first process's to show
    collect_garbage_rarely()
    requests: queue.SimpleQueue[Any] = queue.SimpleQueue()
    is_ready = threading.Event()
    threading.Thread(target=_listen, args=(requests, is_ready), daemon=True).start()
    answer = pkgutil.resolve_name(sys.argv[1])()
    is_ready.set()
    while True:
        content = pickle.dumps(answer(*requests.get()), pickle.HIGHEST_PROTOCOL)
        try:
            answers.write(content)
            answers.flush()
        except BrokenPipeError:
            os._exit(0)


def _listen(requests: queue.SimpleQueue[Any], is_ready: threading.Event) -> None:
    """It notices the end of the input in the middle of a request too."""
    try:
        while sys.stdin.buffer.peek(1):  # type: ignore[union-attr]
            is_ready.wait()  # reading a request imports modules, which must not meet the server's own imports
            requests.put(pickle.load(sys.stdin.buffer))
    finally:
        os._exit(0)
