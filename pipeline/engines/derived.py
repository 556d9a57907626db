"""Things derived from a problem once and shared by all the threads that work on it."""

import functools
import threading
import weakref
from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T")


def once_per_object(derive: Callable[[Any], T]) -> Callable[[Any], T]:
    """Remember `derive(source)` for as long as `source` lives. The result must not refer to `source`."""
    results: weakref.WeakKeyDictionary[Any, T] = weakref.WeakKeyDictionary()
    lock = threading.Lock()

    @functools.wraps(derive)
    def remembered(source: Any) -> T:
        with lock:
            if source not in results:
                results[source] = derive(source)
            return results[source]

    return remembered
