"""Compiling on two cores. Numba compiles one kernel at a time, so another process fills the disk cache meanwhile."""

import contextlib
import threading
from collections.abc import Callable

from pipeline.execution.child import Child, ChildEndedError, may_start_ahead


class Rehearsal:
    """Small pieces of the work to come, which another process runs if this one turns out to need the compiler."""

    def __init__(self) -> None:
        self._pieces: list[Callable[[], object]] = []
        self._children: list[Child] = []
        self._lock = threading.Lock()

    def add(self, piece: Callable[[], object]) -> None:
        """It must pickle."""
        with self._lock:
            self._pieces.append(piece)

    def start(self) -> None:
        with self._lock, contextlib.suppress(OSError):
            if may_start_ahead.is_set() and self._pieces and not any(child.is_alive for child in self._children):
                self._children.append(child := Child(f"{__name__}:_Stage"))
                threading.Thread(target=_ask, args=(child, self._pieces), daemon=True).start()
                self._pieces = []

    def close(self) -> None:
        with self._lock:
            self._pieces = []
            for child in self._children:
                child.end()


def _ask(child: Child, pieces: list[Callable[[], object]]) -> None:
    with contextlib.suppress(ChildEndedError):
        child.ask(*pieces)
    child.end()


class _Stage:
    def __call__(self, *pieces: Callable[[], object]) -> None:
        for piece in pieces:
            with contextlib.suppress(Exception):  # the real work meets it too, and reports it
                piece()
