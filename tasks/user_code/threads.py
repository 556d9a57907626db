"""Limits of one thread for torch and BLAS.

Their sums would otherwise be split, and so rounded, by the number of cores.
"""

import contextlib
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

_lock = threading.Lock()
_torch_counts: list[int] = []  # the user's count, once for each thread that is inside
_blas_limits: list[Any] = []  # likewise; the first holds the limit


@contextlib.contextmanager
def one_torch_thread() -> Iterator[None]:
    """Limit torch to one thread for the duration. The last thread to leave restores the user's count."""
    import torch

    with _lock:
        # Each thread keeps a count of its own, and one that left before the others still has 1. A new one does not.
        _torch_counts.append(_torch_counts[0] if _torch_counts else _in_new_thread(torch.get_num_threads))
        torch.set_num_threads(1)
    try:
        yield
    finally:
        with _lock:
            count = _torch_counts.pop()
            if not _torch_counts:
                torch.set_num_threads(count)


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread for the duration. All threads share the limit, and the last to leave lifts it."""
    import scipy.linalg  # noqa: F401 (it loads SciPy's own BLAS, which must be there to be limited)
    from threadpoolctl import threadpool_limits

    # threadpoolctl gives OpenBLAS to the first thread that sets a limit, and silently ignores the others for as long as
    # that one lives. So the shared limit is set, and lifted, by a thread that ends at once.
    with _lock:
        _blas_limits.append(None if _blas_limits else _in_new_thread(lambda: threadpool_limits(1, "blas")))
    try:
        with threadpool_limits(1, "blas"):  # for a BLAS that has a limit for each thread
            yield
    finally:
        with _lock:
            limit = _blas_limits.pop()
            if limit:
                _in_new_thread(limit.restore_original_limits)


def _in_new_thread(function: Callable[[], Any]) -> Any:
    """Call a function in a thread of its own, and return its result once that thread has ended."""
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function).result()
