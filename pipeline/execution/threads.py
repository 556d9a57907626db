"""The `Executor` protocol, and the default executor, which runs jobs in threads."""

import contextlib
import itertools
import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from queue import Empty, PriorityQueue
from typing import NamedTuple, Protocol

from pipeline.engines.jobs import Job, Trajectory
from pipeline.engines.run_files import RunFiles
from pipeline.engines.trajectories import run, steps_in_python
from pipeline.execution.processes import ProcessPool
from tasks.problem import Problem
from tasks.spec import TaskSpec


class Executor(Protocol):
    """The interface through which workflows run jobs in the background."""

    def submit(self, problem: Problem, job: Job) -> Future[list[Trajectory]]:
        """Queue a job, and return a future of one trajectory for each of its trials."""

    def expect_user_code(self, task: TaskSpec) -> None:
        """Get ready for jobs that will run this task's user code. An executor may ignore this hint."""

    def fetch_files(self, runs: Sequence[RunFiles]) -> bool:
        """Copy these runs' progress from workers that do not share this disk, and return whether any was new."""

    def close(self) -> None:
        """Cancel the jobs that have not finished."""


def available_cores() -> int:
    """Return the number of cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


class _QueuedJob(NamedTuple):
    """A job that waits for a thread. The queue orders these by their first two fields."""

    turn: int  # each pair of a task and an optimizer has at most one job in a turn
    arrival: int  # unique, so that the fields below are never compared
    problem: Problem
    job: Job
    future: Future[list[Trajectory]]


class ThreadExecutor:
    """The executor that runs compiled jobs in threads, and hands jobs that step in Python to a `ProcessPool`.

    Threads suffice for compiled jobs, because the kernels release the GIL. Tasks and optimizers are served round-robin,
    so that the pace of a command's first minute predicts that of the rest.

    Args:
        workers: the number of jobs that run at once.
        say: shows a message to the user.
        has_callers_state: whether this process is a user's program that calls the Python API; see `ProcessPool`.
    """

    def __init__(self, workers: int, say: Callable[[str], None], has_callers_state: bool) -> None:
        self._threads = ThreadPoolExecutor(workers, "worker")
        self._closed = threading.Event()
        self._processes = ProcessPool(workers, say, has_callers_state)
        self._queue: PriorityQueue[_QueuedJob] = PriorityQueue()
        self._last_turns: dict[tuple[str, str], int] = {}  # by task and optimizer, the turn of its newest job
        self._current_turn = 0
        self._arrivals = itertools.count()

    def submit(self, problem: Problem, job: Job) -> Future[list[Trajectory]]:
        """Queue a job, and return the future of its trajectories.

        Jobs are served round-robin. They run in the order of numbered turns, and each pair of a task and an optimizer
        has at most one job in a turn. This job gets its pair's next turn, or the current turn if that is later.
        """
        future: Future[list[Trajectory]] = Future()
        task_and_optimizer = (problem.spec.name, job.optimizer)
        turn = max(self._last_turns.get(task_and_optimizer, 0) + 1, self._current_turn)
        self._last_turns[task_and_optimizer] = turn
        self._queue.put(_QueuedJob(turn, next(self._arrivals), problem, job, future))
        self._threads.submit(self._run_next)
        return future

    def expect_user_code(self, task: TaskSpec) -> None:
        """Start a worker process now, so that it has done its imports when the first job comes."""
        self._processes.start_first_worker(task)

    def fetch_files(self, runs: Sequence[RunFiles]) -> bool:
        """Return False, since all workers are on this machine."""
        return False

    def close(self) -> None:
        """Cancel the queued jobs, and tell the running ones to stop."""
        self._closed.set()
        self._threads.shutdown(wait=False, cancel_futures=True)
        with contextlib.suppress(Empty):
            while True:
                self._queue.get_nowait().future.cancel()
        self._processes.close()

    def _run_next(self) -> None:
        """Run the queued job with the earliest turn, and give its future the result or the error."""
        turn, _, problem, job, future = self._queue.get_nowait()
        self._current_turn = turn
        if not future.set_running_or_notify_cancel():
            return
        try:
            # Steps in Python would hold the GIL, so they go to the process pool. Compiled steps release it.
            if steps_in_python(problem, job):
                future.set_result(self._processes.run(problem, job))
            else:
                future.set_result(run(problem, job, self._closed))
        except BaseException as error:
            future.set_exception(error)
