"""Limits of one thread for torch and BLAS.

Their sums would otherwise be split, and so rounded, by the number of cores.
"""

import contextlib
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

_lock = threading.Lock()
_torch_counts: list[int] = []  # the count to restore, once for each open `one_torch_thread` block
_blas_limits: list[Any] = []  # an entry for each open `one_blas_thread` block: the shared limit, then Nones


@contextlib.contextmanager
def one_torch_thread() -> Iterator[None]:
    """Limit torch's operations to one CPU thread inside the block, so that rounding does not depend on the cores.

    Several Python threads may be in such a block at once. Each adds a copy of the user's original thread count to
    `_torch_counts`, so the list's length is the number of open blocks. The last block to end restores the count.
    """
    import torch

    with _lock:
        # torch keeps a count for each Python thread. If this thread once left a block while others were still open, its
        # count was never restored and is still 1. The user's count is therefore read in a new thread.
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
    """Limit BLAS to one CPU thread inside the block, so that rounding does not depend on the cores.

    Several Python threads may be in such a block at once, and each adds an entry to `_blas_limits`. The first entry is
    the process-wide limit and the others are None, so the last block to end pops the limit and lifts it.
    """
    import scipy.linalg  # noqa: F401 (it loads SciPy's own BLAS, which must be there to be limited)
    from threadpoolctl import threadpool_limits

    # threadpoolctl lets only the first Python thread that limits OpenBLAS control it, and ignores other threads while
    # that thread is alive. The shared limit is therefore set, and later lifted, in a short-lived thread.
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
