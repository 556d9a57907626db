"""Pure Python work that would hold the interpreter's lock against the workers, moved to other processes."""

import contextlib
import functools
import importlib
import queue
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

from pipeline.execution.child import Child, ChildEndedError, may_start_ahead

T = TypeVar("T")
_PATIENCE = 0.25  # seconds; starting a process costs about twice that
_MOST_PROCESSES = 4


class Offloader:
    """Calls run here until they have cost enough to pay for a process. More are started while calls have to wait."""

    def __init__(self, processes: int, patience: float = _PATIENCE) -> None:
        self._unstarted, self._patience = min(processes, _MOST_PROCESSES), patience
        self._threads = ThreadPoolExecutor(max(1, self._unstarted), "offloader")
        self._children: list[Child] = []
        self._free: queue.SimpleQueue[Child] = queue.SimpleQueue()
        self._awake, self._is_waking, self._delay = 0, False, 0.0
        self._lock, self._here = threading.Lock(), threading.Lock()

    def submit(self, work: Callable[[], T]) -> Future[T]:
        """Run it in a thread that may wait for `call`."""
        return self._threads.submit(work)

    def call(self, function: Callable[..., T], *arguments: Any) -> T:
        """The function must give the same answer in any process. If it fails in another, it runs here."""
        started = time.monotonic()
        if child := self._take():
            self._delayed(time.monotonic() - started, function.__module__)
            with contextlib.suppress(ChildEndedError):
                answers = child.ask(function, *arguments)
                self._free.put(child)
                if answers:
                    return answers[0]
        with self._here:  # taking turns is faster than sharing the interpreter
            started = time.monotonic()
            answer = function(*arguments)
            self._delayed(time.monotonic() - started, function.__module__)
            return answer

    def share(self, function: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
        """`call` on each item, for when this process has nothing else to do: it takes the last one itself."""
        others = [self.submit(functools.partial(self.call, function, item)) for item in items[:-1]]
        with self._here:
            last = function(items[-1])
        return [*(each.result() for each in others), last]

    def start_ahead(self, *modules: str) -> None:
        """Have a process import what later calls will need."""
        with self._lock:
            if may_start_ahead.is_set():
                self._start(modules)

    def close(self) -> None:
        self._threads.shutdown(wait=False, cancel_futures=True)
        with self._lock:
            self._unstarted = 0
            for child in self._children:
                child.end()

    def _take(self) -> Child | None:
        while any(child.is_alive for child in self._children[: self._awake]):
            with contextlib.suppress(queue.Empty):
                return self._free.get(timeout=_PATIENCE)
        return None

    def _delayed(self, seconds: float, module: str) -> None:
        with self._lock:
            self._delay += seconds
            if self._delay > self._patience * 4 ** len(self._children):
                self._start((module,))

    def _start(self, modules: tuple[str, ...]) -> None:
        if self._unstarted and not self._is_waking:
            self._unstarted, self._is_waking = self._unstarted - 1, True
            with contextlib.suppress(OSError):
                self._children.append(child := Child(f"{__name__}:_Server"))
                threading.Thread(target=self._awaken, args=(child, modules), daemon=True).start()

    def _awaken(self, child: Child, modules: tuple[str, ...]) -> None:
        with contextlib.suppress(ChildEndedError):
            child.ask(_import, *modules)
            with self._lock:
                self._awake, self._is_waking = self._awake + 1, False
            self._free.put(child)


def _import(*modules: str) -> None:
    for module in modules:
        importlib.import_module(module)


class _Server:
    def __call__(self, function: Callable[..., Any], *arguments: Any) -> list[Any]:
        with contextlib.suppress(Exception):
            return [function(*arguments)]
        return []
