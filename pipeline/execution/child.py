"""A child Python process that answers requests, and that cannot outlive its parent.

Workers (`worker.py`) and the MLflow recorder (`tracking/recorder.py`) are both built on it.

In the parent, `Child("module:function")` starts the process. `Child.ask` pickles a request to the child's stdin, and
waits for the pickled answer on its stdout.

In the child, `_serve` calls `module:function` once, which does its imports and returns a request handler. The main
thread then calls that handler with each request, while a second thread reads the pipe.

The child leads a process group of its own, so that whatever a user's code starts in it can be killed with it. It ends
with its parent in two ways. Its reading thread sees the end of the input. On Linux there is also the "lifeline", a pipe
that carries no data: when the parent's end closes, the kernel kills the group, even if compiled code holds the GIL.
"""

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

# The child's program. It moves the request pipe off stdin, since on Windows loading a library blocks while another
# thread reads stdin. The first message is the parent's `sys.path`, so that both import the same modules.
_BOOTSTRAP = (
    "import os, pickle, sys; "
    "request_pipe = os.fdopen(os.dup(0), 'rb'); "
    "os.dup2(os.open(os.devnull, os.O_RDONLY), 0); "
    "sys.path[:] = pickle.load(request_pipe); "
    f"import {__name__} as child; "
    "child._serve(request_pipe)"
)
_SECONDS_TO_EXIT = 10
_SECONDS_BETWEEN_POLLS = 0.5
_children: weakref.WeakSet["Child"] = weakref.WeakSet()  # started by this process, and not by one that it forked from


class ChildEndedError(Exception):
    """The error for a child process that ended before it answered."""

    def __init__(self, exit_code: int, timed_out: bool) -> None:
        self.exit_code = exit_code  # minus the signal's number, if a signal ended it
        self.timed_out = timed_out  # whether the parent killed it for passing the request's timeout

    @property
    def was_killed(self) -> bool:
        """Whether a person or the system ended the child, and not a fault in its code."""
        kill_signals = {getattr(signal, name, None) for name in ("SIGKILL", "SIGTERM", "SIGINT", "SIGHUP")}
        return -self.exit_code in kill_signals


class Child:
    """The parent's handle on a child process.

    Args:
        server: `module:function`. The child calls that function at once, and calls its result with each request.
    """

    def __init__(self, server: str) -> None:
        """Start the child process, in a process group of its own."""
        # The lifeline is a pipe that carries no data. On Linux, the child is killed when this process's end of it
        # closes, which happens however this process dies.
        lifeline_read_end, lifeline_write_end = os.pipe()
        self._lifeline = os.fdopen(lifeline_write_end, "wb")
        inherited_fds = [lifeline_read_end] if sys.platform == "linux" else []
        # _BOOTSTRAP is the child's program. It adopts this process's `sys.path`, so both import the same modules.
        command = [sys.executable, "-P", "-c", _BOOTSTRAP, *map(str, inherited_fds), server]
        try:
            self._process: Any = subprocess.Popen(
                command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, start_new_session=True, pass_fds=inherited_fds
            )
        finally:
            os.close(lifeline_read_end)
        # `kill` cannot close these, as another thread may still be reading an answer.
        weakref.finalize(self, _close_pipes, self._process.stdin, self._process.stdout).atexit = False
        self._timed_out = False
        _children.add(self)
        self._send(sys.path)

    @property
    def is_alive(self) -> bool:
        """Whether the child is running and was started by this process, and not by one that this was forked from."""
        return self in _children and self._process.poll() is None

    def ask(self, *request: Any, timeout: float | None = None) -> Any:
        """Call the child's handler with these arguments, and return its answer.

        Only one thread may ask at a time.

        Raises:
            ChildEndedError: if the child ends first, or is killed for taking more than `timeout` seconds.
        """
        answered = threading.Event()
        threading.Thread(target=self._watch, args=(answered, timeout or math.inf), daemon=True).start()
        try:
            self._send(request)
            return pickle.load(self._process.stdout)
        except (OSError, ValueError, EOFError, pickle.PickleError):
            # Let it finish dying, so that the exit code is its own and not that of the kill below.
            with contextlib.suppress(subprocess.TimeoutExpired):
                self._process.wait(_SECONDS_BETWEEN_POLLS)
            self.kill()
            raise ChildEndedError(self._process.returncode, self._timed_out) from None
        finally:
            answered.set()

    def request_exit(self) -> None:
        """Close the child's input. An idle child then exits normally, and a busy one kills itself."""
        with contextlib.suppress(OSError):
            self._process.stdin.close()

    def wait(self) -> None:
        """Give the child some seconds to exit, and then kill whatever is left of its process group."""
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._process.wait(_SECONDS_TO_EXIT)
        self.kill()

    def kill(self) -> None:
        """Kill the child, and any process that a user's code has started in it."""
        # The lifeline pipe is closed below, so the group is killed only once. Later its ID could be another's.
        if hasattr(os, "killpg") and not self._lifeline.closed:
            with contextlib.suppress(OSError):
                os.killpg(self._process.pid, signal.SIGKILL)
        self._process.kill()
        self._process.wait()
        self._lifeline.close()

    def _watch(self, answered: threading.Event, timeout: float) -> None:
        """Kill the child's process group if the timeout passes, or the child dies, before `answered` is set.

        The child's death is checked because a process that it forked may keep its output pipe open, in which case `ask`
        would wait for an answer for ever.
        """
        deadline = time.monotonic() + timeout
        while True:
            seconds_left = max(0, deadline - time.monotonic())
            if answered.wait(min(_SECONDS_BETWEEN_POLLS, seconds_left)):
                return
            self._timed_out = time.monotonic() >= deadline
            if self._timed_out or self._process.poll() is not None:
                self.kill()
                return

    def _send(self, message: Any) -> None:
        """Write one pickled message to the child's input."""
        pickle.dump(message, self._process.stdin, pickle.HIGHEST_PROTOCOL)
        self._process.stdin.flush()


def _close_pipes(*pipes: Any) -> None:
    for pipe in pipes:
        with contextlib.suppress(OSError):  # a request that a dead child never read cannot be flushed
            pipe.close()


def _disown_children() -> None:
    """Release the inherited pipes to child processes. This runs in a new fork of the parent.

    A child exits when the parent's ends of its pipes close. A fork, such as one made by a user's process pool, would
    otherwise hold those ends open and so keep the children alive.
    """
    with open(os.devnull, "wb") as devnull:  # noqa: PTH123
        for child in _children:
            for pipe in (child._process.stdin, child._lifeline):
                if not pipe.closed:
                    os.dup2(devnull.fileno(), pipe.fileno(), inheritable=False)
    _children.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_disown_children)


def collect_garbage_rarely() -> None:
    """Raise the garbage collector's thresholds, since imports make millions of objects and no garbage."""
    gc.set_threshold(200_000, 20, 100)


# The functions below run in the child.


def _serve(request_pipe: Any) -> None:
    """Answer the parent's requests until the input ends. This is the child's main function.

    The last command-line argument is `module:function`, a function that returns the request handler. On Linux it is
    preceded by the file descriptor of the lifeline, a pipe whose closing means that the parent has gone.
    """
    for lifeline in sys.argv[1:-1]:
        _die_when_closed(int(lifeline))
    answer_pipe = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # what a user's code prints goes to stderr, and not among the answers
    warnings.showwarning = lambda *_, **__: None  # the parent shows warnings
    collect_garbage_rarely()

    requests: queue.SimpleQueue[Any] = queue.SimpleQueue()
    is_idle = threading.Event()
    threading.Thread(target=_read_requests, args=(request_pipe, requests, is_idle), daemon=True).start()
    make_handler = pkgutil.resolve_name(sys.argv[-1])
    handle = make_handler()
    is_idle.set()
    for request in iter(requests.get, None):
        pickled_answer = pickle.dumps(handle(*request), pickle.HIGHEST_PROTOCOL)
        is_idle.set()
        try:
            answer_pipe.write(pickled_answer)
            answer_pipe.flush()
        except BrokenPipeError:
            _exit_immediately()


def _read_requests(request_pipe: Any, requests: queue.SimpleQueue[Any], is_idle: threading.Event) -> None:
    """Move pickled requests from the pipe to the queue, and end this child process when the pipe closes.

    This runs in a thread of its own, so that it notices the closing even while the main thread is busy. The main thread
    sets `is_idle` whenever it is ready for a request. An idle child exits normally, and a busy one is killed.
    """
    try:
        while request_pipe.peek(1):
            is_idle.wait()  # unpickling imports modules, which must not overlap the main thread's imports
            is_idle.clear()
            requests.put(pickle.load(request_pipe))
    finally:
        if is_idle.is_set():
            requests.put(None)  # ends the main thread's loop
        else:
            _exit_immediately()


def _die_when_closed(lifeline: int) -> None:
    """Have Linux kill this process group as soon as the other end of the pipe `lifeline` is closed."""
    import fcntl

    # With O_ASYNC, any event on the pipe sends a signal to its owner. A negative owner is a process group.
    fcntl.fcntl(lifeline, fcntl.F_SETOWN, -os.getpgrp())
    fcntl.fcntl(lifeline, fcntl.F_SETSIG, signal.SIGKILL)
    fcntl.fcntl(lifeline, fcntl.F_SETFL, os.O_ASYNC)


def _exit_immediately() -> None:
    """End this process without cleaning up, and with it any process that a user's code has started in it."""
    if hasattr(os, "killpg"):
        os.killpg(0, signal.SIGKILL)
    os._exit(0)
