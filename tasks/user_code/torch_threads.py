"""torch on one thread, since its sums would otherwise be split, and so rounded, by the number of cores."""

import contextlib
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import torch

_lock = threading.Lock()
_found: list[int] = []  # the user's count, once for each thread that is inside


@contextlib.contextmanager
def one_torch_thread() -> Iterator[None]:
    """The last thread to leave puts the count back."""
    with _lock:
        _found.append(_found[0] if _found else _count_of_a_new_thread())
        torch.set_num_threads(1)
    try:
        yield
    finally:
        with _lock:
            count = _found.pop()
            if not _found:
                torch.set_num_threads(count)


def _count_of_a_new_thread() -> int:
    """Each thread keeps its own, and one that left before the others still has 1."""
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(torch.get_num_threads).result()
