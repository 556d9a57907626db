"""What an executor provides, and the usual one, which runs jobs in threads."""

import contextlib
import itertools
import os
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from queue import Empty, PriorityQueue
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
    """Threads suffice for compiled jobs, because the kernels release the GIL. They hand the others to processes.

    Tasks and optimizers take turns, so that the pace of the first minute is that of the whole command.
    """

    def __init__(self, workers: int, say: Callable[[str], None], has_callers_state: bool) -> None:
        self._pool = ThreadPoolExecutor(workers, "worker")
        self._closed = threading.Event()
        self._processes = ProcessPool(workers, say, has_callers_state)
        self._waiting: PriorityQueue[tuple[int, int, Problem, Job, Future[list[Trajectory]]]] = PriorityQueue()
        self._last_turns: dict[tuple[str, str], int] = {}
        self._turn = 0
        self._arrivals = itertools.count()

    def submit(self, problem: Problem, job: Job) -> Future[list[Trajectory]]:
        future: Future[list[Trajectory]] = Future()
        kind = problem.spec.name, job.optimizer
        turn = self._last_turns[kind] = max(self._last_turns.get(kind, 0) + 1, self._turn)
        self._waiting.put((turn, next(self._arrivals), problem, job, future))
        self._pool.submit(self._run_next)
        return future

    def _run_next(self) -> None:
        self._turn, _, problem, job, future = self._waiting.get_nowait()
        if future.set_running_or_notify_cancel():
            try:
                is_python = steps_in_python(problem, job)
                future.set_result(self._processes.run(problem, job) if is_python else run(problem, job, self._closed))
            except BaseException as error:
                future.set_exception(error)

    def expect_users_code(self, task: TaskSpec) -> None:
        self._processes.start_one(task)

    def close(self) -> None:
        self._closed.set()
        self._pool.shutdown(wait=False, cancel_futures=True)
        with contextlib.suppress(Empty):
            while True:
                self._waiting.get_nowait()[-1].cancel()
        self._processes.close()
