"""The limit of one thread for BLAS holds in any thread, and leaves nothing behind."""

from concurrent.futures import ThreadPoolExecutor

import pytest
import scipy.linalg  # noqa: F401 (it loads SciPy's BLAS)
from threadpoolctl import threadpool_info, threadpool_limits

from tasks.user_code.threads import one_blas_thread


def blas_threads():
    return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}


def in_passing(function):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function).result()


@pytest.fixture
def workers():
    """Return two threads that stay alive, as a command's workers do, while BLAS has two threads of its own."""
    limit = in_passing(lambda: threadpool_limits(2, "blas"))
    with ThreadPoolExecutor(1) as first, ThreadPoolExecutor(1) as second:
        yield first, second
    in_passing(limit.restore_original_limits)


def test_the_last_to_leave_lifts_the_limit_and_any_thread_can_then_set_one(workers):
    limits = [one_blas_thread(), one_blas_thread()]
    for worker, limit in zip(workers, limits, strict=True):
        worker.submit(limit.__enter__).result()
    workers[0].submit(limits[0].__exit__, None, None, None).result()
    assert workers[1].submit(blas_threads).result() == {1}
    workers[1].submit(limits[1].__exit__, None, None, None).result()
    assert blas_threads() == {2}
    with threadpool_limits(1):
        assert blas_threads() == {1}
