"""What an executor provides, and the usual one, which runs jobs in threads."""

import os
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Protocol

from pipeline.engines.jobs import Job, Trajectory
from pipeline.engines.trajectories import run, steps_in_python
from pipeline.execution.processes import ProcessPool
from tasks.problem import Problem
from tasks.spec import TaskSpec


class Executor(Protocol):
    def submit(self, problem: Problem, job: Job) -> Future[list[Trajectory]]: ...

    def expect_users_code(self, task: TaskSpec) -> None: ...

    def close(self) -> None:
        """Cancel what has not finished."""


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class ThreadExecutor:
    """Threads suffice for compiled jobs, because the kernels release the GIL. They hand the others to processes."""

    def __init__(self, workers: int, say: Callable[[str], None], has_callers_state: bool) -> None:
        self._pool = ThreadPoolExecutor(workers, "worker")
        self._closed = threading.Event()
        self._processes = ProcessPool(workers, say, has_callers_state)

    def submit(self, problem: Problem, job: Job) -> Future[list[Trajectory]]:
        if steps_in_python(problem, job):
            return self._pool.submit(self._processes.run, problem, job)
        return self._pool.submit(run, problem, job, self._closed)

    def expect_users_code(self, task: TaskSpec) -> None:
        self._processes.start_one(task)

    def close(self) -> None:
        self._closed.set()
        self._pool.shutdown(wait=False, cancel_futures=True)
        self._processes.close()
