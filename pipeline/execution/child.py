"""Another Python that answers requests. It ends when its input does, so it cannot outlive this one."""

import contextlib
import gc
import math
import os
import pickle
import pkgutil
import queue
import signal
import subprocess
import sys
import threading
import time
import warnings
import weakref
from typing import Any

# Requests do not stay on stdin. On Windows, loading a library blocks while another thread reads that.
_START = (
    "import os, pickle, sys; asked = os.fdopen(os.dup(0), 'rb'); os.dup2(os.open(os.devnull, os.O_RDONLY), 0); "
    f"sys.path[:] = pickle.load(asked); import {__name__} as child; child._serve(asked)"
)
_SECONDS_TO_END = 10
_SECONDS_BETWEEN_LOOKS = 0.5
_children: weakref.WeakSet["Child"] = weakref.WeakSet()


class ChildEndedError(Exception):
    def __init__(self, code: int, is_late: bool) -> None:
        self.code = code
        self.is_late = is_late

    @property
    def was_killed(self) -> bool:
        """By a person or by the system, and not by a fault in its own code."""
        return -self.code in {getattr(signal, name, None) for name in ("SIGKILL", "SIGTERM", "SIGINT", "SIGHUP")}


class Child:
    def __init__(self, server: str) -> None:
        """`server` is module:function. The child calls it at once, and calls what it returns with each request."""
        # The system ends the child when we let go of this pipe, even in compiled code that holds Python's lock.
        lifeline, ours = os.pipe()
        self._lifeline = os.fdopen(ours, "wb")
        passed = [lifeline] if sys.platform == "linux" else []
        words = [sys.executable, "-P", "-c", _START, *map(str, passed), server]
        try:
            self._process: Any = subprocess.Popen(
                words, stdin=subprocess.PIPE, stdout=subprocess.PIPE, start_new_session=True, pass_fds=passed
            )
        finally:
            os.close(lifeline)
        self._is_late = False
        _children.add(self)
        self._send(sys.path)

    @property
    def is_alive(self) -> bool:
        return self in _children and self._process.poll() is None

    def ask(self, *request: Any, timeout: float | None = None) -> Any:
        """One thread at a time may ask. After `timeout` seconds it is killed."""
        answered = threading.Event()
        threading.Thread(target=self._watch, args=(answered, timeout or math.inf), daemon=True).start()
        try:
            self._send(request)
            return pickle.load(self._process.stdout)
        except (OSError, ValueError, EOFError, pickle.PickleError):
            with contextlib.suppress(subprocess.TimeoutExpired):
                self._process.wait(_SECONDS_BETWEEN_LOOKS)  # for the code that it is ending with
            self.kill()
            raise ChildEndedError(self._process.returncode, self._is_late) from None
        finally:
            answered.set()

    def dismiss(self) -> None:
        """An idle child then ends as Python programs do, and a busy one at once."""
        with contextlib.suppress(OSError):
            self._process.stdin.close()

    def wait(self) -> None:
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._process.wait(_SECONDS_TO_END)
        self.kill()

    def kill(self) -> None:
        """With any process that a user's code has started in it."""
        if hasattr(os, "killpg") and not self._lifeline.closed:
            with contextlib.suppress(OSError):
                os.killpg(self._process.pid, signal.SIGKILL)
        self._process.kill()
        self._process.wait()
        self._lifeline.close()

    def _watch(self, answered: threading.Event, timeout: float) -> None:
        """A fork of a dead child could keep its output open."""
        deadline = time.monotonic() + timeout
        while not answered.wait(min(_SECONDS_BETWEEN_LOOKS, max(0, deadline - time.monotonic()))):
            self._is_late = time.monotonic() >= deadline
            if self._is_late or self._process.poll() is not None:
                return self.kill()

    def _send(self, message: Any) -> None:
        pickle.dump(message, self._process.stdin, pickle.HIGHEST_PROTOCOL)
        self._process.stdin.flush()


def _disown_children() -> None:
    """A fork, such as a user's process pool makes, would otherwise keep their input open."""
    with open(os.devnull, "wb") as nothing:  # noqa: PTH123
        for child in _children:
            for pipe in (pipe for pipe in (child._process.stdin, child._lifeline) if not pipe.closed):
                os.dup2(nothing.fileno(), pipe.fileno(), inheritable=False)
    _children.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_disown_children)


def collect_garbage_rarely() -> None:
    """Imports make millions of objects and no garbage."""
    gc.set_threshold(200_000, 20, 100)


def _hang_on(lifeline: int) -> None:
    import fcntl

    fcntl.fcntl(lifeline, fcntl.F_SETOWN, -os.getpgrp())
    fcntl.fcntl(lifeline, fcntl.F_SETSIG, signal.SIGKILL)
    fcntl.fcntl(lifeline, fcntl.F_SETFL, os.O_ASYNC)


def _serve(asked: Any) -> None:
    for lifeline in sys.argv[1:-1]:
        _hang_on(int(lifeline))
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # users' code may print
    warnings.showwarning = lambda *_, **__: None  # they are the first process's to show
    collect_garbage_rarely()
    requests: queue.SimpleQueue[Any] = queue.SimpleQueue()
    is_idle = threading.Event()
    threading.Thread(target=_listen, args=(asked, requests, is_idle), daemon=True).start()
    answer = pkgutil.resolve_name(sys.argv[-1])()
    is_idle.set()
    for request in iter(requests.get, None):
        content = pickle.dumps(answer(*request), pickle.HIGHEST_PROTOCOL)
        is_idle.set()
        try:
            answers.write(content)
            answers.flush()
        except BrokenPipeError:
            _end_at_once()


def _listen(asked: Any, requests: queue.SimpleQueue[Any], is_idle: threading.Event) -> None:
    """It notices the end of the input in the middle of a request too."""
    try:
        while asked.peek(1):
            is_idle.wait()  # reading a request imports modules, which must not meet the server's own imports
            is_idle.clear()
            requests.put(pickle.load(asked))
    finally:
        requests.put(None) if is_idle.is_set() else _end_at_once()


def _end_at_once() -> None:
    """With any process that a user's code has started in it."""
    if hasattr(os, "killpg"):
        os.killpg(0, signal.SIGKILL)
    os._exit(0)
