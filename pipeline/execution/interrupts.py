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
    """Call the clean-up actions that were registered with `on_interrupt`, waiting at most a few seconds for each.

    Each action is removed before it is called, so a second Ctrl-C does not repeat it.
    """
    while _actions:
        # Use a new thread, since the interrupted thread may hold a lock that the action needs.
        thread = threading.Thread(target=_actions.pop(), daemon=True)
        thread.start()
        thread.join(_MOST_SECONDS)
