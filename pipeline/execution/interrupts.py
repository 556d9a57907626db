"""The little that must be done between Ctrl-C and the end of a command's process."""

import contextlib
import threading
from collections.abc import Callable, Iterator

_MOST_SECONDS = 3.0
_actions: list[Callable[[], None]] = []


@contextlib.contextmanager
def on_interrupt(action: Callable[[], None]) -> Iterator[None]:
    """Have `action` called if the command is interrupted during this block."""
    _actions.append(action)
    try:
        yield
    finally:
        with contextlib.suppress(ValueError):
            _actions.remove(action)


def run_interrupt_actions() -> None:
    """Call each action once, and wait a few seconds at most for it. A second Ctrl-C finds none left."""
    while _actions:
        # In a thread, since the interrupted one may hold a lock that the action needs.
        thread = threading.Thread(target=_actions.pop(), daemon=True)
        thread.start()
        thread.join(_MOST_SECONDS)
