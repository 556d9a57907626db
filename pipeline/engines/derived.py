"""A thread-safe cache for values that are derived from a long-lived object, such as a problem."""

import functools
import threading
import weakref
from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T")


def once_per_object(derive: Callable[[Any], T]) -> Callable[[Any], T]:
    """Decorate a function of one object so that its result is computed once and shared by all threads.

    The result is kept for as long as the object lives. If it refers to the object, neither is ever freed.
    """
    results: weakref.WeakKeyDictionary[Any, T] = weakref.WeakKeyDictionary()
    lock = threading.Lock()

    @functools.wraps(derive)
    def cached(source: Any) -> T:
        with lock:
            if source not in results:
                results[source] = derive(source)
            return results[source]

    return cached
