"""What an executor provides, and the usual one, which runs jobs in threads."""

import os
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Protocol

from pipeline.engines.jobs import Job, Trajectory
from pipeline.engines.trajectories import engine_kind, run
from pipeline.execution.processes import ProcessPool
from tasks.problem import Problem


class Executor(Protocol):
    def submit(self, problem: Problem, job: Job) -> Future[list[Trajectory]]: ...

    def close(self) -> None:
        """Cancel what has not finished."""


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class ThreadExecutor:
    """Threads suffice for compiled jobs, because the kernels release the GIL. They hand the others to processes."""

    def __init__(self, workers: int, say: Callable[[str], None]) -> None:
        self._pool = ThreadPoolExecutor(workers, "worker")
        self._closed = threading.Event()
        self._processes = ProcessPool(workers, self._closed, say)

    def submit(self, problem: Problem, job: Job) -> Future[list[Trajectory]]:
        if job.method.update_rule.delegates or not engine_kind(problem, job).is_compiled:
            return self._pool.submit(self._processes.run, problem, job)
        return self._pool.submit(run, problem, job, self._closed)

    def close(self) -> None:
        self._closed.set()
        self._pool.shutdown(wait=False, cancel_futures=True)
        self._processes.close()
